"""MPS and QPS files state the program that is read, or are refused."""

import gzip
import sys

import numpy as np
import pytest

from jaxcone.io import _limits
from jaxcone.io._problem import parse_program
from jaxcone.io._program import Block

LP = """NAME small
ROWS
 N cost
 L most
 G least
 E exact
COLUMNS
 x cost 1.5 most 2.5
 x exact 1
 y cost -1 least 3D0
RHS
 rhs most 4 least 1
 rhs exact 2 cost -7
RANGES
 range most 3
BOUNDS
 UP bound x 5
 MI bound y
ENDATA
"""
RANGES = "RANGES\n range most 3\n"
TRIANGLE = "QUADOBJ\n x x 2\n x y -1\n y y 3\n"


def ending(section):
    return LP.replace("ENDATA", section + "ENDATA")


@pytest.fixture
def read(tmp_path):
    def read(text, pack=bytes):
        (tmp_path / "program").write_bytes(pack(text.encode()))
        return parse_program(tmp_path / "program")

    return read


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("end", ["\n", "\r", "\r\n* remark\r\n"])
def test_rows_ranges_bounds_and_constant(read, pack, end):
    program = read(LP.replace("\n", end), pack)
    x, y = 0.3, -1.7
    slack = [2 - x, 4 - 2.5 * x, 5 - x, 2.5 * x - 1, 3 * y - 1, x]
    np.testing.assert_allclose(program.b - program.A @ [x, y], slack)
    assert program.blocks == [Block("Zero", 1), Block("Orthant", 5)]
    assert (program.q.tolist(), program.offset) == ([1.5, -1], 7)
    assert program.P is None and not program.maximize


@pytest.mark.parametrize(
    "section", [TRIANGLE, TRIANGLE.replace("QUADOBJ", "QMATRIX") + " y x -1\n"]
)
def test_quadratic_objective(read, section):
    np.testing.assert_array_equal(read(ending(section)).P, [[2, -1], [-1, 3]])


def test_sets_need_no_names(read):
    named, bare = read(LP), read(LP.replace(" rhs", "").replace(" bound", ""))
    np.testing.assert_equal(bare[:3], named[:3])


@pytest.mark.parametrize("sense", ["\n MAX", " MAX", " MAXIMIZE", "\n maximize"])
def test_maximising(read, sense):
    assert read(LP.replace("ROWS", f"OBJSENSE{sense}\nROWS")).maximize


FIXED = """NAME
OBJSENSE
    MAX
ROWS
 N  cost
 L  row_1
COLUMNS
    col_1     cost      1.5D+01        row_1              3.0
RHS
    rhs       row_1              4.0
ENDATA"""


def test_fixed_columns(read):
    program = read(FIXED)
    assert (program.q.tolist(), program.A.tolist()) == ([15], [[3], [-1]])
    assert program.b.tolist() == [4, 0] and program.maximize


@pytest.mark.parametrize(("name", "line"), [("row", 6), ("col", 8)])
def test_spaces_in_names_are_refused(read, name, line):
    with pytest.raises(ValueError, match=f"line {line}: .*a name has spaces"):
        read(FIXED.replace(f"{name}_", f"{name} "))


@pytest.mark.parametrize("space", ["_", " "])
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("1.5D+01", "1,5    "),
        ("1.5D+01", "abc    "),
        ("ENDATA", "    other     cost      7\nENDATA"),
        *(
            ("ENDATA", f"BOUNDS\n {kind} bound     col_1     {value}\nENDATA")
            for kind, value in [("BV", ""), ("SC", 4), ("UI", 4), ("UP", -4)]
        ),
    ],
)
def test_fixed_columns_escape_no_check(read, space, old, new):
    with pytest.raises(ValueError):
        read(FIXED.replace(old, new).replace("_", space))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LP.replace("UP bound x 5", "BV bound x"), "integer"),
        (LP.replace(" y cost", " m 'MARKER' 'INTORG'\n y cost"), "integer"),
        (ending("SOS\n S1 SOS s 1\n x 1\n"), "SOS"),
        (ending("QCMATRIX most\n x x 1\n"), "quadratic constraints"),
        (ending("QCMATRIX cost\n x x 1\n"), "line 19.*QCMATRIX"),
        (ending("QSECTION most\n x x 1\n"), "Quadratic rows"),
        (ending(TRIANGLE + "QMATRIX\n x x 2\n"), "line 23: QMATRIX follows QUADOBJ"),
        (ending("QMATRIX\n x x 2\n x x 2\n"), "line 21: this entry repeats"),
        (ending("QUADOBJ\n x x 2 y 1\n y y 3 x 1\n"), "line 21.*mirrors"),
        (ending("RHS\n rhs most 9\n"), "line 19: RHS follows RANGES"),
        (ending("BOUNDS\n UP bound y 9\n"), "line 19: BOUNDS appears twice"),
        (LP.replace(RANGES, "").replace("RHS", RANGES + "RHS"), "RHS follows RANGES"),
        (LP.replace("ROWS", "OBJSENS\n MAX\nROWS"), "line 2: 'OBJSENS' is no keyword"),
        (LP.replace("ROWS", "OBJSENSE\n MAX\n MIN\nROWS"), "line 4.*second value"),
        (LP.replace(" x exact", "#x exact"), "line 9.*a comment starts with"),
        (LP.replace(" L most", " N most\n L most"), "line 5.*also on line 4"),
        (LP.replace("MI bound", "MI other"), "line 18: BOUNDS has a second set"),
        (LP.replace("UP bound x 5\n MI bound", "MI x"), "line 17: 'x' names both"),
        (LP.replace("most 2.5", "most 2,5"), "line 8.*decimal point"),
        (LP.replace("most 2.5", "most"), "line 8: a value must end"),
        (LP.replace("most 2.5", "mots 2.5"), "mots.* not defined"),
        (LP.replace("2.5", "1e-13"), "1e-13"),
        (LP.replace("1.5", "inf"), "objective is not finite|Illegal"),
        (LP.replace("x exact", "x most"), "duplicate"),
        (LP.replace(" y cost", " name cost"), "line 10: NAME is a keyword"),
        (LP.replace("bound x", "bound z"), "line 17: 'z' is not in COLUMNS"),
        (LP.replace("x 5", "x -5"), "negative upper bound"),
        (LP.replace("rhs exact", "other exact"), "line 13: RHS has a second set"),
        (LP.replace("ROWS", "OBJSENSE\n UP\nROWS"), "line 3: expected MIN or MAX"),
        (LP.replace("ROWS", "OBJNAME most\nROWS"), "line 2: OBJNAME"),
        ("*SENSE:Maximize\n" + LP, "only a comment"),
        ("\n*SENSE:Maximize\n" + LP, "line 2: only a comment"),
        (ending(TRIANGLE + " y x -1\n"), "line 23.*mirrors the one on line 21"),
        (LP + TRIANGLE + "ENDATA", "line 20: QUADOBJ follows ENDATA"),
        ("NAME\nROWS\nCOLUMNS\nENDATA", "no variables"),
    ],
    ids=lambda value: "" if "\n" in value else value,
)
def test_faults_are_named(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_every_truncation_is_noticed(read):
    for end in range(LP.index("ROWS") + 4, len(LP) - 1):
        with pytest.raises(ValueError, match="cut short"):
            read(LP[:end])


@pytest.mark.parametrize("limit", ["MAX_DIMENSION", "MAX_ENTRIES", "MAX_BYTES"])
def test_oversized(read, monkeypatch, limit):
    monkeypatch.setattr(_limits, limit, 2)
    with pytest.raises(ValueError, match="limit"):
        read(LP)


def test_without_highspy(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "highspy", None)
    with pytest.raises(ImportError, match="pip install highspy"):
        read(LP)


@pytest.mark.parametrize(
    "spelling",
    [
        LP.replace(" range most", " most"),
        LP.replace(" range most", " most").replace(" rhs ", " "),
        LP.replace("most 4", "most 0.04+002").replace("cost 1.5", "cost 0.15+001"),
        LP.replace("x 5", "x 0.5+001").replace("most 3", "most .3+001"),
    ],
)
def test_unnamed_sets_and_exponents_without_a_letter(read, spelling):
    found, clean = read(spelling), read(LP)
    assert found.blocks == clean.blocks and np.array_equal(found.A, clean.A)
    np.testing.assert_array_equal(np.r_[found.q, found.b], np.r_[clean.q, clean.b])


def test_crossed_bounds_that_are_stated_make_an_infeasible_program(read):
    found = read(LP.replace(" UP bound x 5", " LO bound x 0\n UP bound x -3"))
    rows = {(*row, b) for row, b in zip(found.A, found.b, strict=True)}
    assert {(1, 0, -3), (-1, 0, 0)} <= rows  # x <= -3 and -x <= 0

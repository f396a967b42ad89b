"""Programs read from files state what the files state."""

import gzip

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import jaxcone as jc
from jaxcone.io import _limits, read_problem
from jaxcone.io._problem import parse_program
from tests.reference import svec

CBF = "VER\n3\nOBJSENSE\nMIN\nVAR\n2 1\nL+ 2\n"
SDPA = "1\n2\n2 -2\n1.0\n"
QP = {"P": np.eye(2), "q": [1, 2], "A": [[1.0, 1.0]], "l": [0.0], "u": [1.0]}


def symmetric(rng, order):
    half = rng.normal(size=(order, order)) * (rng.random((order, order)) < 0.7)
    return half + half.T


def triangle(rng, matrix, first):
    """Lines `row column value`, each from one triangle or the other."""
    for i, j in zip(*np.nonzero(np.triu(matrix)), strict=True):
        i, j = rng.permutation([i, j])
        yield f"{i + first} {j + first} {matrix[i, j]:.17E}"


def slack(problem, x):
    return np.asarray(problem.b) - np.asarray(problem.A) @ x


def as_saved(text, seed):
    """The text as another system might have saved it."""
    return [
        text.encode(),
        gzip.compress(text.replace("\n", "\r\n").encode("utf-8-sig")),
        text.replace("E+", "D+").replace("\n", "\r").encode("cp1252"),
        text.replace(" -", "\t\u2212").replace("\n", " \n\n").encode("utf-16"),
    ][seed % 4]


@pytest.mark.parametrize("seed", range(4))
def test_sdpa_reads_back(tmp_path, seed):
    rng = np.random.default_rng(seed)
    c = rng.normal(size=3)
    F = [
        [symmetric(rng, 3), np.diag(rng.normal(size=2)), symmetric(rng, 2)]
        for _ in range(4)
    ]
    lines = ['" r\xe9sum\xe9', "* more", "3 =mdim", "3=nblocks", "(3, -2, 2) = sizes"]
    lines += [f"{{{c[0]:+.17E},{c[1]:+.17E},", f"{c[2]:+.17E}}}"]
    lines += [
        f"{k} {b} {entry}"
        for k, blocks in enumerate(F)
        for b, block in enumerate(blocks, 1)
        for entry in triangle(rng, block, 1)
    ]
    (tmp_path / "program").write_bytes(as_saved("\n".join(lines), seed))
    problem = read_problem(tmp_path / "program")

    x = rng.normal(size=3)
    S = [sum(w * F[k][b] for k, w in enumerate([-1, *x])) for b in range(3)]
    expected = np.r_[svec(S[0]), np.diag(S[1]), svec(S[2])]
    np.testing.assert_allclose(slack(problem, x), expected, atol=1e-13)
    np.testing.assert_array_equal(problem.q, c)
    assert problem.cone == jc.Product(jc.PSD(3), jc.Orthant(2), jc.PSD(2))


@pytest.mark.parametrize("seed", range(4))
def test_cbf_reads_back(tmp_path, seed):
    rng = np.random.default_rng(seed)
    a, A, b = rng.normal(size=5), rng.normal(size=(6, 5)), rng.normal(size=6)
    C, X, *F = (symmetric(rng, 3) for _ in range(8))
    D, *H = (symmetric(rng, 2) for _ in range(6))
    sections = {
        "OBJFCOORD": [f"0 {e}" for e in triangle(rng, C, 0)],
        "OBJACOORD": [f"{j} {v:.17E}" for j, v in enumerate(a)],
        "FCOORD": [f"{i} 0 {e}" for i in range(6) for e in triangle(rng, F[i], 0)],
        "ACOORD": [f"{i} {j} {v:.17E}" for (i, j), v in np.ndenumerate(A)],
        "BCOORD": [f"{i} {v:.17E}" for i, v in enumerate(b)],
        "HCOORD": [f"0 {j} {e}" for j in range(5) for e in triangle(rng, H[j], 0)],
        "DCOORD": [f"0 {e}" for e in triangle(rng, D, 0)],
    }
    lines = ["# r\xe9sum\xe9", "VER", "3", "OBJSENSE", "MAX", "PSDVAR", "1", "3"]
    lines += ["VAR", "5 3", "L- 1", "F 1", "Q 3", "INT", "0", "PSDCON", "1", "2"]
    lines += ["CON", "6 4", "L= 2", "F 1", "L- 1", "L+ 2", "OBJBCOORD", "2.5"]
    for keyword, entries in sections.items():
        lines += [keyword, str(len(entries)), *entries]
    (tmp_path / "program").write_bytes(as_saved("\n".join(lines), seed))
    problem = read_problem(tmp_path / "program")

    x = rng.normal(size=5)
    g = A @ x + b + [np.sum(Fi * X) for Fi in F]
    G = D + np.tensordot(x, H, 1)
    point = np.r_[x, svec(X)]
    expected = np.r_[g[:2], -g[3], g[4:], svec(G), -x[0], x[2:], svec(X)]
    np.testing.assert_allclose(slack(problem, point), expected, atol=1e-13)
    np.testing.assert_allclose(problem.q @ point, a @ x + np.sum(C * X))
    assert problem.maximize and problem.offset == 2.5
    assert problem.cone == jc.Product(
        jc.Zero(2), jc.Orthant(3), jc.PSD(2), jc.Orthant(1), jc.Lorentz(3), jc.PSD(3)
    )


def test_qp_rows_and_unsigned_vectors(tmp_path):
    A = np.arange(10.0).reshape(5, 2)
    variables = {
        "P": scipy.sparse.csc_array([[2.0, 1.0], [1.0, 2.0]]),
        "q": np.uint8([1, 2]),
        "r": np.int16(-7),
        "A": scipy.sparse.csc_array(A),
        "l": [-1e20, 3, 1, -np.inf, 2],
        "u": [4, 3, 5, 1e19, np.inf],
        "lb": np.uint8([1, 2]),
    }
    scipy.io.savemat(tmp_path / "qp.mat", variables)
    problem = read_problem(tmp_path / "qp.mat")
    x = np.array([0.5, -2.0])
    g = A @ x
    expected = [3 - g[1], 4 - g[0], 5 - g[2], g[2] - 1, g[4] - 2, x[0] - 1, x[1] - 2]
    np.testing.assert_allclose(slack(problem, x), expected)
    np.testing.assert_array_equal(problem.P, [[2, 1], [1, 2]])
    assert problem.offset == -7
    assert problem.cone == jc.Product(jc.Zero(1), jc.Orthant(6))


def test_qp_without_constraints(tmp_path):
    scipy.io.savemat(tmp_path / "qp.mat", QP | {"A": [], "l": [], "u": []})
    assert read_problem(tmp_path / "qp.mat").cone == jc.Free(1)


def test_qp_in_a_struct(tmp_path):
    scipy.io.savemat(tmp_path / "qp.mat", {"title": "text", "model": QP})
    with pytest.warns(UserWarning, match="not read: 'title';"):
        assert parse_program(tmp_path / "qp.mat").q.tolist() == [1, 2]


def test_qp_warns_of_variables_that_it_does_not_use(tmp_path):
    extra = {"n": 2, "m": 1, "LB": [0, 0], "sense": "max"}
    scipy.io.savemat(tmp_path / "qp.mat", QP | extra)
    with pytest.warns(UserWarning, match="not read: 'LB', 'sense'; the form is"):
        parse_program(tmp_path / "qp.mat")


def test_cbf_exponential_and_power_cones(tmp_path):
    (tmp_path / "a.cbf").write_text(
        "VER\n3\nPOWCONES\n2 4\n2\n1\n1\n2\n2\n6\nPOW*CONES\n1 2\n2\n3\n1\n"
        "OBJSENSE\nMIN\nVAR\n13 5\nF 1\nEXP 3\n@1:POW 3\nEXP* 3\n@0:POW* 3\n"
        "CON\n3 1\nEXP 3\nBCOORD\n1\n0 20"
    )
    problem = read_problem(tmp_path / "a.cbf")
    expected = [0, 0, 20, 3, 2, 1, 4, 5, 6, 9, 8, 7, 10, 11, 12]
    np.testing.assert_array_equal(slack(problem, np.arange(13.0)), expected)
    exp = jc.Exponential()
    assert problem.cone == jc.Product(
        exp, exp, jc.Power(0.25), exp.dual, jc.Power(0.75).dual
    )


def test_cbf_with_change_gives_its_first_problem(tmp_path):
    (tmp_path / "a.cbf").write_text(CBF + "OBJBCOORD\n1\nCHANGE\nOBJBCOORD\n2")
    with pytest.warns(UserWarning, match="line 10: CHANGE.*only the first"):
        assert read_problem(tmp_path / "a.cbf").offset == 1


def test_fclib_is_refused_by_name(tmp_path):
    (tmp_path / "a.hdf5").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(99))
    with pytest.raises(ValueError, match="FCLIB"):
        read_problem(tmp_path / "a.hdf5")


def test_large_programs_stay_sparse(tmp_path):
    path = tmp_path / "large.cbf"
    path.write_text(CBF.replace("2 1\nL+ 2", "6000 1\nL+ 6000"))
    assert read_problem(path).A.nse == 6000


def test_program_beyond_memory_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(_limits, "_physical_memory", lambda: 1e9)
    (tmp_path / "large.dat-s").write_text("1\n1\n4000\n1.0\n1 1 1 1 1.0")
    with pytest.raises(ValueError, match=r"line 3.*this machine's memory"):
        read_problem(tmp_path / "large.dat-s")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CBF + "INT\n1\n0", "line 9: integer variables"),
        (CBF + "CON\n4 1\nEXP 4", "line 10: a cone EXP cannot have size 4"),
        (CBF + "CON\n3 1\n@0:POW 3", "line 10: no entry 0 of POWCONES"),
        (CBF + "POWCONES\n1 2\n2\n1\n-1", "line 12: a weight must be positive"),
        (CBF + "POWCONES\n1 3\n2\n1\n1", "line 9: POWCONES declares 3 weights"),
        (CBF + "POWCONES\n1 2\n2\n1\n1\nCON\n4 1\n@0:POW 4", "line 15.*and size 4"),
        (CBF + "CON\n3 1\nONENORM 3", "line 10: the cone 'ONENORM'"),
        (CBF + "CON\n3 1\nQ 2", "line 9: CON has size 3, but its cones 2"),
        (CBF + "ACOORD\n1\n0 0 1", "line 10: constraint 0 is out of range"),
        (CBF + "OBJACOORD\n1\n2 1", r"line 10: variable 2 is out of range \(0 to 1"),
        (CBF + "OBJACOORD\n2\n0 1\n0 2", "line 11: this entry repeats"),
        (CBF + "OBJACOORD\n2\n0 1", "line 10: the file ends after 1 of 2"),
        (CBF + "OBJACOORD\n1\n0 1\n1 1", "line 11: expected a keyword"),
        (CBF + "OBJACOORD\n1\n0 1,5", "line 10.*decimal point"),
        (CBF + "OBJACOORD\n1\n0 1.#INF", "line 10.*not finite"),
        (CBF + "VAR\n0 0", "line 8: VAR appears twice"),
        (CBF + "PSDVAR\n1\n1000000", "line 10.*too large"),
        (CBF.replace("OBJSENSE\nMIN\n", ""), "without OBJSENSE"),
        (SDPA, "line 4: the file ends before the entries"),
        (SDPA + "2 1 1 1 1", "line 5: matrix 2 is out of range"),
        (SDPA + "1 3 1 1 1", "line 5: block 3 is out of range"),
        (SDPA + "1 1 1 3 1", "line 5: column 3 is out of range"),
        (SDPA + "1 2 1 2 1", "line 5: a diagonal block"),
        (SDPA + "1 1 1 2 1\n1 1 2 1 1", "line 6.*mirrors the one on line 5"),
        (SDPA + "1 1 1 1 1,5", "line 5: expected 'matrix block row column value'"),
        (SDPA + "1 1 1 1 1\n*INTEGER\n*1", "line 6: integer variables"),
        (SDPA.replace("1.0", "1,5"), "line 4: found 2 numbers for the objective"),
        (SDPA + "1 1 1 1 1.5*^-6", r"line 5: '1.5\*\^-6' is not a number"),
        ("6\n1\n1\n1 pi 3 4 5 6\n1 1 1 1 1\n2 1 1 1 1", "line 4.*'pi' is not a num"),
        (SDPA.replace("1.0", "nan"), "line 4.*not finite"),
        ("1\n1\n1000000\n1", "line 3.*too large"),
        (SDPA + "1 1 1 1 1\n*RANK1\n*1", "line 6: rank-one"),
        ("1\n1\n2\n1.0\n{ {1, 0},\n {0, 1} }\n{ {1, 2},\n {2, 1} }", "dense SDPA"),
        ("1 title\n  3  1  1  1\nRSA    2    2    2    0\n(16I5)", "Harwell-Boeing"),
        ("Minimize\n x + y", "format is unknown"),
    ],
)
def test_faults_are_named(tmp_path, text, message):
    (tmp_path / "program").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_problem(tmp_path / "program")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"u": "text"}, "u is text"),
        ({"lb": np.array([0.0, 0.0], object)}, "lb is text, a cell array"),
        ({"P": {"data": np.eye(2)}}, "P is text, a cell array, a struct"),
        ({"Aeq": np.eye(2)}, "Aeq has no place"),
        ({"A": np.eye(3)}, r"A has shape \(3, 3\)"),
        ({"u": [1.0, 2.0]}, "u has shape"),
        ({"l": [np.nan]}, "l has NaN"),
        ({"l": [np.inf]}, "lower bound is"),
        ({"q": [1j, 2]}, "q is complex"),
        ({"P": [[1.0, 1.0], [0.0, 1.0]]}, "P is triangular"),
    ],
)
def test_qp_faults_are_named(tmp_path, change, message):
    scipy.io.savemat(tmp_path / "qp.mat", QP | change)
    with pytest.raises(ValueError, match=message):
        read_problem(tmp_path / "qp.mat")

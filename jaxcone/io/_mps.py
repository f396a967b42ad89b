"""Linear and quadratic programs in MPS and QPS files, through the reader of HiGHS.

HiGHS reads on past a fault, so each of its warnings is a refusal here. What it passes
over without a warning is looked for in `_find_sections` and the `_check` functions.
"""

import re
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ._errors import FileError, parsing, quote
from ._limits import check_program, check_shape
from ._numbers import fault, stands_for_number
from ._program import Program, with_bounds

_Sections = dict[str, list[int]]
"""For each keyword, the numbers of the lines below it that are not comments."""
_Entry = tuple[int, list[str]]
"""The number of a line, and its fields."""

_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
_KEYWORD = re.compile(
    r"\s*+(?:(ROWS|COLUMNS|RHS|RANGES|BOUNDS|QUADOBJ|QMATRIX|ENDATA|SOS|SETS)\s*+$"
    r"|(NAME|OBJSENSE|OBJNAME|QSECTION|QCMATRIX|CSECTION)(?!\S))",
    re.I,
)
_BARE_EXPONENT = re.compile(r"(?<!\S)([+-]?\d*+\.\d++)([+-]\d++)(?!\S)")
_OPTIONS = {
    "log_to_console": False,
    # The widest range of coefficients that HiGHS can be told to keep.
    "small_matrix_value": 1e-12,
    "large_matrix_value": np.inf,
    "infinite_cost": np.inf,
}


def is_mps(lines: list[str]) -> bool:
    return any(line.strip().upper() == "ROWS" for line in lines[:1000])


def read_mps(lines: list[str]) -> Program:
    if not any(line.strip().upper() == "ENDATA" for line in reversed(lines)):
        raise FileError("the file is cut short: it ends without ENDATA", len(lines))
    sections = _find_sections(lines)
    _check_sections(lines, sections)
    _check_objective(lines, sections)
    model = _read_model(_spelt_for_highs(lines, sections))
    lp, hessian = model.lp_, model.hessian_
    if any(kind.name != "kContinuous" for kind in lp.integrality_):
        raise FileError("integer and semicontinuous variables are not supported")
    m, n = lp.num_row_, lp.num_col_
    if n == 0 or not sections.get("COLUMNS"):
        raise FileError("the file declares no variables (COLUMNS)")
    check_program(n, m)
    _check_names(lines, sections, lp.col_names_)
    _check_quadratic(lines, sections)

    q, lower, upper = map(np.array, (lp.col_cost_, lp.col_lower_, lp.col_upper_))
    _check_bounds(lines, sections, lp.col_names_, (lower == 0) & (upper < 0))
    if not np.isfinite(np.r_[q, lp.offset_]).all():
        raise FileError("the objective is not finite")
    A, b, blocks = with_bounds(
        _matrix(lp.a_matrix_, (m, n)),
        np.r_[lp.row_lower_, lower],
        np.r_[lp.row_upper_, upper],
    )
    P = None
    if hessian.dim_:
        triangle = _matrix(hessian, (n, n))
        P = triangle + scipy.sparse.tril(triangle, -1).T
    return Program(q, A, b, blocks, P, lp.offset_, lp.sense_.name == "kMaximize")


def _spelt_for_highs(lines: list[str], sections: _Sections) -> list[str]:
    """HiGHS wants a name for a set of ranges, and a letter before an exponent."""
    lines = lines.copy()
    numeric = "COLUMNS", "RHS", "RANGES", "BOUNDS", *_QUADRATIC
    for section in numeric:
        for number, row in _fields(lines, sections, section):
            if section == "RANGES" and not len(row) % 2:
                row.insert(0, "RANGE")
                lines[number - 1] = " " + " ".join(row)
            if _BARE_EXPONENT.search(lines[number - 1]):
                # The values are the last field and, in a line of two, the third last.
                for k in (-1, -3) if section != "BOUNDS" and row[3:] else (-1,):
                    row[k] = _BARE_EXPONENT.sub(r"\1e\2", row[k])
                lines[number - 1] = " " + " ".join(row)
    return lines


def _read_model(lines: list[str]) -> Any:
    try:
        import highspy
    except ImportError:
        raise ImportError(
            "reading MPS and QPS files needs highspy: pip install highspy"
        ) from None

    highs: Any = highspy.Highs()
    for option, value in _OPTIONS.items():
        highs.setOptionValue(option, value)
    log: list[str] = []
    highs.cbLogging.subscribe(lambda event: log.append(event.message))
    # HiGHS overlooks MAXIMIZE unless it stands on a line of its own.
    text = re.sub(r"(?im)^[ \t]*OBJSENSE[ \t]+", "OBJSENSE\n ", "\n".join(lines))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "program.mps")
        path.write_text(text + "\n", encoding="utf-8")
        with parsing("MPS file"):
            status = highs.readModel(str(path))
    faults = [
        " ".join(message.replace(str(path), "the file").split()[1:])
        for message in log
        if message.startswith(("WARNING", "ERROR"))
    ]
    if faults or status.name == "kError":
        cause = [*faults, "it cannot be parsed"][0].removesuffix(": ignored")
        raise FileError(f"HiGHS finds a fault in this MPS file: {cause[:200]!r}")
    return highs.getModel()


def _matrix(stored: Any, shape: tuple[int, int]) -> scipy.sparse.csc_array:
    columns = np.array(stored.value_, float), stored.index_, stored.start_
    return scipy.sparse.csc_array(columns, shape=shape)


def _find_sections(lines: list[str]) -> _Sections:
    sections: _Sections = {}
    keyword = "NAME"
    for number, line in enumerate(lines, 1):
        if match := _KEYWORD.match(line):
            keyword = (match[1] or match[2]).upper()
            _check_order(keyword, sections, number)
            has_value = keyword.startswith("OBJ") and line.split()[1:]
            sections[keyword] = [number] if has_value else []
        elif not line.strip() or line.startswith(("*", "```")) or keyword == "ENDATA":
            continue
        elif keyword == "NAME" or line.startswith(("#", "%")):
            cause = f"{quote(line.strip())} is no keyword or entry"
            raise FileError(f"{cause}; a comment starts with * in column 1", number)
        else:
            sections[keyword].append(number)
    return sections


def _check_order(keyword: str, earlier: _Sections, number: int) -> None:
    """HiGHS lets a later section overwrite an earlier one, or add to it."""
    if keyword == "QCMATRIX":
        raise FileError("quadratic constraints (QCMATRIX) are not supported", number)
    if keyword == "NAME" and "ROWS" in earlier:
        raise FileError("NAME is a keyword, and must precede ROWS", number)
    # HiGHS measures a range from the right-hand side that it has read so far.
    for last in ("ENDATA", "RANGES") if keyword == "RHS" else ("ENDATA",):
        if last in earlier:
            raise FileError(f"{keyword} follows {last}, and must precede it", number)
    if keyword in earlier and keyword not in ("CSECTION", "QSECTION"):
        raise FileError(f"{keyword} appears twice", number)
    if keyword in _QUADRATIC and (first := earlier.keys() & _QUADRATIC):
        cause = f"{keyword} follows {first.pop()}; only the objective may be quadratic"
        raise FileError(f"{cause}, and is stated once", number)


def _fields(lines: list[str], sections: _Sections, *names: str) -> Iterator[_Entry]:
    return ((k, lines[k - 1].split()) for name in names for k in sections.get(name, []))


def _check_sections(lines: list[str], sections: _Sections) -> None:
    """Refuse a file that is too large, or whose fields are in doubt."""
    check_shape((len(sections.get("ROWS", [])), 1), len(sections.get("COLUMNS", [])))
    for number, row in _fields(lines, sections, "COLUMNS", "RHS", "RANGES"):
        if not stands_for_number(row[-1]) and "MARKER" not in lines[number - 1]:
            raise FileError(f"a value must end the line: {fault(row[-1])}", number)
    # Spaces in names would send HiGHS to a reader that warns of next to nothing.
    for name, lengths in (("ROWS", (2,)), ("COLUMNS", (3, 5))):
        for number, row in _fields(lines, sections, name):
            if len(row) not in lengths:
                cause = "a field is missing or extra, or a name has spaces"
                raise FileError(f"{cause}; write spaces in names as _", number)
    seen: dict[str, int] = {}
    for number, (_, name) in _fields(lines, sections, "ROWS"):
        if (first := seen.setdefault(name, number)) != number:
            raise FileError(f"the row {quote(name)} is also on line {first}", number)


def _check_objective(lines: list[str], sections: _Sections) -> None:
    """Refuse a file whose objective row or sense is in doubt."""
    senses = [*_fields(lines, sections, "OBJSENSE")]
    for number, (*_, sense) in senses:
        if not re.fullmatch(r"(?i)(MIN|MAX)(IMI[SZ]E)?", sense):
            raise FileError(f"expected MIN or MAX, found {quote(sense)}", number)
    if senses[1:]:
        raise FileError("OBJSENSE has a second value", senses[1][0])
    for number, line in enumerate([] if senses else lines, 1):
        if line.startswith("*SENSE:Max"):
            cause = "only a comment asks to maximise; write OBJSENSE MAX"
            raise FileError(cause, number)
    for number, (*_, name) in _fields(lines, sections, "OBJNAME"):
        free = (row for _, row in _fields(lines, sections, "ROWS") if row[0] == "N")
        if next(free, None) != ["N", name]:
            raise FileError("OBJNAME must name the first row of type N", number)


def _check_names(lines: list[str], sections: _Sections, columns: list[str]) -> None:
    """Refuse names of variables and of sets that programs read in different ways."""
    # HiGHS appends a variable for each name that it does not know.
    declared = (lines[k - 1] for k in reversed(sections["COLUMNS"]))
    if next((t.split()[0] for t in declared if "'MARKER'" not in t), "") != columns[-1]:
        entries = _fields(lines, sections, "BOUNDS", *_QUADRATIC)
        uses = (number for number, row in entries if columns[-1] in row)
        raise FileError(f"{quote(columns[-1])} is not in COLUMNS", next(uses, None))

    # The name of a set is optional, and FR, MI and PL need no value.
    variables = set(columns)
    sets = {
        name: [(k, row[0]) for k, row in _fields(lines, sections, name) if len(row) % 2]
        for name in ("RHS", "RANGES")
    }
    sets["BOUNDS"] = [
        (number, row[1])
        for number, row in _fields(lines, sections, "BOUNDS")
        if row[3:] or (row[0] in ("FR", "MI", "PL") and variables & {*row[2:]})
    ]
    for name, labels in sets.items():
        for number, label in labels:
            if label != labels[0][1]:
                cause = f"{name} has a second set, {quote(label)}; keep only one"
                raise FileError(cause, number)
            if name == "BOUNDS" and label in variables:
                cause = f"{quote(label)} names both a set of bounds and a variable"
                raise FileError(cause, number)


def _check_bounds(
    lines: list[str], sections: _Sections, columns: list[str], crossed: np.ndarray
) -> None:
    """Refuse a negative upper bound over a lower one that is 0 only by default."""
    entries = _fields(lines, sections, "BOUNDS")
    stated = {row[-2] for _, row in entries if row[0] in ("LO", "FX")}
    for name in (columns[k] for k in np.flatnonzero(crossed)):
        if name not in stated:
            raise FileError(
                f"{quote(name)} has a negative upper bound, so its lower bound may be "
                "0 or -infinity; state it with LO or MI"
            )


def _check_quadratic(lines: list[str], sections: _Sections) -> None:
    """HiGHS adds up repeated entries. Only QMATRIX lists both triangles."""
    seen: dict[tuple[str, ...], int] = {}
    for number, (column, *pairs) in _fields(lines, sections, *_QUADRATIC):
        for row in pairs[::2]:
            place = (
                (row, column) if "QMATRIX" in sections else (*sorted((row, column)),)
            )
            if place in seen:
                raise FileError(
                    f"this entry repeats or mirrors the one on line {seen[place]}; list "
                    "one triangle in QUADOBJ, or both in QMATRIX",
                    number,
                )
            seen[place] = number

"""Linear and quadratic programs in MPS and QPS files, through the reader of HiGHS.

HiGHS reads on past a fault, so each of its warnings is a refusal here. What it passes
over without a warning is looked for in `_check_sections` and `_check_entries`.
"""

import re
import tempfile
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

_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION")
_PAIRS = ("COLUMNS", "RHS", "RANGES")
_KEYWORD = re.compile(
    r"\s*+(?:(ROWS|COLUMNS|RHS|RANGES|BOUNDS|QUADOBJ|QMATRIX|ENDATA|SOS|SETS)\s*+$"
    r"|(NAME|OBJSENSE|OBJNAME|QSECTION|QCMATRIX|CSECTION)(?!\S))",
    re.I,
)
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
    sections = _find_sections(lines)
    _check_sections(lines, sections)
    model = _read_model(lines)
    lp, hessian = model.lp_, model.hessian_
    if any(kind.name != "kContinuous" for kind in lp.integrality_):
        raise FileError("integer and semicontinuous variables are not supported")
    m, n = lp.num_row_, lp.num_col_
    if n == 0 or not sections.get("COLUMNS"):
        raise FileError("the file declares no variables (COLUMNS)")
    check_program(n, m)
    _check_entries(lines, sections, lp.col_names_[-1])

    q, lower, upper = map(np.array, (lp.col_cost_, lp.col_lower_, lp.col_upper_))
    if (doubtful := (lower == 0) & (upper < 0)).any():
        raise FileError(
            f"{quote(lp.col_names_[np.argmax(doubtful)])} has a negative upper bound, "
            "so its lower bound may be 0 or -infinity; state it with LO or MI"
        )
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
    below: list[int] = []
    for number, line in enumerate(lines, 1):
        if match := _KEYWORD.match(line):
            keyword = (match[1] or match[2]).upper()
            if "ENDATA" in sections:
                raise FileError(f"{keyword} follows ENDATA", number)
            if keyword == "NAME" and "ROWS" in sections:
                raise FileError("NAME is a keyword, and must precede ROWS", number)
            below = sections.setdefault(keyword, [])
            if keyword.startswith("OBJ") and line.split()[1:]:
                below.append(number)
        elif line.strip() and not line.startswith("*"):
            below.append(number)
    return sections


def _check_sections(lines: list[str], sections: _Sections) -> None:
    """Refuse a file that is incomplete or too large, or whose objective is in doubt."""
    if "ENDATA" not in sections:
        raise FileError("the file is cut short: it ends without ENDATA", len(lines))
    rows, entries = (sections.get(name, []) for name in ("ROWS", "COLUMNS"))
    check_shape((len(rows), 1), len(entries))

    for number in sections.get("OBJSENSE", []):
        sense = lines[number - 1].split()[-1]
        if not re.fullmatch(r"(?i)(MIN|MAX)(IMI[SZ]E)?", sense):
            raise FileError(f"expected MIN or MAX, found {quote(sense)}", number)
    for number, line in enumerate([] if "OBJSENSE" in sections else lines, 1):
        if line.startswith("*SENSE:Max"):
            cause = "only a comment asks to maximise; write OBJSENSE MAX"
            raise FileError(cause, number)
    for number in sections.get("OBJNAME", []):
        free = (row for k in rows if (row := lines[k - 1].split())[0] == "N")
        if next(free, None) != ["N", lines[number - 1].split()[-1]]:
            raise FileError("OBJNAME must name the first row of type N", number)
    for name in _PAIRS:
        for number in sections.get(name, []):
            last = lines[number - 1].split()[-1]
            if not stands_for_number(last) and "MARKER" not in lines[number - 1]:
                raise FileError(f"a value must end the line: {fault(last)}", number)
    # Spaces in names would send HiGHS to a reader that warns of next to nothing.
    for numbers, lengths in ((rows, (2,)), (entries, (3, 5))):
        for number in numbers:
            if len(lines[number - 1].split()) not in lengths:
                cause = "a field is missing or extra, or a name has spaces"
                raise FileError(f"{cause}; write spaces in names as _", number)


def _check_entries(lines: list[str], sections: _Sections, last_column: str) -> None:
    """Refuse entries that programs read in different ways."""

    def fields(*names: str) -> list[tuple[int, list[str]]]:
        return [(k, lines[k - 1].split()) for s in names for k in sections.get(s, [])]

    # HiGHS appends a variable for each name that it does not know.
    declared = (lines[k - 1] for k in reversed(sections["COLUMNS"]))
    if next((t.split()[0] for t in declared if "'MARKER'" not in t), "") != last_column:
        uses = (k for k, row in fields("BOUNDS", *_QUADRATIC) if last_column in row)
        raise FileError(f"{quote(last_column)} is not in COLUMNS", next(uses, None))
    for name, place, lengths in (
        ("RHS", 0, (3, 5)),
        ("RANGES", 0, (3, 5)),
        ("BOUNDS", 1, (4,)),
    ):
        sets = [(k, row[place]) for k, row in fields(name) if len(row) in lengths]
        for number, label in sets:
            if label != sets[0][1]:
                cause = f"{name} has a second set, {quote(label)}; keep only one"
                raise FileError(cause, number)
    seen: dict[frozenset[str], int] = {}
    for number, row in fields("QUADOBJ", "QSECTION"):
        if (first := seen.setdefault(frozenset(row[:2]), number)) != number:
            cause = f"this entry repeats or mirrors the one on line {first}"
            raise FileError(f"{cause}; list one triangle, or write QMATRIX", number)

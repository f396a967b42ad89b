"""A matrix in brackets, as MATLAB, Python and Mathematica write it."""

import re
from collections.abc import Iterator
from itertools import takewhile

import numpy as np

from . import _limits
from ._errors import FileError, quote
from ._table import Row, read_numbers

Line = tuple[int, str]

_ASSIGNMENT = r"\s*+(?:[\w.]++\s*+=\s*+)?"
# Such as `A = [`, `np.array([[` or `{{`, but not a label such as `[m]`.
OPENING = re.compile(
    _ASSIGNMENT + r"(?:[\w.]++\(\s*+)?(?=[\[{]\s*+(?:[-+.\d\[{]|nan|inf|\]|$))", re.I
)
# All that may lead up to the bracket: a name, and a function that keeps the value.
_HARMLESS = re.compile(
    _ASSIGNMENT + r"(?:(?:(?:\w++\.)*+(?:(?:as_?|device)?(?:array|matrix|tensor)|mat"
    r"|constant|double|sparse|dataframe|c(?:sr|sc|oo)_(?:array|matrix)))?\(\s*+)?"
    r"(?:\.\.\.\s*+)?",
    re.I,
)
# A line that an expression runs on from, but not a title such as `-- K --`.
_UNFINISHED = re.compile(r"\.\.\.|(?<![-*])[-+*/\\^@\xd7(,]\s*+(?:$|[#%]\s)")
_DTYPE = r"dtype\s*=\s*([\w.'\"]+)"
_CLOSING = re.compile(rf"(?:,\s*{_DTYPE}\s*+)?\)?\s*;?")
_TOKEN = re.compile(r"[\[\]{};,]|[^\[\]{};,\s]+")
_OPENERS = ("[", "{")


def read_brackets(above: list[Line], lines: list[Line]) -> np.ndarray:
    """Read the matrix that opens on the first of `lines`, under the titles `above`."""
    number, text = lines[0]
    lead = re.split(r"[\[{]", text, maxsplit=1)[0]
    _check_lead(above, (number, lead))
    lines = [(number, text.removeprefix(lead)), *lines[1:]]
    rows = [row for row in _bracket_rows(lines) if row.cells]
    if not rows:
        raise FileError("the matrix is empty", number)
    matrix = read_numbers(rows)
    for number, text in lines:
        if found := re.search(_DTYPE, text):
            _check_dtype(matrix, found[1], number)
    return matrix


def _check_dtype(matrix: np.ndarray, written: str, number: int) -> None:
    """Refuse a type that would change the entries by more than rounding."""
    name = written.strip("'\"").rpartition(".")[2]
    if "float" in name:  # NumPy does not know all of these, such as bfloat16.
        return
    try:
        with np.errstate(invalid="ignore"):
            dtype = np.dtype(name)
            kept = dtype.kind in "fcO" or np.array_equal(matrix.astype(dtype), matrix)
    except (TypeError, ValueError, SyntaxError):
        kept = False
    if not kept:
        cause = f"the dtype {quote(written)} may change the entries; remove it"
        raise FileError(cause, number)


def _check_lead(above: list[Line], lead: Line) -> None:
    """Refuse a matrix that is only a part of an expression."""
    continued = takewhile(lambda line: _UNFINISHED.search(line[1]), reversed(above))
    for number, text in (lead, *continued):
        if not _HARMLESS.fullmatch(text):
            raise FileError(
                f"{quote(text.strip())} may change the matrix, and expressions are "
                "not evaluated; write out the result",
                number,
            )


class _Layout:
    """Several pairs of brackets must hold one row each, and all be joined alike.

    Anything else may be MATLAB's blocks, which can stand side by side.
    """

    def __init__(self) -> None:
        self.pairs = 0
        self.joints: set[str] = set()
        self.bare_row = False

    def open(self, previous: str, starts_line: bool, number: int) -> None:
        self.pairs += 1
        if previous in (",", ";"):
            self.joints.add(previous)
        elif previous in ("]", "}"):
            self.joints.add("\n" if starts_line else "")
        self._check(number)

    def start_row(self, previous: str, number: int) -> None:
        self.bare_row |= previous not in _OPENERS
        self._check(number)

    def _check(self, number: int) -> None:
        if self.pairs > 1 and (
            self.bare_row or "" in self.joints or len(self.joints) > 1
        ):
            raise FileError(
                "these brackets may hold blocks or several matrices; write one matrix "
                "as [1 2; 3 4] or [[1, 2], [3, 4]]",
                number,
            )


def _bracket_rows(lines: list[Line]) -> Iterator[Row]:
    """Rows end at `]` and `;`, and in MATLAB's single brackets also with the line."""
    depth = size = 0
    nested = False
    previous = ""
    layout = _Layout()
    row = Row(lines[0][0], [])
    for number, text in lines:
        continued = not nested and text.rstrip().endswith("...")
        text = text.rstrip().removesuffix("...") if continued else text
        for k, match in enumerate(_TOKEN.finditer(text)):
            token = match[0]
            if token in _OPENERS and depth < 2 and not row.cells:
                if depth == 0 and nested:
                    raise FileError("a second matrix starts here", number)
                layout.open(previous, k == 0, number)
                depth += 1
                nested |= depth == 2
            elif depth == 0:
                rest = text[match.start() :].strip()
                if rest != "," and not _CLOSING.fullmatch(rest):
                    raise FileError(f"{quote(rest)} follows the matrix", number)
                break
            elif token in ("]", "}", ";"):
                depth -= token != ";"
                yield row
                row = Row(number, [])
            elif token != "," or previous in (",", *_OPENERS):
                if not row.cells:
                    layout.start_row(previous, number)
                    row = Row(number, [])
                row.cells.append("" if token == "," else token)
                size += 1
                if size > _limits.MAX_ENTRIES:
                    _limits.check_shape((1, size), line=number)
            previous = token
        if not (nested or continued):
            yield row
            row = Row(number, [])
    if depth:
        raise FileError("the file ends before the closing bracket", lines[-1][0])

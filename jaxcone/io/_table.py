"""From rows of cells to a matrix: titles, labels and the decimal mark."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ._errors import FileError, quote
from ._numbers import fault, plain_table, stands_for_number, to_float

# Spaces that do not break, and apostrophes, can only separate thousands.
_SPACED = re.compile(r"[+-]?\d{1,3}(?:[\xa0\u2009\u202f'\u2019]\d{3})+(?:[.,]\d*)?")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"),
}
_TOTAL = re.compile(r"(?:grand )?totals?:?|sum:?|all", re.I)
_INDEX_NAME = re.compile(r"|#|id|index|no\.?|node|row|unnamed: 0|.*\\.*", re.I)
# Such as `(1.5)`, `$5`, `1/2`, `3kg` and a dash for zero, which may well be data.
_DECORATED = re.compile(r"\W*+\d.*|-")
# Such as `K = 1e3 *` or `10^3` and a times sign, but not the label `x1*`.
_FACTOR = re.compile(
    r"(?<![\w.])\.?\d[\w.+^()-]{0,30}+\s*+[*\xd7][\s.]*+$|Common scale factor"
)


class Stored(str):
    """A cell that a workbook stores as a number, so that no decimal mark applies."""


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(
    rows: list[Row], comments: Sequence[Row] = (), *, semicolons: bool = False
) -> np.ndarray:
    """Read the numbers of a table, under its title and beside its labels.

    Words are passed over freely. Whatever might be data is passed over only if the
    table marks it as a label, or if a square matrix remains. `comments` are the lines
    that start with # or %, as a label can too.
    """
    rows = _trim(rows)
    if not any(is_numeric(cell) for row in rows for cell in row.cells):
        raise FileError("the table holds no numbers")
    width = _span(rows[-1])
    start = next((k for k, row in enumerate(rows) if not _is_heading(row, width)), 0)
    headings, body = rows[:start], rows[start:]
    for line, cells in headings:
        if _FACTOR.search(title := " ".join(cells)):
            cause = f"{quote(title)} may be a factor; multiply the entries by it"
            raise FileError(cause, line)
    doubts = [row for row in headings if any(map(is_numeric, row.cells))]

    margin = min(_indent(row) for row in body)
    headings, body = (
        [Row(line, cells[margin:]) for line, cells in part] for part in (headings, body)
    )
    if _is_numeric_header(body):
        headings, body = body[:1], body[1:]
        labelled = True
    else:
        labelled = _has_row_labels(headings, body)
    hidden = _commented_rows(comments, len(body[0].cells) - 1)
    if labelled or any(_is_index_name(row.cells[0]) for row in headings if row.cells):
        doubts += hidden
    if labelled:
        doubts += [row for row in body if _is_damaged_number(row.cells[0])]
        body = sorted(body + hidden)
    _check_decorated(headings, body, labelled)
    _check_labels(headings, body, labelled)

    data = [Row(line, cells[labelled:]) for line, cells in body]
    matrix = read_numbers(data, margin + labelled, semicolons=semicolons)
    if matrix.shape[0] != matrix.shape[1]:
        if doubts:
            line, cells = doubts[0]
            word = next(cell for cell in cells if cell and not is_numeric(cell))
            raise FileError(
                f"{fault(word)}, and this row may be damaged data; complete it, or "
                "remove what is only a title or a label",
                line,
            )
        _check_rectangle(matrix, headings, body)
    return matrix


def is_numeric(cell: str) -> bool:
    """Whether a cell takes the place of a number, with either decimal mark."""
    return stands_for_number(cell) or any(
        _value(cell, mark) is not None for mark in ".,"
    )


def _value(cell: str, mark: str) -> float | None:
    """The number in a cell, given the decimal mark."""
    if isinstance(cell, Stored):
        return to_float(cell)
    if _SPACED.fullmatch(cell):
        cell = re.sub(r"[^-+\d.,]", "", cell)
    other = "," if mark == "." else "."
    if other in cell and not _GROUPED[mark].fullmatch(cell):
        return None
    return to_float(cell.replace(other, "").replace(mark, "."))


def _trim(rows: list[Row]) -> list[Row]:
    """Drop empty rows, and empty cells at the end of a row."""
    for _, cells in rows:
        while cells and not cells[-1]:
            cells.pop()
    return [row for row in rows if row.cells]


def _span(row: Row) -> int:
    return len(row.cells) - _indent(row)


def _indent(row: Row) -> int:
    return next(k for k, cell in enumerate(row.cells) if cell)


def _is_heading(row: Row, width: int) -> bool:
    """A title or header starts with a word, and is unlike a labelled row of data."""
    numeric = [is_numeric(cell) for cell in row.cells if cell]
    return not numeric[0] and (_span(row) != width or 2 * sum(numeric) < len(numeric))


def _is_damaged_number(cell: str) -> bool:
    """Such as `$5`, or a label that an unknown character has joined to a number."""
    return not is_numeric(cell) and bool(re.search(r"^\W*\d|\ufffd[-+.\d]+$", cell))


def _commented_rows(comments: Sequence[Row], columns: int) -> list[Row]:
    """The comments that end in a full row of numbers, such as `% growth,1,2`."""
    return [
        Row(line, [" ".join(cells[:-columns]), *cells[-columns:]])
        for line, cells in _trim([*comments])
        if len(cells) > columns > 0 and all(map(is_numeric, cells[-columns:]))
    ]


def _counts(cells: list[str]) -> bool:
    """Whether cells read 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(cells == [str(first + k) for k in range(len(cells))] for first in (0, 1))


def _is_numeric_header(body: list[Row]) -> bool:
    """Whether the first row is numbers that label the columns, beside a corner."""
    if len(body) < 2:
        return False
    top, side = body[0].cells, [row.cells[0] for row in body[1:]]
    named = all(cell and not is_numeric(cell) for cell in side)
    square = len(side) == len(body[1].cells) - 1
    if len(top) == len(body[1].cells) - 1:  # Aligned text has no corner cell.
        return square and ((named and _counts(top)) or top == side)
    corner, *top = top
    if is_numeric(corner) or _DECORATED.fullmatch(corner):
        return False
    if len(top) != len(body[1].cells) - 1:
        return False
    if named:
        return not corner or (square and _counts(top) and _is_index_name(corner))
    if _counts(top) and _counts(side):
        return not corner or len(top) > 1
    whole = all(cell.isdecimal() and len(cell) < 19 for cell in top)
    if not (whole and sorted(top) == sorted(side) and len(set(top)) == len(top) > 1):
        return False
    if (corner and _is_index_name(corner)) or top == sorted(top, key=int):
        return True
    # A symmetric matrix that lacks its first entry also has equal top and side.
    table = [tuple(row.cells) for row in body]
    return table != [*zip(*table, strict=False)]


def _is_index_name(cell: str) -> bool:
    return _INDEX_NAME.fullmatch(cell) is not None


def _has_row_labels(headings: list[Row], body: list[Row]) -> bool:
    side = [row.cells[0] for row in body]
    width = len(body[0].cells)
    if width < 2:
        return False
    if all(cell and not is_numeric(cell) for cell in side):
        return True
    square = len(body) == width - 1
    for _, cells in headings:
        if len(cells) == width and all(cells[1:]) and _is_index_name(cells[0]):
            return square or (not cells[0] and _counts(side))
        if len(cells) == width - 1 and square and _counts(side):
            return True
    return False


def _check_decorated(headings: list[Row], body: list[Row], labelled: bool) -> None:
    """Refuse labels that read as numbers, unless a corner marks them as labels."""
    width = len(body[0].cells)
    side = [Row(line, cells[:1]) for line, cells in body if labelled]
    for _, cells in headings if labelled else ():
        corner = len(cells) == width and _is_index_name(cells[0])
        if corner or cells[1 - width :] == [row.cells[0] for row in side]:
            return
    wordless = [
        row
        for row in headings
        if len(row.cells) == width
        and not any(re.search(r"[^\W\deE]", cell) for cell in row.cells)
    ]
    for line, cells in wordless + side:
        for cell in cells:
            if _DECORATED.fullmatch(cell) and not is_numeric(cell):
                raise FileError(
                    f"{fault(cell)}, and may be data or a label; write data as plain "
                    "numbers, and labels with an empty cell in the corner",
                    line,
                )


def _check_labels(headings: list[Row], body: list[Row], labelled: bool) -> None:
    """Refuse a table whose labels show that its cells are not just the matrix."""
    side = [row.cells[0] for row in body] if labelled else []
    if side and _TOTAL.fullmatch(side[-1]):
        raise FileError(f"remove the row of totals, {quote(side[-1])}", body[-1].line)
    for line, cells in headings:
        top = cells[labelled - len(body[0].cells) :]
        if len(top) > 2 and _TOTAL.fullmatch(top[-1]):
            raise FileError(f"remove the column of totals, {quote(top[-1])}", line)
        if top != side and sorted(top) == sorted(side):
            raise FileError(
                "rows and columns have the same labels in different orders; sort them "
                "alike",
                line,
            )


def read_numbers(
    rows: list[Row], margin: int = 0, *, semicolons: bool = False
) -> np.ndarray:
    """Convert every cell. In the file, `margin` columns stand to their left."""
    texts = ["\t".join(cells) for _, cells in rows]
    # Semicolons go with decimal commas, and then 1.200 is twelve hundred.
    pointed = (cell for _, cells in rows for cell in cells if "." in cell)
    doubtful = any("," in text for text in texts) or (
        semicolons
        and any("." in text for text in texts)
        and all(map(_GROUPED[","].fullmatch, pointed))
    )
    matrix = plain_table(texts, "\t") if all(texts) and not doubtful else None
    if matrix is not None and all(len(row.cells) == matrix.shape[1] for row in rows):
        return matrix

    mark = _decimal_mark(rows, semicolons) if doubtful else "."
    values = []
    for line, cells in rows:
        numbers = [_value(cell, mark) for cell in cells]
        if None in numbers:
            k = numbers.index(None)
            raise FileError(f"column {margin + k + 1}: {fault(cells[k])}", line)
        if len(cells) != len(rows[0].cells):
            raise FileError(
                f"this row has {len(cells)} values, but line {rows[0].line} has "
                f"{len(rows[0].cells)}",
                line,
            )
        values.append(np.array(numbers))
    return np.array(values)


def _decimal_mark(rows: list[Row], semicolons: bool) -> str:
    """Find the decimal mark from the cells that can be read with only one."""
    proof: dict[str, tuple[int, str]] = {}
    ambiguous: dict[str, tuple[int, str]] = {}
    grouping = False
    for line, cells in rows:
        for cell in cells:
            point, comma = _value(cell, "."), _value(cell, ",")
            if point == comma:
                continue
            if point is None or comma is None:
                proof.setdefault("," if point is None else ".", (line, cell))
                grouping |= cell.count(".") + cell.count(",") > 1
            else:
                ambiguous.setdefault("," if "," in cell else ".", (line, cell))
    if len(proof) == 2:
        (first, one), (second, other) = proof.values()
        raise FileError(
            f"{quote(other)} and {quote(one)} on line {first} differ in their decimal "
            "mark; use one throughout",
            second,
        )
    mark = next(iter(proof), "," if semicolons else ".")
    # 1,234 is read as a thousand only if another cell proves that digits are grouped.
    doubt = ambiguous.get("," if mark == "." else ".")
    if doubt is not None and not grouping:
        line, cell = doubt
        raise FileError(
            f"{quote(cell)} may have a decimal mark or a thousands separator; write "
            "numbers without separators, and one of them with a decimal such as 2.5",
            line,
        )
    return mark


def _check_rectangle(matrix: np.ndarray, headings: list[Row], body: list[Row]) -> None:
    """Refuse a matrix that is one row or column from square, if labels explain it."""
    rows, columns = matrix.shape
    line, top = body[0]
    if rows == columns + 1 and headings and len(headings[-1].cells) == len(top) + 1:
        label = headings[-1].cells[-1]
        if headings[-1].cells[0] or not is_numeric(top[0]):
            raise FileError(f"the column {quote(label)} has no values", line)
    if min(rows, columns) < 2 or (matrix == np.round(matrix)).all():
        return
    advice = "may be labels or data; remove them, or write data as 1.0, 2.0, ..."
    if rows == columns + 1 and _counts(top[-columns:]):
        raise FileError(f"the consecutive integers in this row {advice}", line)
    if columns == rows + 1 and _counts([row.cells[-columns] for row in body]):
        raise FileError(f"the consecutive integers in the first column {advice}", line)

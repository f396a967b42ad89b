"""The cells of an Excel workbook, through openpyxl."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np

from . import _limits
from ._arrays import choose
from ._errors import FileError, parsing, quote
from ._numbers import to_float
from ._source import plain
from ._table import Row, Stored, read_table

_EXCEL_ROWS = 2**20


def read_workbook(data: bytes, name: str | None) -> np.ndarray:
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise ImportError(
            "reading .xlsx files needs openpyxl: pip install openpyxl"
        ) from None

    def sheets(*, results: bool) -> dict[str, list[Row]]:
        with parsing("workbook"):
            book = load_workbook(io.BytesIO(data), read_only=True, data_only=results)
            return {sheet.title: [*_rows(sheet)] for sheet in book.worksheets}

    written = sheets(results=False)
    formulas = any(
        cell.startswith("=")
        for rows in written.values()
        for row in rows
        for cell in row.cells
    )
    computed = sheets(results=True) if formulas else written
    tables = [title for title, rows in written.items() if _holds_table(rows)]
    title = choose(written, tables or [t for t in written if written[t]], name)

    try:
        if formulas:
            _check_computed(written[title], computed[title])
        return read_table(computed[title])
    except FileError as error:
        raise FileError(f"sheet {quote(title)}: {error}") from None


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # The declared extent is often wrong, and may be huge.
    size = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        size += len(values)
        if line > _EXCEL_ROWS or size > _limits.MAX_ENTRIES:
            raise FileError(
                f"the sheet is too large: the limits are {_EXCEL_ROWS:,} rows and "
                f"{_limits.MAX_ENTRIES:,} cells"
            )
        cells = [*map(_cell, values)]
        if any(cells):
            yield Row(line, cells)


def _cell(value: object) -> str:
    if type(value) in (int, float):
        return Stored(value)
    return "" if value is None else plain(str(value)).strip()


def _holds_table(rows: list[Row]) -> bool:
    """Tell data from notes: two rows have two numbers or formulas each."""
    counts = (
        sum(c.startswith("=") or to_float(c.replace(",", ".")) is not None for c in row)
        for _, row in rows
    )
    return sum(count > 1 for count in counts) > 1


def _check_computed(written: list[Row], computed: list[Row]) -> None:
    """A formula that was never calculated must not pass for an empty cell."""
    results = dict(computed)
    for line, cells in written:
        for k, cell in enumerate(cells):
            if cell.startswith("=") and not any(results.get(line, [])[k : k + 1]):
                raise FileError(
                    f"the formula {quote(cell)} has no stored value; open the "
                    "workbook in a spreadsheet program and save it again",
                    line,
                )

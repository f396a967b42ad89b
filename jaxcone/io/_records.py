"""A cursor over the lines of the coordinate formats: Matrix Market, SDPA and CBF."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ._errors import FileError, quote
from ._numbers import fault, plain_table, to_float

Indices = Int[np.ndarray, " entries"]
Values = Float[np.ndarray, " entries"]


class Entries(NamedTuple):
    """Coordinates and values, with the line that each came from."""

    indices: Int[np.ndarray, "axes entries"]
    values: Values
    lines: Indices

    def require(self, holds: np.ndarray, cause: str) -> None:
        """Raise at the first entry for which a condition fails."""
        if not holds.all():
            raise FileError(cause, int(self.lines[np.argmin(holds)]))

    def require_range(
        self, axis: int, name: str, first: int, count: int | Indices
    ) -> None:
        """Require `count` possible indices from `first` on, along one axis."""
        index = self.indices[axis]
        outside = (index < first) | (index >= first + count)
        if outside.any():
            k = np.argmax(outside)
            last = first + np.broadcast_to(count, index.shape)[k] - 1
            allowed = f"{first} to {last}" if last >= first else "none is declared"
            raise FileError(
                f"{name} {index[k]} is out of range ({allowed})", int(self.lines[k])
            )

    def require_distinct(self, rows: Indices, columns: Indices) -> None:
        """Refuse a position given twice: programs differ on whether values add up."""
        order = np.lexsort((rows, columns))
        repeats = (np.diff(rows[order]) == 0) & (np.diff(columns[order]) == 0)
        if repeats.any():
            k = np.argmax(repeats)
            first, second = self.lines[order[k : k + 2]]
            raise FileError(
                f"this entry repeats or mirrors the one on line {first}", int(second)
            )


class Records:
    """The lines of a file that are neither blank nor comments, read in order."""

    def __init__(self, lines: list[str], comment: str) -> None:
        """Any character of `comment` starts a comment, which runs to the line's end.

        But not directly after a number, of which it may be a part: `5%`, Mathematica's
        `1.5*^-6`, and `1.#INF` from Windows.
        """
        marker = re.compile(rf"[{re.escape(comment)}](?<![\d.].)|```")
        stripped = [
            (line[: found.start()] if (found := marker.search(line)) else line).strip()
            for line in lines
        ]
        self._texts = [text for text in stripped if text]
        self._lines = 1 + np.flatnonzero(np.fromiter(map(bool, stripped), bool))
        self._position = 0

    @property
    def remaining(self) -> int:
        return len(self._texts) - self._position

    @property
    def line(self) -> int:
        """The number of the line that was read last."""
        return int(self._lines[self._position - 1]) if self._position else 1

    def rest(self) -> list[str]:
        """The lines that are still to be read."""
        return self._texts[self._position :]

    def error(self, cause: str) -> FileError:
        return FileError(cause, self.line)

    def text(self, what: str) -> str:
        """Read one line."""
        if not self.remaining:
            raise self.error(f"the file ends before {what}")
        self._position += 1
        return self._texts[self._position - 1]

    def fields(self, count: int, what: str) -> list[str]:
        """Read one line of `count` fields."""
        text = self.text(what)
        fields = text.split(maxsplit=count)
        if len(fields) != count:
            raise self.error(f"expected {what}, found {quote(text)}")
        return fields

    def counts(self, count: int, what: str) -> list[int]:
        """Read one line of `count` integers that are not negative."""
        return [self.integer(field, what) for field in self.fields(count, what)]

    def integer(self, field: str, what: str, *, signed: bool = False) -> int:
        value = to_float(field)
        if value is None or not value.is_integer() or (value < 0 and not signed):
            raise self.error(f"expected {what}, found {quote(field)}")
        if abs(value) >= 2**53:
            raise self.error(f"{quote(field)} is too large for {what}")
        return int(value)

    def number(self, field: str) -> float:
        value = to_float(field)
        if value is None:
            raise self.error(fault(field))
        return value

    def entries(self, count: int, layout: str) -> Entries:
        """Read `count` lines with the fields in `layout`, such as "row column value".

        Every field but `value` is an index. Without that field, the values are 1.
        """
        names = layout.split()
        start = self._position
        texts = self._texts[start : start + count]
        table = plain_table(texts) if texts else None
        if table is None or table.shape[1] != len(names):
            table = np.empty((len(texts), len(names)))
            for row in table:
                row[:] = [*map(self.number, self.fields(len(names), f"'{layout}'"))]
        self._position = start + len(texts)
        if len(texts) < count:
            raise self.error(f"the file ends after {len(texts):,} of {count:,} entries")

        lines = self._lines[start : self._position]
        valued = names[-1] == "value"
        indices = table[:, : len(names) - valued].T
        whole = ((indices == np.floor(indices)) & (abs(indices) < 2**53)).all(axis=0)
        if not whole.all():
            line = int(lines[np.argmin(whole)])
            raise FileError(f"an index of '{layout}' is fractional or huge", line)
        values = table[:, -1] if valued else np.ones(count)
        return Entries(indices.astype(np.int64), values, lines)

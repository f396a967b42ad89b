"""Where the entries of a sparse matrix are."""

import dataclasses
import functools
import hashlib
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Int

Indices: TypeAlias = Int[np.ndarray, "..."]

_LEAST_BLOCK = 10_000
"""The entries from which a full submatrix repays a kernel of its own."""
_MOST_BLOCKS = 4


class DenseBlock(NamedTuple):
    """A full submatrix whose rows are stored from `first` on, `stride` entries apart."""

    rows: slice
    columns: slice
    first: int
    stride: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.stop - self.rows.start, self.columns.stop - self.columns.start

    @property
    def entries(self) -> Indices:
        """Their places in the pattern."""
        height, width = self.shape
        return self.first + self.stride * np.arange(height)[:, None] + np.arange(width)


@dataclasses.dataclass(frozen=True, init=False)
class Pattern:
    """The row and column of each stored entry. Entries in one place are summed.

    Patterns compare and hash by content, so one can be a static field.
    """

    rows: Indices = dataclasses.field(compare=False, repr=False)
    columns: Indices = dataclasses.field(compare=False, repr=False)
    shape: tuple[int, int]
    _digest: bytes = dataclasses.field(repr=False)

    def __init__(self, rows: Any, columns: Any, shape: tuple[int, ...]):
        height, width = map(int, shape)
        if np.ndim(rows) != 1 or np.shape(rows) != np.shape(columns):
            raise ValueError(
                "`rows` and `columns` must be vectors of one length, got shapes "
                f"{np.shape(rows)} and {np.shape(columns)}."
            )
        digest = hashlib.sha256()
        for name, given, size in ("rows", rows, height), ("columns", columns, width):
            given = np.asarray(given)
            if np.any((given < 0) | (given >= size)):
                raise ValueError(
                    f"`{name}` must lie in [0, {size}), got {given.min()} to "
                    f"{given.max()}."
                )
            indices = given.astype(np.int32)
            indices.flags.writeable = False
            digest.update(indices.tobytes())
            object.__setattr__(self, name, indices)
        object.__setattr__(self, "shape", (height, width))
        object.__setattr__(self, "_digest", digest.digest())

    @functools.cached_property
    def T(self) -> "Pattern":
        """The pattern of the transpose, with the entries in the same order."""
        return Pattern(self.columns, self.rows, self.shape[::-1])

    @functools.cached_property
    def blocks(self) -> list[DenseBlock]:
        """The largest full submatrices that are stored by rows."""
        starts, widths = runs(
            self.rows * np.int64(2**32) + self.columns - np.arange(self.rows.size)
        )
        starts, widths = starts[widths >= 8], widths[widths >= 8]
        order = np.lexsort((starts, widths, self.columns[starts]))
        starts, widths = starts[order], widths[order]
        rows, columns, strides = (
            self.rows[starts],
            self.columns[starts],
            np.diff(starts),
        )
        linked = (np.diff(rows) == 1) & (np.diff(columns) == 0) & (np.diff(widths) == 0)
        linked[1:] &= ~linked[:-1] | (np.diff(strides) == 0)
        tops, heights = runs(np.cumsum(np.r_[False, ~linked])[: starts.size])
        sizes = np.where(heights > 1, heights * widths[tops], 0)
        return [
            DenseBlock(
                slice(int(rows[top]), int(rows[top] + heights[k])),
                slice(int(columns[top]), int(columns[top] + widths[top])),
                int(starts[top]),
                int(strides[top]),
            )
            for k in np.argsort(-sizes, kind="stable")[:_MOST_BLOCKS]
            if sizes[k] >= _LEAST_BLOCK
            for top in [tops[k]]
        ]


def ragged(lengths: Indices) -> tuple[Indices, Indices]:
    """All pairs (i, k) with 0 <= k < lengths[i], in order."""
    owners = np.repeat(np.arange(lengths.size), lengths)
    return owners, np.arange(owners.size) - (np.cumsum(lengths) - lengths)[owners]


def runs(keys: Indices) -> tuple[Indices, Indices]:
    """The start and the length of each run of equal keys."""
    starts = np.flatnonzero(np.r_[keys.size > 0, keys[1:] != keys[:-1]])
    return starts, np.diff(starts, append=keys.size)


def pack(lengths: Indices, width: int) -> tuple[Indices, Indices]:
    """Lay lists end to end, each padded to a multiple of `width`.

    Returns:
        The place of every item, and the lines of `width` places that each list takes.
    """
    lines = -(-lengths // width)
    owners, ranks = ragged(lengths)
    return (np.cumsum(lines) - lines)[owners] * width + ranks, lines


def spread(items: Any, places: Indices, size: int, padding: int) -> Indices:
    """A table of `size` rows with the items at their places, and padding elsewhere."""
    table = np.full((size, *np.shape(items)[1:]), padding, np.int32)
    table[places] = items
    return table

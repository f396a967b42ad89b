"""Where the entries of a sparse matrix are."""

import dataclasses
import functools
import hashlib
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Int

Indices: TypeAlias = Int[np.ndarray, "..."]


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

"""A conic program as a file describes it, in NumPy, and the rows of its cones."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from ._arrays import Matrix
from ._records import Entries, Indices, Values


class Block(NamedTuple):
    """A cone: the name of its class, and its dimension or, for PSD, its order."""

    cone: Literal["Free", "Zero", "Orthant", "Lorentz", "RotatedLorentz", "PSD"]
    size: int

    @property
    def dim(self) -> int:
        return self.size * (self.size + 1) // 2 if self.cone == "PSD" else self.size


class Program(NamedTuple):
    """The arguments of `ConicProgram`, with the cone as a list of blocks."""

    q: Float[np.ndarray, " n"]
    A: Matrix
    b: Float[np.ndarray, " m"]
    blocks: list[Block]
    P: Matrix | None = None
    offset: float = 0.0
    maximize: bool = False


def dimension(blocks: Iterable[Block]) -> int:
    return sum(block.dim for block in blocks)


def locate(
    entries: Entries, axis: int, blocks: list[Block], first: int
) -> tuple[Indices, Values]:
    """Place entries of symmetric blocks in the stack of the blocks' `svec`s.

    `axis` holds the block, and the last two axes the row and the column, all counted
    from `first`. An orthant is a diagonal block. Returns positions and scaled values.
    """
    entries.require_range(axis, "block", first, len(blocks))
    block = entries.indices[axis] - first
    orders = np.array([each.size for each in blocks], int)[block]
    entries.require_range(-2, "row", first, orders)
    entries.require_range(-1, "column", first, orders)
    low, high = np.sort(entries.indices[-2:] - first, axis=0)

    full = np.array([each.cone == "PSD" for each in blocks], bool)[block]
    entries.require(
        full | (low == high), "a diagonal block has an entry off its diagonal"
    )
    starts = np.cumsum([0, *(each.dim for each in blocks)])
    positions = starts[block] + np.where(full, high * (high + 1) // 2 + low, low)
    with np.errstate(over="ignore"):
        values = np.where(low == high, 1, np.sqrt(2)) * entries.values
    entries.require(np.isfinite(values), "the value is too large for float64")
    return positions, values

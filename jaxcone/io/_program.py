"""A conic program as a file describes it, in NumPy, and the rows of its cones."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float

from ._arrays import Matrix
from ._errors import FileError
from ._records import Entries, Indices, Values

# Files write an absent bound as 1e20 or 1e30, and some round that down.
_INFINITE = 1e19


class Block(NamedTuple):
    """A cone: the name of its class, and its dimension or, for PSD, its order."""

    cone: str
    size: int
    alpha: float | None = None
    """The exponent of a power cone."""
    dual: bool = False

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
    dual: bool = False
    """Whether this is the dual of the program that the file states."""
    note: str = ""
    """What the user should be told about the reading."""


def dimension(blocks: Iterable[Block]) -> int:
    return sum(block.dim for block in blocks)


def with_bounds(
    A: Matrix, lower: Values, upper: Values
) -> tuple[Matrix, Values, list[Block]]:
    """The rows of `lower <= (Ax, x) <= upper`: equations, upper bounds, lower bounds."""
    if (lower >= _INFINITE).any() or (upper <= -_INFINITE).any():
        raise FileError("a lower bound is +infinity, or an upper bound is -infinity")
    A = scipy.sparse.vstack([A, scipy.sparse.eye_array(A.shape[1])], format="csr")
    equal = lower == upper
    above, below = ~equal & (upper < _INFINITE), ~equal & (lower > -_INFINITE)
    inequalities = int(above.sum() + below.sum())
    return (
        scipy.sparse.csr_array(scipy.sparse.vstack([A[equal], A[above], -A[below]])),
        np.r_[upper[equal], upper[above], -lower[below]],
        [Block("Zero", int(equal.sum())), Block("Orthant", inequalities)],
    )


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

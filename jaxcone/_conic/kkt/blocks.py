"""How each group of cone blocks enters the sparse KKT matrix.

A small block keeps its rows, as `W A`. A large Lorentz block keeps the rows of A itself
and gains two more. Any other large block is eliminated, which adds a Schur complement to
P on the variables that it touches.
"""

import abc
import math
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._arrays import Vector, divide
from ..._cones.base import AbstractCone
from ..._cones.interior import Congruence
from ..._cones.scaling import Spectral, is_round
from ..._linalg.sparse import Pattern, gather, product
from ..._linalg.sparse.layout import take
from ..._linalg.sparse.pattern import ragged
from ..._linalg.sparse.sweeps import total

Blocks = Float[Array, "count width"]

_SMALL = 6
"""Up to this width a dense block of W costs less than either alternative."""
_WORKSPACE = 2**21
"""The numbers that the columns of a Schur complement may take at one time."""


class Entries(NamedTuple):
    """The entries of A in a group's rows."""

    slots: np.ndarray
    """Their places among A's values."""
    blocks: np.ndarray
    rows: np.ndarray
    """Their rows within the block."""
    columns: np.ndarray


class AbstractGroup(abc.ABC):
    """The plan for `count` blocks of one width, whose nodes begin at `first`."""

    def __init__(self, entries: Entries, count: int, width: int, n: int, first: int):
        self.entries, self.count, self.width, self.first = entries, count, width, first
        keys, self.pair = np.unique(
            entries.blocks * np.int64(n) + entries.columns, return_inverse=True
        )
        self.pair_blocks, self.pair_columns = np.divmod(keys, n)
        """Each block with each variable that it touches."""

    @property
    @abc.abstractmethod
    def signs(self) -> np.ndarray:
        """The sign of the pivot of each node that the group adds."""

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """About the number of its entries in the matrix."""

    @abc.abstractmethod
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of those entries, in one triangle."""

    @abc.abstractmethod
    def values(self, A: Vector, blocks: Any, shift: float) -> tuple[Vector, Vector]:
        """The entries and the nodes' diagonal, from the group's entries of A."""

    def enter(self, blocks: Any, rhs: Blocks, shift: float) -> Vector:
        """The right-hand side on the nodes."""
        return rhs.ravel()

    def leave(self, blocks: Any, nodes: Vector, shift: float) -> Blocks:
        """u, from the solution on the nodes."""
        return nodes.reshape(self.count, self.width)

    def _nodes(self, per_block: int) -> np.ndarray:
        return self.first + np.arange(self.count * per_block).reshape(self.count, -1)


class SmallBlocks(AbstractGroup):
    """The rows `[W A, -(I + shift W W')]`."""

    @property
    def signs(self) -> np.ndarray:
        return -np.ones(self.count * self.width)

    @property
    def size(self) -> int:
        return self.width * (self.pair_blocks.size + self.count * self.width)

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        if self.width == 1:
            return self.first + self.entries.blocks, self.entries.columns
        nodes, (i, j) = self._nodes(self.width), np.tril_indices(self.width, -1)
        columns = np.repeat(self.pair_columns, self.width)
        rows = np.append(nodes[self.pair_blocks], nodes[:, i])
        return rows, np.append(columns, nodes[:, j])

    def values(self, A: Vector, blocks: Any, shift: float) -> tuple[Vector, Vector]:
        d, identity = self.width, jnp.eye(self.width, dtype=A.dtype)
        columns = jax.vmap(lambda block, u: block.scale(u), (None, 0))
        W = jax.vmap(columns, (0, None), axis_size=self.count)(blocks, identity)
        W = jax.lax.optimization_barrier(W)
        if d == 1:
            return gather(
                W.ravel(), self.entries.blocks
            ) * A, -1 - shift * W.ravel() ** 2
        places = self.pair * d + self.entries.rows
        shape = self.pair_blocks.size * d, 1
        stored = product(Pattern(places, 0 * places, shape), A, jnp.ones(1, A.dtype))
        WA = _combined(gather(W, self.pair_blocks) * stored.reshape(-1, d, 1))
        i, j = np.tril_indices(d, -1)
        corner = -shift * _combined(take(W.T, i).T * take(W.T, j).T)
        return jnp.append(WA, corner), (-1 - shift * _combined(W * W)).ravel()


def _combined(terms: Array) -> Array:
    """The sum over the second axis, in a form that XLA fuses."""
    return total(jnp.unstack(terms, axis=1))


class LorentzBlocks(AbstractGroup):
    """A diagonal and two more nodes, for a round cone.

    The eliminated form of the block is `E W = a M`, with `E = (I + shift W W')^(-1/2)`,
    a its weight across the frame (c_1, c_2), and `M = I + sum (m_i - 1) c_i c_i'`. In the
    unknown `M inv(E) u` the rows are `[a A, -inv(M)^2]`. One m_i is above 1 and the other
    below, so one more node of each sign gives `inv(M)^2` and keeps the matrix
    quasi-definite (Domahidi, Chu and Boyd, "ECOS: an SOCP solver for embedded systems").
    """

    @property
    def signs(self) -> np.ndarray:
        return np.tile(np.append(-np.ones(self.width + 1), 1), self.count)

    @property
    def size(self) -> int:
        return self.entries.slots.size + 2 * self.count * self.width

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        nodes, entries = self._nodes(self.width + 2), self.entries
        rows, extras = np.broadcast_arrays(nodes[:, None, :-2], nodes[:, -2:, None])
        return np.append(nodes[entries.blocks, entries.rows], extras), np.append(
            entries.columns, rows
        )

    @staticmethod
    def _weights(block: Spectral, shift: float) -> tuple[Array, Array]:
        """a, and the weights of M. Their limits are one more regularisation."""
        weights = _elimination(block, shift) * block.w
        ratios = divide(weights, weights[2], 1)
        return weights[2], jnp.clip(ratios, shift**0.5, shift**-0.5)

    def values(self, A: Vector, blocks: Any, shift: float) -> tuple[Vector, Vector]:
        def of_block(block: Spectral) -> tuple[Array, Array]:
            across, m = self._weights(block, shift)
            extras = block.frame * jnp.sqrt(jnp.abs(1 - m[:2] ** -2))[:, None]
            return across, jnp.where(m[0] >= m[1], extras, extras[::-1])

        across, extras = jax.vmap(of_block)(blocks)
        return jnp.append(gather(across, self.entries.blocks) * A, extras), jnp.asarray(
            self.signs, A.dtype
        )

    def _change(self, blocks: Any, vectors: Blocks, shift: float) -> Blocks:
        def of_block(block: Spectral, h: Vector) -> Vector:
            return block.weigh(
                _elimination(block, shift) / self._weights(block, shift)[1], h
            )

        return jax.vmap(of_block)(blocks, vectors)

    def enter(self, blocks: Any, rhs: Blocks, shift: float) -> Vector:
        return jnp.pad(self._change(blocks, rhs, shift), ((0, 0), (0, 2))).ravel()

    def leave(self, blocks: Any, nodes: Vector, shift: float) -> Blocks:
        return self._change(blocks, nodes.reshape(self.count, -1)[:, :-2], shift)


def _elimination(block: Spectral, shift: float) -> Array:
    """The weights of E."""
    return jax.lax.rsqrt(1 + shift * block.w**2)


class EliminatedBlocks(AbstractGroup):
    """`A'W'W A`, a few columns at a time."""

    @property
    def signs(self) -> np.ndarray:
        return np.zeros(0)

    @property
    def size(self) -> int:
        return self.count * self._widest**2 // 2

    @cached_property
    def _local(self) -> np.ndarray:
        """The rank of each pair's variable among those of its block."""
        blocks = self.pair_blocks
        return np.arange(blocks.size) - np.searchsorted(blocks, blocks)

    @property
    def _widest(self) -> int:
        return int(self._local.max(initial=0)) + 1

    def _triangles(self) -> tuple[np.ndarray, np.ndarray]:
        """All (p, q) with p >= q among the pairs of one block."""
        later, ranks = ragged(self._local + 1)
        return later, later - ranks

    def places(self) -> tuple[np.ndarray, np.ndarray]:
        p, q = self._triangles()
        return self.pair_columns[p], self.pair_columns[q]

    def values(self, A: Vector, blocks: Any, shift: float) -> tuple[Vector, Vector]:
        entries, widest = self.entries, self._widest
        used, rows = np.unique(entries.rows, return_inverse=True)
        if (
            isinstance(blocks, Congruence)
            and used.size**2 <= 16 * blocks.R.shape[-1] ** 3
        ):
            matrices = jax.vmap(lambda block: _submatrix(block, used))(blocks)
            width, weigh = used.size, lambda h: jnp.einsum("kij,kj->ki", matrices, h)
        else:
            rows, width = entries.rows, self.width

            def weigh(h: Blocks) -> Blocks:
                return jax.vmap(lambda block, h: block.transposed(block.scale(h)))(
                    blocks, h
                )

        rows, local = entries.blocks * width + rows, self._local[self.pair]
        forward = Pattern(rows, local, (self.count * width, widest))
        back = Pattern(self.pair, rows, (self.pair_blocks.size, self.count * width))

        def column(index: Array) -> Vector:
            """That column of every block's complement, pair by pair."""
            unit = (jnp.arange(widest, dtype=index.dtype) == index).astype(A.dtype)
            h = product(forward, A, unit).reshape(self.count, width)
            return product(back, A, weigh(h).ravel())

        at_once = max(_WORKSPACE // max(self.count * width, A.size), 1)
        rounds = -(-widest // at_once)
        indices = jnp.arange(rounds * -(-widest // rounds)).reshape(rounds, -1)
        columns = jax.lax.collapse(jax.lax.map(jax.vmap(column), indices), 0, 2)
        p, q = self._triangles()
        return columns[self._local[q], p], A[:0]

    def enter(self, blocks: Any, rhs: Blocks, shift: float) -> Vector:
        return rhs.ravel()[:0]

    def leave(self, blocks: Any, nodes: Vector, shift: float) -> Blocks:
        return jnp.zeros((self.count, self.width), nodes.dtype)


def _submatrix(block: Congruence, rows: np.ndarray) -> Array:
    """Those rows and columns of W'W, which maps H to `Y H Y` with `Y = R'R`."""
    Y = block.R.T @ block.R
    a, b = (index[rows] for index in np.tril_indices(len(Y)))
    weights = jnp.asarray(np.where(a == b, math.sqrt(0.5), 1), Y.dtype)
    entries = Y[a][:, a] * Y[b][:, b] + Y[a][:, b] * Y[b][:, a]
    return weights[:, None] * entries * weights[None, :]


def kind_of(cone: AbstractCone) -> type[AbstractGroup]:
    """The way in which blocks of this cone enter the matrix."""
    if cone.dim <= _SMALL:
        return SmallBlocks
    return LorentzBlocks if is_round(cone) else EliminatedBlocks

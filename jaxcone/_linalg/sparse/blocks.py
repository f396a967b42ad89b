"""The elimination of a batch of dense blocks at a time.

A block lists its positive pivots first, so two Cholesky factorisations give

    K11 = [[H, A'], [A, -G]] = L S L',    L = [[L1, 0], [A inv(L1'), L2]],

for the signs S. With `C = K21 inv(L')`, the rows below it lose `C S C'`. Solves substitute
in L: beside pivots as small as the regularisation, an inverse costs four to six digits.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arrays import Flag, Vector, matmul
from ..._backend import lapack
from ..dense import Matrix
from ..tolerances import epsilon, rounding
from .layout import NOWHERE, add_at, over_lanes, set_at, take
from .levels import Stage
from .pattern import Indices, pack, ragged
from .store import Store


def safe_cholesky(matrix: Matrix, sizes: Vector) -> tuple[Matrix, Flag]:
    """The factor of a matrix near this one, and whether only rounding tells them apart.

    The first shift covers the rounding in the terms of each pivot. The second covers a
    matrix that is slightly indefinite, as one stored to a few digits may be.
    """
    dtype, sizes = matrix.dtype, jnp.where(sizes == 0, 1, sizes)
    shares = [rounding(dtype) * len(matrix) ** 0.5, 4 * epsilon(dtype) ** 0.25]
    shifts = np.array(shares, dtype)[:, None, None] * np.eye(len(matrix), dtype=dtype)
    factor = partial(lapack.cholesky, symmetrize_input=False)
    both = jax.vmap(factor)(matrix[None] + shifts * sizes[None, None])
    definite = both[0, -1, -1] > 0
    return jnp.where(definite, *jnp.unstack(both)), definite


class _Factors(NamedTuple):
    """Those of one block."""

    L: Matrix
    Ct: Matrix


def _factor(positive: int, rows: Matrix, sizes: Vector) -> tuple:
    """From `[K11, K21']`: the factors, the changes of K22 and of its sizes, a flag."""
    width, signs = len(rows), _signs(positive, sizes)
    K, coupling = jnp.split(rows, [width], axis=1)
    if 0 < positive < width:
        L1, definite = safe_cholesky(K[:positive, :positive], sizes[:positive])
        Wt = lapack.solve_triangular(L1, K[:positive, positive:], lower=True)
        square = matmul(Wt.T, Wt)
        sizes = sizes[positive:] + jnp.sum(Wt * Wt, axis=0)
        L2, _ = safe_cholesky(square - K[positive:, positive:], sizes)
        L = jnp.block([[L1, jnp.zeros_like(Wt)], [Wt.T, L2]])
    else:
        L, definite = safe_cholesky(K if positive else -K, sizes)
    Ct = lapack.solve_triangular(L, coupling, lower=True)
    changes = matmul(Ct.T, Ct * -signs[:, None]), jnp.sum(Ct * Ct, axis=0)[None]
    return _Factors(L, Ct), jnp.concatenate(changes), definite


def _signs(positive: int, like: Vector) -> np.ndarray:
    return np.where(np.arange(like.size) < positive, 1, -1).astype(like.dtype)


def _forward(positive: int, L: Matrix, Ct: Matrix, x: Vector) -> tuple[Vector, Vector]:
    """`z = inv(L) x`, and the change of the right-hand side below."""
    z = lapack.solve_triangular(L, x, lower=True)
    return z, matmul(z * -_signs(positive, z), Ct)


def _backward(positive: int, L: Matrix, Ct: Matrix, z: Vector, below: Vector) -> Vector:
    z = (z - matmul(Ct, below)) * _signs(positive, z)
    return lapack.solve_triangular(L, z, lower=True, trans=1)


class Blocks:
    """The tables of one stage, of shape `(steps, batch, ...)`. Node n pads a block."""

    def __init__(self, stage: Stage, store: Store, signs: Indices):
        n, counts = store.n, np.array([level.size for level in stage.levels])
        places, lines = pack(counts, stage.batch)
        firsts = zip(np.cumsum(counts) - counts, stage.levels, strict=True)
        labels = np.concatenate(
            [places[first + level.blocks] for first, level in firsts]
        )
        nodes = store.numbers[np.concatenate([level.nodes for level in stage.levels])]

        def by_block(labels: Indices, nodes: Indices) -> Indices:
            """For ascending labels."""
            lengths = np.bincount(labels, minlength=lines.sum() * stage.batch)
            table = np.full((lengths.size, lengths.max()), n, np.int32)
            table[ragged(lengths)] = nodes
            return table

        sides = [
            by_block(labels[own], nodes[own]) for own in (signs[nodes] == [[1], [-1]])
        ]
        pivots, self.positive = np.hstack(sides), sides[0].shape[1]
        owners = np.full(n, -1)
        owners[nodes] = labels
        span = slice(*np.searchsorted(store.columns, [nodes.min(), nodes.max() + 1]))
        own, rows = owners[store.columns[span]], store.rows[span]
        below = by_block(
            *np.divmod(np.unique((own * n + rows)[own != owners[rows]]), n)
        )

        ends = np.hstack([pivots, below])[:, None, :], pivots[:, :, None]
        entries = store.slots(np.maximum(*ends), np.minimum(*ends), store.zero)
        targets = store.slots(below[:, None, :], below[:, :, None], NOWHERE)
        grown = np.where(below < n, store.sizes + below, NOWHERE)[:, None]
        sizes = np.where(pivots < n, store.sizes + pivots, store.zero)
        tables = pivots, below, entries, sizes, np.concatenate([targets, grown], axis=1)
        self.pivots, self.below, *self._slots = (
            table.reshape(lines.sum(), stage.batch, *table.shape[1:])
            for table in tables
        )

    def _each(self, function: Callable, lanes: int, *arrays: Array) -> Any:
        """A function of one block, for each block and lane."""
        return over_lanes(jax.vmap(partial(function, self.positive)), lanes, *arrays)

    def eliminate(self, matrix: Array) -> tuple[Array, tuple[_Factors, Array]]:
        """The Schur complement in its slots; the factors; whether each H is definite."""

        def step(matrix: Array, tables: list) -> tuple[Array, tuple]:
            entries, sizes, targets = tables
            arrays = take(matrix, entries), take(matrix, sizes)
            factors, changes, definite = self._each(_factor, matrix.ndim - 1, *arrays)
            return add_at(matrix, targets, changes), (factors, definite)

        return _scan(step, matrix, self._slots)

    def forward(self, factors: _Factors, x: Array) -> tuple[Array, Array]:
        """The right-hand side for the later nodes, and z for these."""

        def step(x: Array, tables: tuple) -> tuple[Array, Array]:
            pivots, below, factors = tables
            z, change = self._each(_forward, x.ndim - 1, *factors, take(x, pivots))
            return add_at(x, below, change), z

        return _scan(step, x, (self.pivots, self.below, factors))

    def backward(self, factors: _Factors, z: Array, x: Array) -> Array:
        """x with these nodes solved, given the later ones."""

        def step(x: Array, tables: tuple) -> tuple[Array, None]:
            pivots, below, factors, z = tables
            own = self._each(_backward, x.ndim - 1, *factors, z, take(x, below))
            return set_at(x, pivots, own), None

        return _scan(step, x, (self.pivots, self.below, factors, z), reverse=True)[0]


def _scan(step: Callable, carry: Array, rows: Any, reverse: bool = False) -> Any:
    """`lax.scan`, with no loop round a single step."""
    if len(jax.tree.leaves(rows)[0]) > 1:
        return jax.lax.scan(step, carry, rows, reverse=reverse)
    carry, row = step(
        carry, jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[1:]), rows)
    )
    return carry, jax.tree.map(lambda leaf: leaf[None], row)

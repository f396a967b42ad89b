"""K = L D L' for a sparse quasi-definite K, which needs no pivoting in any order.

See Vanderbei, "Symmetric quasidefinite matrices". A level of the elimination tree is one
round of a loop. Inverting the supernodes' triangles would save a solve most of its levels,
but beside pivots as small as the regularisation it costs four to six digits.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arrays import Flag, Vector
from ..._backend import lapack
from ..dense import LU
from .analysis import Analysis
from .layout import keep_lanes_last, lanes_last, lanes_of, per_lane
from .panels import PANEL, eliminate, safe_pivots
from .sweeps import IN_BOUNDS, sweep, take, terms, total
from .tables import Tables, tables_of

_Work = tuple[Array, Array]
"""The matrix as far as it has been eliminated, and the factor."""


class LDL(eqx.Module):
    """The factors of a sparse symmetric matrix. They have no derivative."""

    analysis: Analysis = eqx.field(static=True)
    coefficients: Array
    root: LU | None

    def solve(self, rhs: Vector) -> Vector:
        """The solution of `K u = rhs`, without refinement."""
        return _solve(self, rhs)


def factor(
    analysis: Analysis, values: Vector, diagonal: Vector, signs: np.ndarray
) -> LDL:
    """Factor an equilibrated and regularised matrix.

    Args:
        analysis: That of the matrix's pattern.
        values: One number for each entry of the pattern.
        diagonal: The diagonal, to which any entries that the pattern has there are added.
        signs: The sign that each pivot should have. One that has not, or that rounding
            has wiped out, is replaced, so the factors may be those of a nearby matrix.
    """
    shapes = jnp.shape(values), jnp.shape(diagonal), np.shape(signs)
    expected = analysis.pattern.rows.shape, analysis.root.shape, analysis.root.shape
    if shapes != expected:
        raise ValueError(
            f"`values`, `diagonal` and `signs` must have shapes {expected}, got {shapes}."
        )
    values, diagonal = jax.lax.stop_gradient((values, diagonal))
    return _factor(analysis, (np.asarray(signs) > 0).tobytes(), values, diagonal)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _factor(
    analysis: Analysis, positive: bytes, values: Vector, diagonal: Vector
) -> LDL:
    tables = tables_of(analysis)
    signs = np.where(np.frombuffer(positive, bool), 1, -1).astype(diagonal.dtype)
    sparse_part = functools.partial(_factor_sparse, tables, signs[tables.order])
    coefficients, *root = lanes_last(sparse_part)(values, diagonal)
    lu = _factor_root(*root) if analysis.root.any() else None
    return LDL(analysis, keep_lanes_last(coefficients), lu)


@functools.partial(jax.jit, static_argnums=0)
def is_definite(analysis: Analysis, values: Vector, diagonal: Vector) -> Flag:
    """Whether the matrix, given as for `factor`, is positive definite."""
    tables = tables_of(analysis)
    # No pivot compares as wrong with a sign of NaN, so none is replaced.
    signs = np.full(tables.n, np.nan, diagonal.dtype)
    sparse_part = lanes_last(functools.partial(_factor_sparse, tables, signs))
    coefficients, *root, _ = sparse_part(*jax.lax.stop_gradient((values, diagonal)))
    pivots = jnp.diagonal(lapack.cholesky(_symmetric(*root)))
    return jnp.all(coefficients[: tables.split] > 0) & jnp.all(pivots > 0)


def _factor_sparse(
    tables: Tables, signs: np.ndarray, values: Array, diagonal: Array
) -> tuple[Array, Array, Array, Array]:
    """The factor up to the root, and the root's triangle, diagonal and sizes."""
    n, split, lanes = tables.n, tables.split, lanes_of(values, diagonal)
    matrix = jnp.zeros((tables.length, *lanes), diagonal.dtype)
    matrix = matrix.at[:n].set(take(diagonal, tables.order))
    matrix = matrix.at[tables.assembly].add(values, **IN_BOUNDS)
    matrix = matrix.at[tables.sizes : tables.root].set(jnp.abs(matrix[:n]))
    expected = per_lane(signs, matrix)

    def level(number: Array, work: _Work) -> _Work:
        matrix, lower = work
        update = functools.partial(_updates, tables, lower)
        matrix = tables.updates.add(update, matrix, number)
        scale = functools.partial(_scaled, tables, expected, matrix)
        lower = tables.scalings.add(scale, lower, number)
        panel = functools.partial(_eliminate_tiles, tables, expected)
        work = tables.tiles.run(panel, (matrix, lower), number)
        return tables.pairs.run(_subtract_pairs, work, number)

    work = matrix, jnp.zeros_like(matrix[: tables.sizes])
    matrix, lower = jax.lax.fori_loop(np.int32(0), np.int32(tables.depth), level, work)
    return (
        lower,
        matrix[tables.root :].reshape(n - split, n - split, *lanes),
        matrix[split:n],
        matrix[tables.sizes + split : tables.root],
    )


def _updates(tables: Tables, lower: Array, items: Array, matrix: Array) -> Array:
    """K[i, k] -= K[i, j] L[k, j]; a size grows by the magnitude instead."""
    is_size = per_lane((items[0] >= tables.sizes) & (items[0] < tables.root), matrix)
    products = terms(items, matrix, lower)
    return jnp.where(is_size, total(map(jnp.abs, products)), -total(products))


def _scaled(
    tables: Tables, signs: Array, matrix: Array, items: Array, _: Array
) -> Array:
    """L[i, j] = K[i, j] / D[j], with D[j] on the diagonal."""
    slots, columns = items
    sizes = take(matrix, tables.sizes + columns)
    pivots = safe_pivots(take(matrix, columns), sizes, take(signs, columns))
    on_diagonal = per_lane(slots == columns, matrix)
    return jnp.where(on_diagonal, pivots, take(matrix, slots) / pivots)


def _eliminate_tiles(tables: Tables, signs: Array, step: Array, work: _Work) -> _Work:
    """Put U21 in the place of K21, and D and L into the factor."""
    matrix, lower = work
    slots, sizes = step[:, :PANEL], step[:, PANEL]
    nodes = sizes[:, :PANEL] - tables.sizes
    # A column of padding is all zero, and gets a positive pivot.
    signs = take(signs, jnp.maximum(nodes, 0))
    signs = jnp.where(per_lane(nodes < 0, signs), 1, signs)
    pivots, rows = eliminate(take(matrix, slots), take(matrix, sizes[:, :PANEL]), signs)
    scaled = rows / pivots[:, :, None]
    diagonal = per_lane(jnp.eye(*rows.shape[1:3], dtype=bool)[None], rows)
    columns = jnp.where(diagonal, pivots[:, :, None], scaled)
    growth = total(jnp.abs(rows * scaled)[:, k, PANEL:] for k in range(PANEL))

    def writable(slots: Array) -> Array:
        return jnp.where(slots == tables.zero, tables.spare, slots)

    matrix = matrix.at[writable(slots[:, :, PANEL:])].set(
        rows[:, :, PANEL:], **IN_BOUNDS
    )
    matrix = matrix.at[writable(sizes[:, PANEL:])].add(growth, **IN_BOUNDS)
    return matrix, lower.at[writable(slots)].set(columns, **IN_BOUNDS)


def _subtract_pairs(step: Array, work: _Work) -> _Work:
    """K22 -= U21 inv(D) U21', for one tile of rows against another."""
    matrix, lower = work
    pivots = take(lower, step[:, 0, :PANEL])[:, :, None]
    left, right, targets = jnp.split(step[:, 1:], [PANEL, 2 * PANEL], axis=1)
    scaled = take(matrix, left) / jnp.where(pivots == 0, 1, -pivots)
    change = jnp.einsum(
        "tki...,tkj...->tij...", scaled, take(matrix, right), precision="highest"
    )
    return matrix.at[targets].add(change, **IN_BOUNDS), lower


def _symmetric(triangle: Array, diagonal: Vector) -> Array:
    return triangle + triangle.T + jnp.diag(diagonal)


def _factor_root(triangle: Array, diagonal: Vector, sizes: Vector) -> LU:
    """LAPACK has no LDL' without pivoting, and with pivoting any sign will do."""
    identity = jnp.eye(diagonal.size, dtype=bool)
    lu = LU(_symmetric(triangle, diagonal))
    pivots = jnp.diagonal(lu.factors)
    pivots = safe_pivots(pivots, sizes, jnp.copysign(jnp.ones_like(pivots), pivots))
    return eqx.tree_at(
        lambda lu: lu.factors, lu, jnp.where(identity, pivots[None], lu.factors)
    )


@jax.jit
def _solve(factors: LDL, rhs: Vector) -> Vector:
    tables = tables_of(factors.analysis)
    n, split = tables.n, tables.split

    def forward(coefficients: Array, rhs: Array) -> tuple[Array, Array]:
        lanes = lanes_of(coefficients, rhs)
        # The last entry is a zero for the padding.
        x = jnp.zeros((n + 1, *lanes), rhs.dtype).at[:n].set(take(rhs, tables.order))
        x = sweep(tables.forward, coefficients, x)
        return x[:split] / coefficients[:split], x[split:n]

    def backward(coefficients: Array, head: Array, tail: Array) -> Array:
        x = jnp.concatenate([head, tail, jnp.zeros((1, *head.shape[1:]), head.dtype)])
        return take(sweep(tables.backward, coefficients, x), tables.places)

    head, tail = lanes_last(forward)(factors.coefficients, rhs)
    if factors.root is not None:
        tail = factors.root.solve(tail)
    return lanes_last(backward)(factors.coefficients, head, tail)

"""K = L D L' for a sparse quasi-definite K, which needs no pivoting in any order.

See Vanderbei, "Symmetric quasidefinite matrices". Single columns go first, then the stages
of dense blocks, and the root last. Every loop has a fixed number of steps.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arrays import Flag, Vector
from ..._backend import lapack
from ..._backend.staging import staged
from ..dense import LU, Matrix
from .analysis import Analysis, analyse
from .blocks import Blocks, safe_cholesky
from .columns import Columns, safe_pivots
from .costs import Costs, with_costs
from .layout import (
    NOWHERE,
    add_at,
    keep_lanes_last,
    lanes_last,
    lanes_of,
    over_lanes,
    take,
)
from .pattern import Indices, Pattern
from .store import Store


class _Tables(NamedTuple):
    """Everything about a factorisation that depends on the pattern and the signs alone."""

    store: Store
    assembly: Indices
    """The slot of each entry of the pattern."""
    columns: Columns | None
    stages: list[Blocks]


@functools.lru_cache(maxsize=4)
def _tables(analysis: Analysis, positive: bytes) -> _Tables:
    """Few are kept: they are large, and only tracing needs them."""
    store, pattern = Store(analysis), analysis.pattern
    signs = np.where(np.frombuffer(positive, bool), 1, -1)[store.order]
    ends = store.places[pattern.rows], store.places[pattern.columns]
    return _Tables(
        store,
        store.slots(np.maximum(*ends), np.minimum(*ends), NOWHERE),
        Columns(analysis, store, signs) if store.single else None,
        [Blocks(stage, store, signs) for stage in analysis.stages],
    )


class LDL(eqx.Module):
    """The factors of a sparse symmetric matrix. They have no derivative."""

    analysis: Analysis = eqx.field(static=True)
    positive: bytes = eqx.field(static=True)
    columns: tuple[Array, ...]
    stages: list
    root: LU | Matrix | None
    definite: Flag
    """If every sign is positive: whether the matrix is positive definite."""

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
    expected = analysis.pattern.rows.shape, *[analysis.single.shape] * 2
    if shapes != expected:
        raise ValueError(
            f"`values`, `diagonal` and `signs` must have shapes {expected}, got {shapes}."
        )
    values, diagonal = jax.lax.stop_gradient((values, diagonal))
    return _factor(analysis, (np.asarray(signs) > 0).tobytes(), values, diagonal)


def solve_definite(
    pattern: Pattern, values: Vector, diagonal: Vector, rhs: Vector
) -> tuple[Vector, Flag]:
    """`inv(K) rhs`, and whether K is positive definite. Neither has a derivative."""

    def solve(values: Vector, diagonal: Vector, rhs: Vector) -> tuple[Vector, Flag]:
        def on_platform(costs: Costs) -> tuple[Vector, Flag]:
            ldl = factor(analyse(pattern, costs), values, diagonal, np.ones(rhs.size))
            return ldl.solve(rhs), ldl.definite

        return with_costs(on_platform)

    like: Any = rhs, jax.ShapeDtypeStruct((), bool)
    return staged(
        solve, like, *jax.lax.stop_gradient((values, diagonal, rhs)), dtype=None
    )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _factor(
    analysis: Analysis, positive: bytes, values: Vector, diagonal: Vector
) -> LDL:
    tables = _tables(analysis, positive)
    eliminate = lanes_last(functools.partial(_eliminate, tables))
    columns, stages, definite, (triangle, diagonal, sizes) = eliminate(values, diagonal)
    root, matrix = None, triangle + triangle.T + jnp.diag(diagonal)
    if diagonal.size and all(positive):
        root, flag = safe_cholesky(matrix, sizes)
        definite &= flag
    elif diagonal.size:
        root = _pivoted(matrix, sizes)
    if stages:
        # No solve may begin beside the root's factorisation: see `_backend/lapack.py`.
        stages, root = jax.lax.optimization_barrier((stages, root))
    columns = jax.tree.map(keep_lanes_last, columns)
    return LDL(analysis, positive, columns, stages, root, definite)


def _eliminate(tables: _Tables, values: Array, diagonal: Array) -> tuple:
    """The factors up to the root, and the root's triangle, diagonal and sizes."""
    store, lanes = tables.store, lanes_of(values.ndim - 1, values, diagonal)
    n, split = store.n, store.split
    matrix = jnp.zeros((store.length, *lanes), diagonal.dtype)
    matrix = add_at(
        matrix.at[:n].set(take(diagonal, store.order)), tables.assembly, values
    )
    matrix = matrix.at[store.sizes : store.reciprocals].set(jnp.abs(matrix[:n]))
    columns, stages = (), []
    if tables.columns is not None:
        matrix, columns = tables.columns.eliminate(matrix)
    definite = jnp.all(matrix[: store.single] > 0, axis=0)
    for stage in tables.stages:
        matrix, (factors, flags) = stage.eliminate(matrix)
        stages.append(factors)
        definite &= jnp.all(flags, axis=(0, 1))
    triangle = matrix[store.root :].reshape(n - split, n - split, *lanes)
    sizes = matrix[store.sizes + split : store.reciprocals]
    return columns, stages, definite, (triangle, matrix[split:n], sizes)


def _pivoted(matrix: Matrix, sizes: Vector) -> LU:
    """With pivoting, any sign will do."""
    lu = LU(matrix)
    pivots = jnp.diagonal(lu.factors)
    pivots = safe_pivots(pivots, sizes, jnp.copysign(jnp.ones_like(pivots), pivots))
    factors = jnp.where(jnp.eye(sizes.size, dtype=bool), pivots[None], lu.factors)
    return eqx.tree_at(lambda lu: lu.factors, lu, factors)


@jax.jit
def _solve(ldl: LDL, rhs: Vector) -> Vector:
    store, _, columns, stages = _tables(ldl.analysis, ldl.positive)
    n, split = store.n, store.split

    def substitute(single: tuple, blocks: list, root: LU | Matrix, rhs: Array) -> Array:
        lanes = lanes_of(rhs.ndim - 1, single, blocks, root, rhs)
        # The last entry is a zero for the padding.
        x = jnp.zeros((n + 1, *lanes), rhs.dtype).at[:n].set(take(rhs, store.order))
        x, parts = x if columns is None else columns.forward(single, x), []
        for stage, factors in zip(stages, blocks, strict=True):
            x, z = stage.forward(factors, x)
            parts.append((stage, factors, z))
        if root is not None:
            x = x.at[split:n].set(over_lanes(_solve_root, len(lanes), root, x[split:n]))
        for stage, factors, z in reversed(parts):
            x = stage.backward(factors, z, x)
        return take(x if columns is None else columns.backward(single, x), store.places)

    return lanes_last(substitute)(ldl.columns, ldl.stages, ldl.root, rhs)


def _solve_root(root: LU | Matrix, rhs: Vector) -> Vector:
    return root.solve(rhs) if isinstance(root, LU) else lapack.cho_solve(root, rhs)

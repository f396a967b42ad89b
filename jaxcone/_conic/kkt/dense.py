"""Dense factorisations of the KKT system: whole, reduced, and on a null space."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from ..._arrays import Flag, LinearMap, Scalar, Vector, divide
from ..._backend import lapack
from ..._cones.rows import Rows
from ..._cones.scaling import Scaling
from ..._linalg.dense import LU, Matrix
from ..._linalg.tolerances import epsilon, rounding
from ..form import Form
from .interface import SHIFT_WITHOUT_PIVOTING, AbstractKKT, Factors

_PIVOTED_SHIFT = 0.72
"""As a power of eps: pivoting needs only a shift that stands clear of rounding errors."""
_BARRIER_SHIFT = 1.2
"""As a power of eps: the barrier's own curvature falls to about eps, and must not drown."""
_INDEPENDENT = 0.4
"""As a power of eps: the least ratio of pivots at which equalities count as independent."""


class _AbstractDense(AbstractKKT):
    def proximal(self, form: Form) -> LinearMap:
        P, A = form.matrices()
        inverse = lapack.cho_solve(
            lapack.cholesky(P + A.T @ A), jnp.eye(len(P), dtype=P.dtype)
        )
        return lambda rhs: inverse @ rhs


class WholeKKT(_AbstractDense):
    """LU of all rows, which allows the least shift. It needs a W of norm about 1."""

    def factor(self, form: Form, scaling: Scaling) -> Factors:
        P, A = form.matrices()
        (m, n), shift = A.shape, epsilon(A.dtype) ** _PIVOTED_SHIFT

        def corner(u: Vector) -> Vector:
            return scaling.corner(u) + shift * scaling.scale(scaling.transposed(u))

        G = jax.vmap(scaling.scale)(A.T)
        C = jax.vmap(corner)(jnp.eye(m, dtype=A.dtype))
        # Padding and adding compiles to one pass, where each concatenation takes its own.
        matrix = jnp.pad(_add_diagonal(P, shift), (0, m)) - jnp.pad(C, (n, 0))
        matrix += jnp.pad(G, ((0, m), (n, 0))) + jnp.pad(G.T, ((n, 0), (0, m)))
        # The matrix is symmetric, and LAPACK reads by columns.
        return Factors(form, scaling, Partial(LU.solve, LU(matrix.T)), shift, memory=0)


class ReducedKKT(_AbstractDense):
    """The cone rows are eliminated, and the equalities stay: no weight can replace them."""

    def factor(self, form: Form, scaling: Scaling) -> Factors:
        P, A = form.matrices()
        eps, equal = epsilon(A.dtype), Rows(form.cone).equal
        shift = eps**SHIFT_WITHOUT_PIVOTING

        def weigh(column: Vector) -> Vector:
            return _take(scaling.eliminate(scaling.scale(column), shift), ~equal)

        G = jax.vmap(weigh)(A.T)
        least = shift if scaling.singular else eps**_BARRIER_SHIFT
        inverse = self._inverse(
            form, _add_diagonal(P, least), G, _take(A, equal), least
        )
        solve = Partial(_solve_reduced, _Reduction(form, scaling, G, shift), inverse)
        return Factors(form, scaling, solve, shift, memory=min(max(len(P) // 8, 3), 12))

    def _inverse(
        self, form: Form, P: Matrix, G: Matrix, E: Matrix, shift: float
    ) -> LinearMap:
        """That of `[[P + G G', E'], [E, -shift I]]`."""
        return _saddle_inverse(P + G @ G.T, E, shift)


class _Reduction(eqx.Module):
    form: Form
    scaling: Scaling
    G: Matrix
    """The weighted cone rows, transposed."""
    shift: float = eqx.field(static=True)


def _solve_reduced(reduction: _Reduction, inverse: LinearMap, rhs: Vector) -> Vector:
    G, equal = reduction.G, Rows(reduction.form.cone).equal
    top, bottom = jnp.split(rhs, [len(G)])
    conic = _take(reduction.scaling.eliminate(bottom, reduction.shift), ~equal)
    step = inverse(jnp.append(top + G @ conic, _take(bottom, equal)))
    dx, multipliers = jnp.split(step, [len(G)])
    order = np.argsort(np.argsort(~equal, kind="stable"))
    u = _take(jnp.append(multipliers, dx @ G - conic), order)
    return jnp.append(
        dx, jnp.where(equal, u, reduction.scaling.eliminate(u, reduction.shift))
    )


def _saddle_inverse(H: Matrix, E: Matrix, shift: float) -> LinearMap:
    """The weights in H span many orders, so it is balanced and shifted by its rounding."""
    columns = jax.lax.rsqrt(jnp.diagonal(H) + jnp.minimum(jnp.sum(E * E, axis=0), 1))
    rows = divide(1, jnp.max(jnp.abs(E) * columns[None, :], axis=1), 1)
    scales, noise = jnp.append(columns, rows), rounding(H.dtype)
    n, p = columns.size, rows.size
    matrix = (
        jnp.pad(H, (0, p))
        + jnp.pad(E, ((n, 0), (0, p)))
        + jnp.pad(E.T, ((0, p), (n, 0)))
    )
    shifts = jnp.append(jnp.full_like(columns, noise), -shift * rows**2 - noise)
    lu = LU(_add_diagonal(scales[:, None] * matrix * scales[None, :], shifts).T)
    return Partial(_solve_balanced, scales, lu)


def _solve_balanced(scales: Vector, lu: LU, rhs: Vector) -> Vector:
    return scales * lu.solve(scales * rhs)


class NullSpaceKKT(ReducedKKT):
    """With the equalities `E' = [U N] [R; 0]`, a step has order n - p instead of n + p.

    The bases are found once, in fixed units. Dependent equalities have no such R, and
    then the reduced system is factored instead.
    """

    columns: Vector
    span: Matrix
    """U', whose rows span those of E."""
    null: Matrix
    """N'."""
    triangle: Matrix
    independent: Flag

    def __init__(self, form: Form):
        assert form.columns is not None
        equal = Rows(form.cone).equal
        E = _take(form.matrices()[1], equal)
        basis, triangle = lapack.qr(E.T, mode="complete")
        self.columns, self.span, self.null = (
            form.columns,
            basis.T[: len(E)],
            basis.T[len(E) :],
        )
        pivots = jnp.abs(jnp.diagonal(triangle))
        self.independent = (
            pivots.min() > epsilon(E.dtype) ** _INDEPENDENT * pivots.max()
        )
        assert form.rows is not None
        self.triangle = triangle[: len(E)] / _take(form.rows, equal)[None, :]

    def _inverse(
        self, form: Form, P: Matrix, G: Matrix, E: Matrix, shift: float
    ) -> LinearMap:
        assert form.columns is not None and form.rows is not None
        ratios = (self.columns / form.columns)[None, :]
        span, null = ratios * self.span, ratios * self.null
        triangle = self.triangle * _take(form.rows, Rows(form.cone).equal)[None, :]

        def on_null_space() -> LinearMap:
            weighted = null @ G
            curvature = jnp.diagonal(P)[None] * null if form.P is None else null @ P
            H = curvature @ null.T + weighted @ weighted.T
            inverse = _saddle_inverse(H, H[:0], shift)
            return Partial(_solve_on_null_space, P, G, span, null, triangle, inverse)

        def reduced() -> LinearMap:
            return _saddle_inverse(P + G @ G.T, E, shift)

        return Partial(
            _solve_either,
            self.independent,
            *_either(self.independent, on_null_space, reduced),
        )


def _solve_on_null_space(
    P: Matrix,
    G: Matrix,
    span: Matrix,
    null: Matrix,
    triangle: Matrix,
    inverse: LinearMap,
    rhs: Vector,
) -> Vector:
    top, bottom = jnp.split(rhs, [len(P)])

    def left(dx: Vector) -> Vector:
        return top - P @ dx - G @ (dx @ G)

    dx = lapack.solve_triangular(triangle, bottom, trans=1) @ span
    dx += inverse(null @ left(dx)) @ null
    return jnp.append(dx, lapack.solve_triangular(triangle, span @ left(dx)))


def _either(flag: Flag, first: Callable, second: Callable) -> tuple:
    """The result of one function, and zeros in place of the other's."""
    blanks = jax.tree.map(
        jnp.zeros_like, (jax.eval_shape(first), jax.eval_shape(second))
    )
    return jax.lax.cond(
        flag, lambda: (first(), blanks[1]), lambda: (blanks[0], second())
    )


def _solve_either(
    flag: Flag, first: LinearMap, second: LinearMap, rhs: Vector
) -> Vector:
    return jax.lax.cond(flag, lambda: first(rhs), lambda: second(rhs))


def _take(array: Array, rows: np.ndarray) -> Array:
    """`array[rows]` for a mask or for indices, as a slice where that will do."""
    rows = np.flatnonzero(rows) if rows.dtype == bool else rows
    first = int(rows[0]) if rows.size else 0
    if np.array_equal(rows, first + np.arange(rows.size)):
        return array[first : first + rows.size]
    return array[rows]


def _add_diagonal(matrix: Matrix, diagonal: Vector | Scalar | float) -> Matrix:
    diagonal = jnp.broadcast_to(jnp.asarray(diagonal, matrix.dtype), matrix.shape)
    return matrix + jnp.where(jnp.eye(len(matrix), dtype=bool), diagonal, 0)

"""Dense factorisations of the KKT system: reduced, and on a null space."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from ..._arrays import Flag, LinearMap, Scalar, Vector
from ..._backend import lapack
from ..._cones.base import AbstractCone
from ..._cones.rows import Rows
from ..._cones.scaling import Scaling, dual_shift
from ..._linalg.dense import LU, Matrix
from ..._linalg.tolerances import epsilon, rounding
from ..form import Form
from .interface import AbstractKKT, Factors

_PIVOTED_SHIFT = 0.72
"""As a power of eps: pivoting needs only a shift that stands clear of rounding errors."""
_BARRIER_SHIFT = 1.2
"""As a power of eps: the barrier's own curvature falls to about eps, and must not drown."""
_INDEPENDENT = 0.4
"""As a power of eps: the least ratio of pivots at which equalities count as independent."""


class ReducedKKT(AbstractKKT):
    """The cone rows are eliminated, and the equalities stay: no weight can replace them.

    Pivoting allows far smaller shifts than `dual_shift`. They must still hide what the
    rounding of the data leaves inconsistent, as between redundant equalities.
    """

    precision: np.dtype = eqx.field(static=True)
    """That of the data."""

    def factor(self, form: Form, scaling: Scaling) -> Factors:
        (P, A), equal = form.matrices(), Rows(form.cone).equal
        G, data = (
            _take(jax.vmap(scaling.scale, 1, 1)(A), ~equal).T,
            epsilon(self.precision),
        )
        least = epsilon(A.dtype) ** _PIVOTED_SHIFT * scaling.newton.astype(A.dtype)
        P = _add_diagonal(P, least + data**_BARRIER_SHIFT + form.proximal_term())
        inverse = self._inverse(form, P, G, _take(A, equal), least + data)
        return Factors(form, scaling, Partial(_solve_reduced, form.cone, G, inverse))

    def proximal(self, form: Form) -> LinearMap:
        P, A = form.matrices()
        lower = lapack.cholesky(P + A.T @ A, symmetrize_input=False)
        inverse = lapack.cho_solve(lower, jnp.eye(len(P), dtype=P.dtype))
        return lambda rhs: inverse @ rhs

    def _inverse(
        self, form: Form, P: Matrix, G: Matrix, E: Matrix, shift: Scalar
    ) -> LinearMap:
        """That of `[[P + G G', E'], [E, -shift I]]`."""
        return _saddle_inverse(P + G @ G.T, E, shift)


def _solve_reduced(
    cone: AbstractCone, G: Matrix, inverse: LinearMap, rhs: Vector
) -> Vector:
    """G is the transpose of the cone rows of `W A`. On equalities, W is a constant."""
    equal, root = Rows(cone).equal, dual_shift(rhs.dtype) ** 0.5
    top, bottom = jnp.split(rhs, [len(G)])
    conic = _take(bottom, ~equal)
    step = inverse(jnp.append(top + G @ conic, root * _take(bottom, equal)))
    dx, multipliers = jnp.split(step, [len(G)])
    order = np.argsort(np.argsort(np.pad(~equal, (len(G), 0)), kind="stable"))
    return _take(jnp.concatenate([dx, root * multipliers, dx @ G - conic]), order)


def _saddle_inverse(H: Matrix, E: Matrix, shift: Scalar) -> LinearMap:
    """The weights in H span many orders, so it is balanced and shifted by its rounding."""
    (p, n), noise = E.shape, rounding(H.dtype)
    diagonal = _diagonal(H)
    if not p:
        scales, matrix, shifts = jax.lax.rsqrt(diagonal), H, noise
    else:
        columns = jax.lax.rsqrt(diagonal + jnp.minimum(jnp.sum(E * E, axis=0), 1))
        peaks = jnp.max(jnp.abs(E) * columns[None, :], axis=1)
        rows = jnp.where(peaks > 0, 1 / peaks, 1)
        scales = jnp.append(columns, rows)
        matrix = jnp.block([[H, E.T], [E, jnp.zeros((p, p), H.dtype)]])
        shifts = jnp.append(jnp.full(n, noise, H.dtype), -shift * rows**2 - noise)
    # The matrix is symmetric, and LAPACK reads by columns.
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

    def __init__(self, form: Form, precision: np.dtype):
        assert form.columns is not None
        self.precision = precision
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
        self, form: Form, P: Matrix, G: Matrix, E: Matrix, shift: Scalar
    ) -> LinearMap:
        assert form.columns is not None and form.rows is not None
        ratios = (self.columns / form.columns)[None, :]
        span, null = ratios * self.span, ratios * self.null
        triangle = self.triangle * _take(form.rows, Rows(form.cone).equal)[None, :]

        def on_null_space() -> LinearMap:
            weighted = null @ G
            curvature = _diagonal(P)[None] * null if form.P is None else null @ P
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


def _diagonal(matrix: Matrix) -> Vector:
    return jnp.ravel(matrix)[:: len(matrix) + 1]


def _add_diagonal(matrix: Matrix, diagonal: Vector | Scalar | float) -> Matrix:
    rows, columns = (jax.lax.broadcasted_iota("int32", matrix.shape, k) for k in (0, 1))
    diagonal = jnp.broadcast_to(jnp.asarray(diagonal, matrix.dtype), matrix.shape)
    return jnp.where(rows == columns, matrix + diagonal, matrix)

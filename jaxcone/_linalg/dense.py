"""Dense linear solves that never raise: a singular lane only spoils itself."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._arrays import Flag, Scalar, Vector, divide, matmul
from .._backend import lapack
from .._backend.lanes import when

Matrix = Float[Array, "rows columns"]


class AbstractInverse(eqx.Module):
    """A linear system, prepared once for solves with it and with its transpose."""

    @abc.abstractmethod
    def solve(self, rhs: PyTree) -> PyTree:
        """The solution of `J u = rhs`."""

    @abc.abstractmethod
    def solve_transposed(self, rhs: PyTree) -> PyTree:
        """The solution of `J' u = rhs`."""


class LU(AbstractInverse):
    """Gaussian elimination with row pivoting. A singular matrix gives inf or NaN."""

    factors: Matrix
    order: Int[Array, " rows"]

    def __init__(self, matrix: Matrix):
        self.factors, pivots = lapack.lu_factor(matrix)
        self.order = _permutation(pivots)

    def solve(self, rhs: Vector) -> Vector:
        rhs = rhs.at[self.order].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
        rhs = lapack.solve_triangular(self.factors, rhs, lower=True, unit_diagonal=True)
        return lapack.solve_triangular(self.factors, rhs)

    def solve_transposed(self, rhs: Vector) -> Vector:
        rhs = lapack.solve_triangular(self.factors, rhs, trans=1)
        rhs = lapack.solve_triangular(
            self.factors, rhs, trans=1, lower=True, unit_diagonal=True
        )
        return jnp.zeros_like(rhs).at[self.order].set(rhs, unique_indices=True)


def _permutation(pivots: Int[Array, " rows"]) -> Int[Array, " rows"]:
    """The order of the rows after each row i in turn is exchanged with `pivots[i]`."""
    if jax.default_backend() != "cpu":
        return jax.lax.linalg.lu_pivots_to_permutation(pivots, pivots.size)

    # On a CPU, JAX's own loop takes ten kernels for each row, and this takes one.
    def undo(order: Array, swap: tuple[Array, Array]) -> tuple[Array, None]:
        i, j = swap
        return jnp.where(order == i, j, jnp.where(order == j, i, order)), None

    rows = jnp.arange(pivots.size, dtype=pivots.dtype)
    return jax.lax.scan(undo, rows, (rows, pivots), reverse=True)[0]


class PseudoInverse(AbstractInverse):
    """LU where the matrix is regular; else the least-squares solution of least norm.

    The rows are scaled to unit size first. The SVD runs only if some lane needs it.
    """

    rows: Vector
    lu: LU
    singular: Flag
    pseudo_inverse: Matrix

    def __init__(self, matrix: Matrix):
        cutoff = float(jnp.finfo(matrix.dtype).eps) ** 0.75
        sizes = jnp.max(jnp.abs(matrix), axis=1)
        # A row of rounding errors must stay small.
        self.rows = divide(1, jnp.maximum(sizes, cutoff**0.5 * jnp.max(sizes)), 1)
        matrix = self.rows[:, None] * matrix
        self.lu = LU(matrix)
        pivots = jnp.abs(jnp.diagonal(self.lu.factors))
        finite = jnp.all(jnp.isfinite(matrix))
        self.singular = finite & ~(jnp.min(pivots) > cutoff * jnp.max(pivots))
        self.pseudo_inverse = when(
            self.singular,
            lambda matrix: lapack.pinv(matrix, rtol=matrix.dtype.type(cutoff)),
            jnp.where(finite, matrix, 0),
        )

    def solve(self, rhs: Vector) -> Vector:
        rhs = self.rows * rhs
        return jnp.where(
            self.singular, matmul(self.pseudo_inverse, rhs), self.lu.solve(rhs)
        )

    def solve_transposed(self, rhs: Vector) -> Vector:
        regular = self.lu.solve_transposed(rhs)
        return self.rows * jnp.where(
            self.singular, matmul(rhs, self.pseudo_inverse), regular
        )


def damped_least_squares(matrix: Matrix, rhs: Vector, damping: Scalar) -> Vector:
    """The u that minimises `norm(matrix @ u - rhs)^2 + damping norm(u)^2`, by QR."""
    columns = matrix.shape[1]
    shift = jnp.sqrt(damping) * jnp.eye(columns, columns + 1, dtype=matrix.dtype)
    stacked = jnp.concatenate([jnp.column_stack([matrix, rhs]), shift])
    # The last column of R is Q' rhs, so Q is never formed.
    triangle = lapack.qr(stacked, mode="r")[:columns]
    return lapack.solve_triangular(triangle[:, :-1], triangle[:, -1])

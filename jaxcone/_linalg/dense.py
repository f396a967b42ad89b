"""Dense linear solves that never raise: a singular lane only spoils itself."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PyTree

from .._arrays import Flag, LinearMap, Scalar, Vector, largest, matmul, power_of_two
from .._backend import lapack
from .._backend.lanes import when
from .ruiz import ruiz
from .tolerances import epsilon

Matrix = Float[Array, "rows columns"]

_LARGEST_CORRECTION = 0.02
"""A solve that refinement changes by more than this share has failed."""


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
        self.order = lapack.permutation(pivots)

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


class PseudoInverse(AbstractInverse):
    """LU where the matrix is regular; else the least-squares solution of least norm.

    Rows and columns are equilibrated first, and both norms are those of the scaled
    system. A regular solve is refined once. If that shows it to be inaccurate, a nearly
    singular matrix counts as singular, and any other gives NaN. The SVD runs only if the
    matrix of some lane may be singular.
    """

    rows: Vector
    columns: Vector
    scaled: Matrix
    lu: LU
    suspect: Flag
    singular: Flag
    pseudo_inverse: Matrix

    def __init__(self, matrix: Matrix):
        self.rows, self.columns = _equilibrate(jnp.abs(matrix))
        self.scaled = scaled = self.rows[:, None] * matrix * self.columns[None]
        self.lu = LU(scaled)
        finite = jnp.all(jnp.isfinite(scaled))
        self.suspect = suspect = finite & _may_be_singular(scaled, self.lu)
        self.singular, self.pseudo_inverse = when(
            suspect, _pseudo_inverse, (suspect, jnp.where(finite, scaled, 0))
        )

    def solve(self, rhs: Vector) -> Vector:
        rhs = self.rows * rhs
        regular = _refined(self.lu.solve, lambda u: matmul(self.scaled, u), rhs)
        least = matmul(self.pseudo_inverse, rhs)
        return self.columns * self._better(least, regular)

    def solve_transposed(self, rhs: Vector) -> Vector:
        rhs = self.columns * rhs
        regular = _refined(
            self.lu.solve_transposed, lambda u: matmul(u, self.scaled), rhs
        )
        least = matmul(rhs, self.pseudo_inverse)
        return self.rows * self._better(least, regular)

    def _better(self, least: Vector, regular: Vector) -> Vector:
        failed = self.suspect & jnp.isnan(regular)
        return jnp.where(self.singular | failed, least, regular)


def _pseudo_inverse(suspect: tuple[Flag, Matrix]) -> tuple[Flag, Matrix]:
    """Whether rounding alone can make A singular, and its pseudo-inverse.

    If it cannot, elimination is the more accurate. A product with any explicit inverse
    leaves a residual that grows with the condition number.
    """
    matrix = suspect[1]
    singular = ~jnp.isfinite(verified_inverse(matrix)[1])
    cutoff = matrix.dtype.type(_rank_cutoff(matrix.dtype))
    return singular, lapack.pinv(matrix, rtol=cutoff)


def _entry_error(dtype: DTypeLike) -> float:
    """The relative error that the entries of a Jacobian at a computed root may have."""
    return epsilon(dtype) ** 0.75


def _rank_cutoff(dtype: DTypeLike) -> float:
    """A relative singular value below this is rounding error: 8e-15, or 6e-7 in float32.

    Keeping a false one adds a null vector to the solution of a consistent system, which
    does no harm. Dropping a true one, as those of `I + 1e12 u u'` are, makes it wrong.
    """
    return epsilon(dtype) ** 0.9


def _equilibrate(entries: Matrix) -> tuple[Vector, Vector]:
    """Factors for rows and columns. The rows go first, so their units do not matter."""

    def sizes(rows: Vector, columns: Vector) -> tuple[Vector, Vector]:
        scaled = rows[:, None] * entries * columns[None]
        return jnp.max(scaled, axis=1), jnp.max(scaled, axis=0)

    rows = 1 / power_of_two(jnp.max(entries, axis=1))
    return ruiz(sizes, rows, jnp.ones_like(rows))


def _may_be_singular(matrix: Matrix, lu: LU) -> Flag:
    """Whether errors in the entries can make an equilibrated matrix A singular.

    A small pivot does not prove it: `[[w I, J'], [J, 0]]` is equilibrated and regular
    for every small w. Errors up to E entry by entry can do so only if the spectral
    radius of `abs(inverse(A)) E` reaches 1 (Bauer), which the power method estimates.
    """
    dtype = matrix.dtype
    factors = jnp.abs(lu.factors)
    noise = jnp.where(matrix == 0, 0, dtype.type(epsilon(dtype)))

    def errors(vector: Vector) -> Vector:
        """E is a multiple of `abs(L) abs(U)`, which covers A and the elimination."""
        upper = matmul(jnp.triu(factors), vector)
        both = upper + matmul(jnp.tril(factors, -1), upper)
        both = both.at[lu.order].set(both, unique_indices=True)
        return _entry_error(dtype) * both + matmul(noise, vector)

    # Irregular weights, so that no null vector is orthogonal to them.
    weights = jnp.asarray(np.cos(np.arange(len(matrix)) ** 2.0), dtype)

    def power_step(vector: Vector, _: None) -> tuple[Vector, Scalar]:
        image = jnp.abs(lu.solve(weights * errors(vector)))
        return image / largest(image), largest(image)

    growth = jax.lax.scan(power_step, jnp.ones_like(weights), length=3)[1]
    # The weights cancel in part, so the estimate is low; and a zero pivot gives NaN.
    return ~(jnp.sqrt(growth[1] * growth[2]) < 0.1)


def _refined(solve: LinearMap, apply: LinearMap, rhs: Vector) -> Vector:
    """A solve and one step of refinement, whose size estimates the forward error.

    The result is NaN if that step is large.
    """

    def correct(solution: Vector, _: None) -> tuple[Vector, Scalar]:
        correction = solve(rhs - apply(solution))
        return solution + correction, largest(correction)

    solution, (size, error) = jax.lax.scan(correct, jnp.zeros_like(rhs), length=2)
    return jnp.where(error <= _LARGEST_CORRECTION * size, solution, jnp.nan)


def verified_inverse(matrix: Matrix) -> tuple[Matrix, Scalar]:
    """An inverse R of A, and a condition number that is infinite unless A is regular.

    If the spectral radius of `abs(I - R A) + eps abs(R) abs(A) / 2` is below 1, then no
    matrix that rounds to A is singular. That radius over eps is the condition number,
    which no scaling of rows or columns changes.
    """
    eps, identity = epsilon(matrix.dtype), jnp.eye(len(matrix), dtype=matrix.dtype)
    inverse = jax.vmap(LU(matrix).solve, out_axes=1)(identity)
    defect = jnp.abs(identity - matmul(inverse, matrix)) / eps

    def power_step(vector: Vector, _: None) -> tuple[Vector, Scalar]:
        image = matmul(jnp.abs(inverse), matmul(jnp.abs(matrix), vector)) / 2
        image += matmul(defect, vector)
        return image / largest(image), largest(image)

    growth = jax.lax.scan(power_step, jnp.ones_like(matrix[0]), length=3)[1]
    condition = jnp.sqrt(growth[1] * growth[2])
    # The power method only estimates the radius, hence the margin.
    return inverse, jnp.where(condition * eps < 0.5, condition, jnp.inf)


def damped_least_squares(matrix: Matrix, rhs: Vector, damping: Scalar) -> Vector:
    """The u that minimises `norm(matrix @ u - rhs)^2 + damping norm(u)^2`, by QR."""
    columns = matrix.shape[1]
    shift = jnp.sqrt(damping) * jnp.eye(columns, columns + 1, dtype=matrix.dtype)
    stacked = jnp.concatenate([jnp.column_stack([matrix, rhs]), shift])
    # The last column of R is Q' rhs, so Q is never formed.
    triangle = lapack.qr(stacked, mode="r")[:columns]
    return lapack.solve_triangular(triangle[:, :-1], triangle[:, -1])

"""Iterative solves of the Newton systems of an eigenproblem, scaled by rows."""

import equinox as eqx
import jax.numpy as jnp
from jax.experimental import sparse

from .._arrays import LinearMap, Scalar, Vector
from .._backend.lanes import when
from .._linalg.krylov import KrylovInverse, stabilised_solve
from .._problem.matrices import Linear, is_dense
from .._problem.sizes import noise


class Rows(eqx.Module):
    """The diagonal of a matrix, and the norm of the rest of each row."""

    diagonal: Vector
    rest: Vector


def rows_of(matrix: Linear | None, size: Scalar, n: int) -> Rows | None:
    """Those of `matrix / size`; None for an operator, whose entries are hidden."""
    blank = jnp.zeros(n, size.dtype)
    if matrix is None:
        return Rows(blank + 1 / size, blank)
    if isinstance(matrix, sparse.BCOO):
        (row, column), entries = matrix.indices.T, matrix.data / size
        on = row == column
        diagonal = blank.at[row].add(jnp.where(on, entries, 0), mode="drop")
        squares = blank.at[row].add(jnp.where(on, 0, entries**2), mode="drop")
        return Rows(diagonal, jnp.sqrt(squares))
    if is_dense(matrix):
        entries = jnp.asarray(matrix) / size
        diagonal = jnp.diagonal(entries)
        return Rows(diagonal, jnp.linalg.norm(entries - jnp.diag(diagonal), axis=1))
    return None


def row_scales(
    A: Rows | None,
    B: Rows | None,
    x: Vector,
    jacobian: LinearMap,
    value: Scalar,
    damping: Scalar | float,
    stiffness: Scalar | float,
) -> Vector:
    """Signed row norms of `(A - lambda B + damping I) V + stiffness (I - V)`, roughly."""
    if A is None or B is None:
        return jnp.ones_like(x)
    # One product with random signs estimates the diagonal of V.
    signs = jnp.sign(noise(0, x))
    share = jnp.clip(signs * jacobian(signs), 0, 1)
    diagonal = share * (A.diagonal - value * B.diagonal + damping) + stiffness * (
        1 - share
    )
    # The constraint on the length of x adds a term of rank one.
    rest = share * (A.rest + jnp.abs(value) * B.rest) + stiffness * jnp.abs(x)
    size = jnp.hypot(diagonal, rest) + stiffness * float(jnp.finfo(x.dtype).eps) ** 0.5
    return jnp.where(diagonal < -rest, -size, size)


class StabilisedInverse(KrylovInverse):
    """BiCGStab for the implicit rule, and GMRES only where that breaks down."""

    def _solve(
        self, apply: LinearMap, preconditioner: LinearMap | None, rhs: Vector
    ) -> Vector:
        rtol = float(jnp.finfo(rhs.dtype).eps) ** 0.7
        # From zero it breaks down at once on the right side of an eigenvalue's gradient.
        guess = noise(1, rhs) / (3 * rhs.size) ** 0.5
        guess = jnp.where(jnp.any(rhs != 0), guess, 0)
        u, error = stabilised_solve(apply, rhs, rtol, preconditioner, 10_000, guess)
        failed, fallback = ~(error <= rtol**0.7), super()._solve
        return when(
            failed,
            lambda rhs: fallback(apply, preconditioner, rhs),
            jnp.where(failed, rhs, u),
        )

"""Iterative solves of the Newton systems of an eigenproblem, scaled by rows."""

from typing import NamedTuple

import jax.numpy as jnp

from .._arrays import LinearMap, Scalar, Vector
from .._backend.lanes import when
from .._linalg.krylov import KrylovInverse, stabilised_solve
from .._linalg.tolerances import epsilon, half_precision
from .._problem.sizes import noise
from .scaling import Balanced


class SplitRows(NamedTuple):
    """The diagonal of a matrix, and the norm of the rest of each row."""

    diagonal: Vector
    rest: Vector


def split_rows(balanced: Balanced) -> list[SplitRows] | None:
    """Those of A, B and C; None if one is an operator, whose entries are hidden."""
    parts = []
    for M in balanced.coefficients:
        if (diagonal := M.diagonal()) is None:
            return None
        rest = jnp.sqrt(jnp.maximum(M.row_sizes**2 - diagonal**2, 0))
        parts.append(SplitRows(diagonal, rest))
    if balanced.B is None:
        ones = jnp.ones_like(balanced.weights)
        parts.append(SplitRows(ones, 0 * ones))
    return parts


def row_scales(
    parts: list[SplitRows] | None,
    x: Vector,
    jacobian: LinearMap,
    value: Scalar,
    damping: Scalar | float,
    penalty: Scalar,
) -> Vector:
    """Signed row norms of `(M(lambda) + damping I) V + penalty (I - V)`, roughly."""
    if parts is None:
        return jnp.full_like(x, penalty)
    diagonal, rest = parts[0]
    for power, part in enumerate(parts[1:], start=1):
        diagonal -= value**power * part.diagonal
        rest += jnp.abs(value) ** power * part.rest
    share = estimate_diagonal(jacobian, x)
    diagonal = share * (diagonal + damping) + penalty * (1 - share)
    # The constraint on the length of x adds a term of rank one.
    rest = share * rest + penalty * jnp.abs(x)
    size = jnp.hypot(diagonal, rest) + penalty * half_precision(x.dtype)
    return jnp.where(diagonal < -rest, -size, size)


def estimate_diagonal(jacobian: LinearMap, like: Vector) -> Vector:
    """The diagonal of a projection's Jacobian, from one product with random signs."""
    signs = jnp.sign(noise(0, like))
    return jnp.clip(signs * jacobian(signs), 0, 1)


class StabilisedInverse(KrylovInverse):
    """BiCGStab for the implicit rule, and GMRES only where that breaks down."""

    def _solve(
        self, apply: LinearMap, preconditioner: LinearMap | None, rhs: Vector
    ) -> Vector:
        rtol = (
            epsilon(rhs.dtype) ** 0.7
        )  # What its recurrences reach before they drift.
        # From zero it breaks down at once on the right side of an eigenvalue's gradient.
        guess = noise(1, rhs) / (3 * rhs.size) ** 0.5
        guess = jnp.where(jnp.any(rhs != 0), guess, 0)
        u, error = stabilised_solve(apply, rhs, rtol, preconditioner, 10_000, guess)
        failed, fallback = ~(error <= half_precision(rhs.dtype)), super()._solve
        return when(
            failed,
            lambda rhs: fallback(apply, preconditioner, rhs),
            jnp.where(failed, rhs, u),
        )

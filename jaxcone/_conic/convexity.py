"""Whether a quadratic objective is convex, and a cheap guess where it is strictly so."""

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Flag, Vector, divide
from .._backend import lapack
from .._cones.rows import Rows
from .scaled import Scaled

_SWEEPS = {0: 10, 1: 100, 2: 40, 3: 30}
"""By the largest rank of a block, since that decides what a projection costs."""
_PENALTY = 20.0
_RELAXATION = 1.7
_EQUALITY_WEIGHT = 100.0


def convexity(data: Scaled) -> tuple[Flag, Flag]:
    """Whether P is positive semidefinite, and whether it is safely definite.

    Both allow for 1e-4 of the diagonal: matrices stored to a few digits are indefinite by
    about that much.
    """
    assert data.P is not None
    n, eps = len(data.P), float(jnp.finfo(data.P.dtype).eps)
    margin = jnp.diag(1e-4 * jnp.abs(jnp.diagonal(data.P)) + 8 * n * eps)
    factors = jax.vmap(lapack.cholesky)(jnp.stack([data.P + margin, data.P - margin]))
    convex, strictly = jnp.isfinite(factors[:, -1, -1])
    return convex, strictly


def splitting_guess(data: Scaled) -> tuple[Vector, Vector]:
    """x and y after a few Douglas-Rachford sweeps.

    A sweep costs one projection and one product with a matrix that depends on P and A
    alone, so a batch shares it. The guess need only mark the active constraints.
    """
    assert data.P is not None
    rows, units, A = Rows(data.cone), data.units, data.A
    weights = np.where(rows.mask(rows.equal), _EQUALITY_WEIGHT, 1.0).astype(A.dtype)
    penalty = _PENALTY * divide(jnp.trace(data.P), jnp.sum(A * A)) * weights
    factor = lapack.cholesky(data.P + A.T @ (penalty[:, None] * A))
    inverse = lapack.cho_solve(factor, jnp.eye(len(factor), dtype=A.dtype))
    # Far bounds would drown the others in rounding errors.
    b = penalty * jnp.minimum(units.b, float(jnp.finfo(A.dtype).eps) ** -0.4)
    q = units.q / units.weight

    def sweep(_: int, carry: tuple) -> tuple:
        z = carry[-1]
        y, s = data.split(z)
        x = inverse @ ((b - s - y) @ A - q)
        return x, y, z + _RELAXATION * (penalty * (A @ x) + s - b)

    start = jnp.zeros_like(q), jnp.zeros_like(b), jnp.zeros_like(b)
    x, y, _ = jax.lax.fori_loop(0, _SWEEPS[min(rows.rank, 3)], sweep, start)
    return x, units.weight * y

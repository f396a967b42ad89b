"""Whether a quadratic objective is convex, and whether a solution may be a saddle."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Flag, LinearMap, Vector
from .._backend import lapack
from .._cones.rows import Rows
from .._linalg.sparse import Pattern, solve_definite
from .._linalg.tolerances import epsilon, rounding
from .._problem.matrices import Linear, Sparse, diagonal_of, rescaled, to_dense
from .equilibration import Scales
from .form import Form, Triple
from .residuals import Balance

MARGIN = 1e-4
"""A matrix stored to a few digits is indefinite by about this share of its diagonal."""
_PRODUCTS = 2000
"""The limit on conjugate gradients in the search for negative curvature."""


class Convexity(NamedTuple):
    """Whether `P + t diag(P)` is definite for t = MARGIN, for rounding, and for -MARGIN."""

    tolerated: Flag
    exact: Flag
    strict: Flag


def convexity_of(P: Linear, scales: Scales) -> Convexity:
    """By factorisations of P with a unit diagonal."""
    diagonal = diagonal_of(P).astype(scales.x.dtype)
    # Beside a zero on the diagonal, any entry at all makes P indefinite.
    zero = diagonal == 0
    units = jnp.where(zero, scales.columns, jax.lax.rsqrt(jnp.abs(diagonal)))
    noise = rounding(scales.precision) * min(units.size, 1000)
    shifts = np.array([[MARGIN + noise], [noise], [-MARGIN]], units.dtype)
    shifts = jnp.where(zero[None], np.minimum(shifts, noise), shifts)
    if not isinstance(P, Sparse):
        unit = rescaled(to_dense(P).astype(units.dtype), units, units)
        shifted = unit[None] + jax.vmap(jnp.diag)(shifts)  # pyright: ignore[reportIndexIssue]
        lower = jax.vmap(lambda M: lapack.cholesky(M, symmetrize_input=False))(shifted)
        return Convexity(*jnp.unstack(jnp.isfinite(lower[:, -1, -1])))
    rows, columns = P.pattern.rows, P.pattern.columns
    if (rows == columns).all():
        return Convexity(*jnp.all(jnp.sign(diagonal)[None] + shifts > 0, axis=1))
    lower, unit = rows >= columns, rescaled(P, units, units)
    assert isinstance(unit, Sparse)
    pattern, values = Pattern(rows[lower], columns[lower], P.shape), unit.values[lower]

    def is_definite(shift: Vector) -> Flag:
        return solve_definite(pattern, values, shift, units)[1]

    return Convexity(*jax.lax.map(is_definite, shifts))


def is_saddle(
    form: Form, scales: Scales, balance: Balance, point: Triple, needed: Flag
) -> Flag:
    """Whether P curves down along a direction that keeps the active rows as they are.

    A block counts as active only if its slack vanishes, which errs towards a saddle. In
    balanced units P is at most about 1, so a penalty of `MARGIN^(-1/2)` holds those rows.
    """
    scaled, (x, y, s), roles = balance.form(form), balance.scale(point), Rows(form.cone)
    s, y = jnp.unstack(jax.vmap(roles.layout.spread)(jnp.abs(jnp.stack([s, y]))))
    penalty = (roles.equal | (s < MARGIN * y)).astype(x.dtype) * MARGIN**-0.5
    noise = rounding(x.dtype) * MARGIN**-0.5 + 8 * rounding(scales.precision)

    def curvature(h: Vector) -> Vector:
        return (
            scaled.times_P(h) + scaled.times_At(penalty * scaled.times_A(h)) + noise * h
        )

    return curves_down(curvature, x, needed)


def curves_down(curvature: LinearMap, like: Vector, needed: Flag | bool = True) -> Flag:
    """Whether conjugate gradients from a random side meet negative curvature."""
    probe = np.random.default_rng(0).normal(size=like.size).astype(like.dtype)
    probe /= np.linalg.norm(probe)

    def advance(carry: tuple) -> tuple:
        left, direction, square, count, _, _ = carry
        image = curvature(direction)
        along = jnp.vdot(direction, image)
        left -= square / along * image
        new = jnp.vdot(left, left)
        going = (along > 0) & (new > epsilon(like.dtype)) & (count < _PRODUCTS)
        return left, left + new / square * direction, new, count + 1, along < 0, going

    start = jnp.asarray(probe), probe, like.dtype.type(1), 0, jnp.array(False), needed
    return jax.lax.while_loop(lambda carry: carry[-1], advance, start)[-2]

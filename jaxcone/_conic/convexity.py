"""Whether a quadratic objective is convex, and whether a solution may be a saddle."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._arrays import Flag, LinearMap, Vector, divide
from .._backend import lapack
from .._cones.rows import Rows
from .._linalg.krylov import truncated_cg
from .._linalg.sparse import Pattern, analyse, is_definite
from .._linalg.tolerances import half_precision, rounding
from .._problem.matrices import Linear, Sparse, diagonal_of, rescaled, to_dense
from .._problem.sizes import probes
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
    units = jnp.where(diagonal == 0, scales.columns, jax.lax.rsqrt(jnp.abs(diagonal)))
    noise = rounding(units.dtype) * min(units.size, 1000)
    shifts = jnp.array([MARGIN + noise, noise, -MARGIN], units.dtype)
    shifts = jnp.where(
        diagonal[None] == 0, jnp.minimum(shifts, noise)[:, None], shifts[:, None]
    )
    if not isinstance(P, Sparse):
        unit = units[:, None] * to_dense(P).astype(units.dtype) * units[None, :]
        factors = jax.vmap(lambda shift: lapack.cholesky(unit + jnp.diag(shift)))(
            shifts
        )
        return Convexity(*jnp.isfinite(factors[:, -1, -1]))
    rows, columns = P.pattern.rows, P.pattern.columns
    if (rows == columns).all():
        return Convexity(*jnp.all(jnp.sign(diagonal)[None] + shifts > 0, axis=1))
    lower, unit = rows >= columns, rescaled(P, units, units)
    assert isinstance(unit, Sparse)
    analysis = analyse(Pattern(rows[lower], columns[lower], P.shape))
    return Convexity(
        *jax.lax.map(
            lambda shift: is_definite(analysis, unit.values[lower], shift), shifts
        )
    )


def is_saddle(form: Form, balance: Balance, point: Triple) -> Flag:
    """Whether P curves down along a direction that keeps the active rows as they are.

    A block counts as active only if its slack vanishes, which errs towards a saddle.
    """
    scaled, (x, y, s) = balance.form(form), balance.scale(point)
    spread = Rows(form.cone).layout.spread
    active = Rows(form.cone).equal | (spread(jnp.abs(s)) < spread(jnp.abs(y)) * MARGIN)
    diagonal = scaled.times_P(jnp.ones_like(x), absolute=True)
    stiffness = divide(jnp.max(diagonal), MARGIN**0.5)

    def curvature(h: Vector) -> Vector:
        held = scaled.times_At(jnp.where(active, stiffness * scaled.times_A(h), 0))
        return (
            scaled.times_P(h)
            + held
            + rounding(h.dtype) * (stiffness + 8 * diagonal) * h
        )

    return curves_down(curvature, x)


def curves_down(curvature: LinearMap, like: Vector) -> Flag:
    """Whether conjugate gradients from a random side meet negative curvature."""
    probe, rtol = probes(1, like)[0], half_precision(like.dtype)
    _, direction, _ = truncated_cg(curvature, probe, rtol, lambda h: h, _PRODUCTS)
    return jnp.any(direction != 0)

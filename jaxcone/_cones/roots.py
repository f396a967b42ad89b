"""The root of a function of one variable that is positive before it and negative after."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._arrays import Flag, Scalar
from .._backend.lanes import repeat_while

_PATIENCE = 12
"""After this many steps every other one bisects, so the bracket is sure to shrink."""
_MAX_STEPS = 150
"""Enough for those bisections alone to resolve a float64."""
_AT_ONCE = 12
"""Of points spread over thirty orders of magnitude, about one in 10,000 needs more."""
_ROUNDING = 100
"""The error of a sum of logarithms, in eps: h may level off that far from zero."""


class _Search(NamedTuple):
    point: Scalar
    lower: Scalar
    upper: Scalar
    last_point: Scalar
    last_slope: Scalar
    done: Flag
    steps: Int[Array, ""]


def find_root(
    function: Callable[[Scalar], Scalar], start: Scalar, limit: float, skip: Flag
) -> Scalar:
    """The t in (-limit, limit) with h(t) = 0, or NaN if `skip`. It has no derivative.

    Both t and h should be logarithms, so that their rounding errors are absolute.
    """
    eps = float(jnp.finfo(start.dtype).eps)

    def step(search: _Search) -> _Search:
        t = search.point
        h, slope = jax.jvp(function, (t,), (jnp.ones_like(t),))
        lower = jnp.where(h > 0, t, search.lower)
        upper = jnp.where(h > 0, search.upper, t)
        newton = -h / slope
        rate = jnp.log(slope / search.last_slope) / (t - search.last_point)
        trial = t + _exponential_step(newton, rate)
        bracketed = (lower < trial) & (trial < upper)
        trusted = bracketed & ((search.steps < _PATIENCE) | (search.steps % 2 == 0))
        # Newton's step leaves a residual of the order of h * newton.
        resolution = 2 * eps * (1 + jnp.abs(t))
        close = (jnp.abs(h * newton) <= eps) | (jnp.abs(newton) <= resolution)
        close &= (slope < 0) & jnp.isfinite(slope)
        level = (
            jnp.abs(h)
            <= jnp.where(jnp.abs(slope) <= eps, _ROUNDING, 2).astype(h.dtype) * eps
        )
        done = close | level | (upper - lower <= resolution)
        final = jnp.where(close & bracketed, trial, t)
        point = jnp.where(done, final, jnp.where(trusted, trial, _bisect(lower, upper)))
        return _Search(point, lower, upper, t, slope, done, search.steps + 1)

    def running(search: _Search) -> Flag:
        return ~search.done & (search.steps < _MAX_STEPS)

    end, unknown = jnp.full_like(start, limit), jnp.full_like(start, jnp.nan)
    first = _Search(start, -end, end, unknown, unknown, skip, jnp.zeros((), jnp.int32))

    last = repeat_while(running, step, first, _AT_ONCE)
    return jnp.where(last.steps == 0, jnp.nan, last.point)


def _exponential_step(newton: Scalar, rate: Scalar) -> Scalar:
    """The step to the root of `a + b exp(rate t)`, fitted to the value and the slope.

    Near a kink of a projection h has that form, and Newton's steps all have length 1.
    The step is not finite if the fit has no root.
    """
    bend = rate * newton
    return jnp.where(jnp.abs(bend) > 0, jnp.log1p(bend) / rate, newton)


def _bisect(lower: Scalar, upper: Scalar) -> Scalar:
    """The midpoint, or in a wide bracket twice the end that is nearer to zero."""
    inner = jnp.clip(0, lower, upper)
    reach = 2 + jnp.abs(inner)
    return jnp.clip(lower / 2 + upper / 2, inner - reach, inner + reach)

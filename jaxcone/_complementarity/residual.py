"""How far a point is from solving the problem, and the units that suit it.

With y = F(x), J the Jacobian at x, and `abs` the largest size in each block, the residual
is a componentwise backward error after Oettli and Prager. For each block,

    X = clip(abs(x), low / G, high)          what its variables count as
    Y = abs(J) X + abs(y)                    the terms of its rows
    u = x / max(abs(x), X),  v = y / Y
    rho = 2 eps abs(J) abs(x) / Y            the rounding error of v
    residual = max(abs(u - project(u - v)) - min(rho, limit), rho / G)

`low` and `high` are a cautious and a generous estimate, usually equal, of the size that
the constant terms of F suggest for a variable. G is the growth limit.

As u and v are at most 1, neither is lost beside the other: `u - project(u - v)` bounds
the distance of u from its set, that of v from the dual cone, and their inner product.
An iterate beyond `high` excuses only rounding, and `rho / G` refuses one so large that
its y may be an accident.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._arrays import Flag, Scalar, Vector, divide, largest
from .._linalg.tolerances import epsilon, growth_limit
from .._problem.base import default_tolerance
from .._problem.sizes import noise
from .scales import AbstractMagnitudes, Units, balance, finite, levels, magnitudes
from .sets import AbstractSet, negligible

Function = Callable[[Vector], Vector]

_LARGEST_SLACK = 1e3
"""In the solver's units. The rounding errors of a larger one would drown other rows."""


class Scalings(NamedTuple):
    """Units for the steps from a point. In each, the rows of J sum to about 1 at most."""

    usual: Units
    """x and the step that y asks for are at most 1."""
    wide: Units
    """The slacks are at most 1 too, in case the solution must use them up."""
    fine: Units
    """Each row has the size of its own terms, however large its neighbours are."""


class Assessment(NamedTuple):
    """What the Jacobian at a point tells about it."""

    residual: Scalar
    strict: Scalar
    """The residual with `eps low` for `low / G`: small variables get next to no credit."""
    diverged: Flag
    """Whether x is so large that rounding alone keeps it from the default tolerance."""
    units: Scalings


def off_poles(function: Function, within: AbstractSet, x: Vector) -> Vector:
    """x, or a point just inside the set if F has an infinite slope at x.

    There the slope is finite, so that a direction which does not move adds 0, not NaN.
    """
    still = jax.lax.stop_gradient(x)
    change = jax.jvp(function, (still,), (jnp.ones_like(x),))[1]
    return jnp.where(jnp.all(jnp.isfinite(change)), x, within.nudge(x))


def regular_point(function: Function, within: AbstractSet, x: Vector) -> Vector:
    """x, or a point well inside the set if at x the function is undefined or flat."""
    y, change = jax.jvp(function, (x,), (noise(0, x),))
    regular = jnp.all(jnp.isfinite(y + change)) & jnp.any(change != 0)
    size = jnp.full_like(x, _first_positive(within.rms(x)))
    inside = size * within.over(size).project(x / size, jnp.ones((), x.dtype))
    return jnp.where(regular, x, inside)


def snap(within: AbstractSet, x: Vector, units: Units) -> Vector:
    """x without the blocks that are zero up to rounding.

    Rows with no constant term are solved, relative to their own terms, by exact zeros only.
    """
    tiny = within.by_block(jnp.abs(x)) < epsilon(x.dtype) * units.columns
    return jnp.where(tiny, within.anchor(x), x)


def natural_residual(
    function: Function, within: AbstractSet, x: Vector, units: Units
) -> Scalar:
    """`x - project(x - y)` in given units: a cheap stand-in for a large residual."""
    u, v = x / units.columns, units.rows * function(x)
    error = largest(u - within.over(units.columns).project(u - v))
    return jnp.where(within.has_points(), error, jnp.inf)


def assess(
    function: Function,
    within: AbstractSet,
    x: Vector,
    hidden_error: Callable[[Vector, Vector, Vector], Vector],
) -> Assessment:
    """The residual at x, and units for the steps from there.

    `hidden_error(u, y, sizes)` is a further error of each entry, given the size of the
    terms of each single row.
    """
    anchor = within.anchor(x)
    y, at_anchor = jax.vmap(function)(jnp.stack([x, anchor]))
    J = magnitudes(jax.linearize(function, off_poles(function, within, x))[1], x)
    balanced = balance(J, within, x)
    size = within.by_block(jnp.abs(x))
    terms = J.times(size)

    # A constant drives its row only as far as x answers it, so a slack sets no scale.
    constant = jnp.abs(at_anchor) + J.times(jnp.abs(anchor))
    drive = balanced.rows * jnp.fmin(constant, terms)
    spread = jax.vmap(functools.partial(levels, J, within, balanced, drive))
    low, high = (balanced.columns * m for m in spread(jnp.array([True, False]))[1])

    G, eps = growth_limit(x.dtype), epsilon(x.dtype)
    limit = G * default_tolerance(x.dtype)

    def errors(floor: Vector) -> tuple[Scalar, Scalar]:
        # Rows that no constant drives are homogeneous, and have no size but x's.
        X = jnp.where(high > 0, jnp.clip(size, floor, high), size)
        sizes = J.times(X) + jnp.abs(y)
        Y = within.by_block(sizes)
        unit = jnp.maximum(jnp.maximum(size, X), negligible(x) ** 1.5)
        u, v = x / unit, divide(y, Y)
        rho = 2 * eps * divide(within.by_block(terms), Y)
        error = jnp.abs(u - within.over(unit).project(u - v))
        error = jnp.maximum(error, hidden_error(u, y, sizes)) - jnp.minimum(rho, limit)
        residual = jnp.max(jnp.maximum(error, rho / G))
        defined = jnp.all(jnp.isfinite(u + y + Y)) & within.has_points()
        return jnp.where(defined, residual, jnp.inf), jnp.max(rho)

    (residual, strict), rho = jax.vmap(errors)(jnp.stack([low / G, eps * low]))
    units = _scalings(J, within, balanced, x, y, terms)
    return Assessment(residual, strict, rho[0] > limit, units)


def _scalings(
    J: AbstractMagnitudes,
    within: AbstractSet,
    balanced: Units,
    x: Vector,
    y: Vector,
    terms: Vector,
) -> Scalings:
    """The balanced units times the levels of x and its step, or times those of y too.

    A block that the first levels do not reach takes the second.
    """
    x, y = x / balanced.columns, finite(balanced.rows * y)
    step = within.over(balanced.columns).project(x - y) - x
    drive = balanced.rows * terms + jnp.abs(step)
    spread = jax.vmap(functools.partial(levels, J, within, balanced))
    drives = jnp.stack([drive, drive + jnp.abs(y)])
    rows, columns = spread(drives, jnp.array([True, False]))
    size, slack = within.by_block(jnp.abs(x)), within.by_block(jnp.abs(y))

    def units(first: int) -> Units:
        row = jnp.maximum(_first_positive(rows[first], rows[1]), slack / _LARGEST_SLACK)
        column = _first_positive(jnp.maximum(columns[first], size), columns[1], row)
        return Units(balanced.rows / row, balanced.columns * column)

    usual = units(0)
    own = balanced.rows * within.by_block(terms) + slack
    fine = balanced.rows / jnp.maximum(
        own, epsilon(x.dtype) * balanced.rows / usual.rows
    )
    longest = 1 / within.by_block(J.times(fine, transposed=True))
    return Scalings(usual, units(1), Units(fine, jnp.minimum(usual.columns, longest)))


def _first_positive(*choices: Vector) -> Vector:
    """Entry by entry, the first choice that is positive, or else 1."""
    return jnp.select([choice > 0 for choice in choices], list(choices), 1)

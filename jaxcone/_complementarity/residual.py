"""How far a point is from solving the problem, and the units that suit it.

With y = F(x), J the Jacobian at x, and `abs` the largest size in each block, the residual
is a componentwise backward error after Oettli and Prager. Between bounds, x is measured
from o, the point of the box nearest to 0, and the rounding of `o + x` is no error. For
each block,

    X = clip(abs(x), low / G, high)          what its variables count as
    Y = abs(J) X + abs(y)                    the terms of its rows
    u = x / max(abs(x), X),  v = y / Y
    rho = 2 eps abs(J) abs(x) / Y            the rounding error of each entry of v
    residual = max(abs(u - project(u - v)) - min(rho, limit), rho / G)

`low` and `high` are a cautious and a generous estimate, usually equal, of the size that
the constant terms of F suggest for a variable. G is the growth limit.

As u and v are at most 1, neither is lost beside the other: `u - project(u - v)` bounds
the distance of u from its set, that of v from the dual cone, and their inner product.
An iterate beyond `high` excuses only rounding, and `rho / G` refuses one so large that
its y may be an accident.

A heavy term in J would hide the light ones from that, so the relative distance from x to
the solution of the linearised problem counts too, divided by G. Where heavy terms cancel,
x exceeds `high` by up to that problem's condition number, and both limits grow with it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._arrays import Flag, Scalar, Vector, divide, largest, select
from .._linalg.tolerances import epsilon, growth_limit
from .._newton.linearised import LARGEST_ORDER, Linearised, solve_linearised
from .._problem.base import default_tolerance
from .._problem.sizes import noise
from .scales import (
    AbstractMagnitudes,
    Entries,
    Units,
    balance,
    finite,
    levels,
    magnitudes,
)
from .sets import AbstractSet, negligible

Function = Callable[[Vector], Vector]

_GRAIN = 0.125
"""The share of the rounding of `o + x` that the solver settles for."""
_LARGEST_SLACK = 1e3
"""In the solver's units. The rounding errors of a larger one would drown other rows."""


class Scalings(NamedTuple):
    """Units for the steps from a point. In each, J has rows of norm about 1 at most."""

    usual: Units
    """x and the step that y asks for are at most 1."""
    wide: Units
    """The slacks are at most 1 too, in case the solution must use them up."""
    fine: Units
    """Each row has the size of its own terms, however large its neighbours are."""


class Expansion(NamedTuple):
    """F near a point x."""

    x: Vector
    y: Vector
    J: AbstractMagnitudes
    balanced: Units
    terms: Vector
    """`abs(J) abs(x)`."""


class Errors(NamedTuple):
    """How far a point is from a solution."""

    residual: Scalar
    strict: Scalar
    """The residual with `eps low` for `low / G`, and with the whole forward error."""
    backward: Scalar
    """The residual without the forward error."""
    diverged: Flag
    """Whether x is so large that rounding alone keeps it from the default tolerance."""
    correctable: Flag
    """Whether the linearised problem is badly conditioned or scaled, and was solved."""
    correction: Vector
    """Its solution."""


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
    return jnp.where(regular, x, size * within.over(size).inside(x / size))


def snap(
    within: AbstractSet, x: Vector, units: Units, coarse: Flag | bool = False
) -> Vector:
    """x without the blocks that are zero up to one rounding, or if `coarse` to many.

    Rows with no constant term are solved, relative to their own terms, by exact zeros only.
    """
    level = jnp.where(coarse, epsilon(x.dtype) ** 0.8, epsilon(x.dtype)).astype(x.dtype)
    tiny = within.by_block(jnp.abs(x)) < level * units.columns
    return jnp.where(tiny, within.anchor(x), x)


def natural_residual(
    function: Function, within: AbstractSet, x: Vector, units: Units
) -> Scalar:
    """`x - project(x - y)` in given units: a cheap stand-in for a large residual."""
    u, v = x / units.columns, units.rows * function(x)
    error = largest(u - within.over(units.columns).project(u - v))
    return jnp.where(within.has_points(), error, jnp.inf)


def expand(function: Function, within: AbstractSet, x: Vector) -> Expansion:
    """The value and the Jacobian at x, from which its errors and its units come."""
    J = magnitudes(jax.linearize(function, off_poles(function, within, x))[1], x)
    terms = J.times(within.by_block(jnp.abs(x)))
    return Expansion(x, function(x), J, balance(J, within, x), terms)


def errors_at(
    function: Function,
    within: AbstractSet,
    at: Expansion,
    hidden_error: Callable[[Vector, Vector, Vector], Vector],
    anywhere: Flag,
) -> Errors:
    """The residual at a point.

    `hidden_error(u, y, sizes)` is a further error of each entry, given the size of the
    terms of each single row. The linearised problem is solved near a solution, and if
    `anywhere` also far from one.
    """
    x, y, J, balanced, terms = at
    anchor, size = within.anchor(x), within.by_block(jnp.abs(x))

    # A constant drives its row only as far as x answers it, so a slack sets no scale.
    constant = jnp.abs(function(anchor)) + J.times(jnp.abs(anchor))
    drive = balanced.rows * jnp.fmin(constant, terms)
    spread = jax.vmap(functools.partial(levels, J, within, balanced, drive))
    low, high = (balanced.columns * m for m in spread(jnp.array([True, False]))[1])

    G, eps = growth_limit(x.dtype), epsilon(x.dtype)
    near, uneven = _linearised(within, at, jnp.maximum(size, high), anywhere, near=True)
    tol = default_tolerance(x.dtype)
    limit = G * tol + eps * near.amplification

    def errors(floor: Vector, excused: Scalar) -> tuple[Scalar, Scalar]:
        # Rows that no constant drives are homogeneous, and have no size but x's.
        X = jnp.where(high > 0, jnp.clip(size, floor, high), size)
        sizes = J.times(X) + jnp.abs(y)
        Y = within.by_block(sizes)
        unit = jnp.maximum(jnp.maximum(size, X), negligible(x) ** 1.5)
        u, v = x / unit, divide(y, Y)
        rho = 2 * eps * divide(terms, Y)
        error = jnp.abs(u - within.over(unit).project(u - v))
        error = jnp.maximum(error, hidden_error(u, y, sizes)) - jnp.minimum(rho, limit)
        if within.offset is not None:
            error -= excused * divide(J.times(eps * jnp.abs(within.offset)), Y)
        residual = jnp.max(jnp.maximum(error, tol * rho / limit))
        defined = jnp.all(jnp.isfinite(u + y + Y)) & within.has_points()
        return jnp.where(defined, residual, jnp.inf), jnp.max(rho)

    (backward, strict), rho = jax.vmap(errors)(
        jnp.stack([low / G, eps * low]), jnp.array([1, _GRAIN], x.dtype)
    )
    forward = jnp.max(near.distance)
    correctable = near.settled & ((near.condition > G) | uneven)
    # There, a small backward error can still leave in doubt which bounds are active.
    strict = jnp.maximum(strict, jnp.where(correctable, near.condition * backward, 0))
    return Errors(
        residual=jnp.maximum(backward, forward / G),
        strict=jnp.maximum(strict, forward),
        backward=backward,
        diverged=rho[0] > limit,
        correctable=correctable,
        correction=near.point,
    )


def _linearised(
    within: AbstractSet,
    at: Expansion,
    sizes: Vector,
    needed: Flag,
    near: bool,
) -> tuple[Linearised, Flag]:
    """The solution of the linearised problem, and whether a block's rows are uneven.

    It is solved if `needed`, and with `near` also if x is near a solution. The distances
    are relative to `sizes`.
    """
    x, y, J = at[:3]
    if not _is_small(at):
        zero, no = jnp.zeros_like(x), jnp.array(False)
        return Linearised(x, y, zero, zero[0], no), no
    assert isinstance(J, Entries)
    columns = jnp.maximum(sizes, negligible(x))
    rows = divide(1, within.by_block(J.times(columns) + jnp.abs(y)), 1)
    within, u = within.over(columns), x / columns
    if near:
        natural = largest(u - within.project(u - rows * y))
        needed |= natural <= growth_limit(x.dtype) * default_tolerance(x.dtype)

    spread = _spread(within, at, columns)
    rows, uneven = spread * rows, jnp.any(spread > 1)
    M = rows[:, None] * J.signed * columns[None]
    offset = None if within.offset is None else jnp.abs(within.offset)
    found = solve_linearised(M, u, rows * y, within.linearise, needed, offset=offset)
    # The rounding errors of a heavy row send the first step astray, from any x.
    last = jnp.minimum(found.distance, jnp.abs(found.point - u))
    distance = jnp.where(uneven & found.settled, last, found.distance)
    point, value = columns * found.point, found.value / rows
    return found._replace(point=point, value=value, distance=distance), uneven


def _is_small(at: Expansion) -> bool:
    return at.x.size <= LARGEST_ORDER and isinstance(at.J, Entries)


def _spread(within: AbstractSet, at: Expansion, sizes: Vector) -> Vector:
    """A block's heaviest row over its lightest and its y, or 1 if that is below G.

    In the units of the heaviest, `x - y` would round the light rows' y away. A row
    that is itself no more than a rounding error of the heaviest does not count.
    """
    terms = at.J.times(sizes) + jnp.abs(at.y)
    heaviest = within.by_block(terms)
    counted = terms > epsilon(terms.dtype) * heaviest
    spread = within.by_block(jnp.where(counted, divide(heaviest, terms), 1))
    spread = jnp.minimum(
        spread, divide(heaviest, within.by_block(jnp.abs(at.y)), jnp.inf)
    )
    return jnp.where(spread > growth_limit(terms.dtype), spread, 1)


def resolved(within: AbstractSet, at: Expansion, units: Units) -> tuple[Vector, Units]:
    """y at a solution, and units in which `x - y` keeps its digits.

    A heavy row's F(x) is mostly rounding error. The linearised problem recovers its y
    from the light rows of the same block.
    """
    if not (within.curved and _is_small(at)):
        return at.y, units
    spread = _spread(within, at, units.columns)
    needed = jnp.any(spread > 1)
    found, _ = _linearised(within, at, units.columns, needed, near=False)
    better = found.value, Units(spread * units.rows, units.columns)
    return select(found.settled, better, (at.y, units))


def scalings_at(within: AbstractSet, at: Expansion) -> Scalings:
    """The balanced units times the levels of x and its step, or times those of y too.

    A block that the first levels do not reach takes the second. The balanced rows sum to
    1, but n terms of mixed sign cancel to `1 / sqrt(n)` of that. So each row is multiplied
    by `norm(row, 1) / norm(row, 2)`, the largest such ratio in its block.
    """
    x, y, J, balanced, terms = at
    cancellation = within.by_block(J.cancellation(balanced.columns))
    x, y = x / balanced.columns, finite(cancellation * balanced.rows * y)
    step = within.over(balanced.columns).project(x - y) - x
    drive = balanced.rows * terms + jnp.abs(step)
    spread = jax.vmap(functools.partial(levels, J, within, balanced))
    drives = jnp.stack([drive, drive + jnp.abs(y)])
    rows, columns = spread(drives, jnp.array([True, False]))
    size, slack = within.by_block(jnp.abs(x)), within.by_block(jnp.abs(y))

    def units(first: int) -> Units:
        row = jnp.maximum(_first_positive(rows[first], rows[1]), slack / _LARGEST_SLACK)
        column = _first_positive(jnp.maximum(columns[first], size), columns[1], row)
        return Units(cancellation * balanced.rows / row, balanced.columns * column)

    usual = units(0)
    own = balanced.rows * within.by_block(terms) + slack / cancellation
    fine = balanced.rows / jnp.maximum(
        own, epsilon(x.dtype) * balanced.rows / usual.rows
    )
    longest = 1 / within.by_block(J.times(fine, transposed=True))
    return Scalings(usual, units(1), Units(fine, jnp.minimum(usual.columns, longest)))


def _first_positive(*choices: Vector) -> Vector:
    """Entry by entry, the first choice that is positive, or else 1."""
    return jnp.select([choice > 0 for choice in choices], list(choices), 1)

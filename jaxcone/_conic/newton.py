"""A semismooth Newton step on the projection equations of a conic program.

With y = project(z) onto the dual cone and s = y - z, the cone conditions hold exactly
and what remains is `P x + q + A'y = 0` and `A x + s = b`.
"""

import jax
import jax.numpy as jnp

from .._arrays import Scalar, Vector, largest, select
from .._cones.rows import Rows
from .scaled import Point, Scaled
from .systems import NewtonSystem
from .units import Triple

_WHOLE_UP_TO = 600
"""Beyond this order, eliminating the cone rows saves more than it costs in accuracy."""

_SOLVES = 4
_CONTRACTION = 0.1


def newton_target(
    data: Scaled, system: NewtonSystem, x: Vector, errors: Vector
) -> tuple[Vector, Vector]:
    """The x and `z - y` that a full step reaches, from a point with these errors."""
    # The next Newton step refines the solve of a small system anyway.
    passes = 1 if errors.size <= _WHOLE_UP_TO else 8
    dx, dy = system.solve(-errors[: x.size], -errors[x.size :], passes)
    x = x + dx
    return x, dy - (data.units.b - data.A @ x)


def newton_system(
    data: Scaled, z: Vector, smoothing: Scalar | None = None
) -> NewtonSystem:
    """The factorised system for a step from z."""
    return NewtonSystem(data, z, _WHOLE_UP_TO, smoothing)


def newton_step(data: Scaled, point: Point) -> Point:
    """One factorisation, and full steps with it to a point with exact complementarity.

    On a curved cone the first step leaves an error of second order. Further steps with
    the same factors cost little, and go on for as long as each gains a digit.
    """
    x, y, s = point.normalised()
    z = y - s
    system = newton_system(data, z)
    y = system.y
    floor = 8 * float(jnp.finfo(x.dtype).eps)

    def advance(x: Vector, y: Vector, errors: Vector) -> Triple:
        x, offset = newton_target(data, system, x, errors)
        return x, *data.split(y + offset)

    def chord(carry: tuple) -> tuple:
        *old, count, _ = carry
        (x, y, _), errors = old[0].normalised(), old[1]
        new = advance(x, y, errors)
        new_errors = data.errors(*new)
        before, after = (largest(data.relative(e)) for e in (errors, new_errors))
        kept = select((count == 0) | (after < before), [Point(*new), new_errors], old)
        gaining = (after < _CONTRACTION * before) & (after > floor)
        return *kept, count + 1, gaining & (count + 1 < _SOLVES)

    errors = data.errors(x, y, y - z)
    if Rows(data.cone).rank <= 1:
        return Point(*advance(x, y, errors))
    start = Point(x, y, y - z), errors, 0, True
    return jax.lax.while_loop(lambda carry: carry[-1], chord, start)[0]


def newton_start(data: Scaled, x: Vector, y: Vector) -> Point:
    """The complementary point nearest to a guess of x and y."""
    z = y - (data.units.b - data.A @ x)
    return Point(x, *data.split(jnp.where(data.units.far, -data.units.b, z)))

"""A semismooth Newton step on the projection equations of a conic program.

With y = project(z) onto the dual cone and s = y - z, the cone conditions hold exactly
and what remains is `P x + q + A'y = 0` and `A x + s = b`.
"""

import jax.numpy as jnp

from ..._arrays import Scalar, Vector
from .scaled import Point, Scaled
from .systems import NewtonSystem

_WHOLE_UP_TO = 600
"""Beyond this order, eliminating the cone rows saves more than it costs in accuracy."""


def newton_target(
    data: Scaled, x: Vector, z: Vector, smoothing: Scalar | None = None
) -> tuple[Vector, Vector]:
    """The x and z that a full step reaches."""
    system = NewtonSystem(data, z, _WHOLE_UP_TO, smoothing)
    y, q, b = system.y, data.units.q, data.units.b
    Px, Ax, Ay = data.products(x, y)
    # The next Newton step refines the solve of a small system anyway.
    passes = 1 if x.size + z.size <= _WHOLE_UP_TO else 8
    dx, dy = system.solve(-(Px + q + Ay), b - Ax - (y - z), passes)
    x = x + dx
    return x, y + dy - (b - data.A @ x)


def newton_step(data: Scaled, point: Point) -> Point:
    """One full step, to a point with exact complementarity."""
    x, y, s = point.normalised()
    x, z = newton_target(data, x, y - s)
    return Point(x, *data.split(z))


def newton_start(data: Scaled, x: Vector, y: Vector) -> Point:
    """The complementary point nearest to a guess of x and y."""
    z = y - (data.units.b - data.A @ x)
    return Point(x, *data.split(jnp.where(data.units.far, -data.units.b, z)))

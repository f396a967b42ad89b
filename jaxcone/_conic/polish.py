"""Semismooth Newton steps on the projection equations of a conic program.

With y = project(z) onto the dual cone and s = y - z, the cone conditions hold exactly
and what remains is `P x + q + A'y = 0` and `A x + s = b`. With q and b left out,
the same steps turn a rough certificate of infeasibility into an exact one.
"""

import jax.numpy as jnp

from .._arrays import Flag, LinearMap, Scalar, Vector
from .._cones.scaling import newton_scaling
from .form import Form, Triple
from .step import AbstractStep, Border, Direction, Errors, Moved


class NewtonStep(AbstractStep):
    """A full step from x and `z = y - s`, to a point that is exactly complementary."""

    def __init__(self, form: Form, point: Triple, tau: Scalar, homogeneous: Flag):
        """The point counts divided by tau. A homogeneous step leaves out q and b."""
        self.form, self.tau = form, (~homogeneous).astype(tau.dtype)
        z = (point.y - point.s) / tau
        y, self.scaling = newton_scaling(form.cone, z)
        self.point = Triple(point.x / tau, y, y - z)

    def system(self, errors: Errors, solve: LinearMap) -> tuple[Vector, Scalar, Border]:
        rhs = -jnp.append(errors.rx, errors.scaled)
        zeros, one = jnp.zeros_like(rhs), jnp.ones_like(self.tau)
        return rhs, jnp.zeros_like(one), Border(zeros, zeros, one, zeros)

    def moved(self, errors: Errors, direction: Direction) -> Moved:
        (x, y, s), one = self.point, jnp.ones_like(self.tau)
        z = (y + direction.dy) - (s - errors.ry - direction.Adx)
        return Triple(x + direction.dx, *self.form.split(z)), one, jnp.zeros_like(one)

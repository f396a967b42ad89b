"""Semismooth Newton steps on the projection equations of a conic program.

With y = project(z) onto the dual cone and s = y - z, the cone conditions hold exactly
and what remains is `P x + q + A'y = 0` and `A x + s = b`.
"""

import jax
import jax.numpy as jnp

from .._arrays import Flag, Vector, largest, select
from .._cones.scaling import newton_scaling
from .._linalg.tolerances import rounding
from .form import Form, Point, Triple
from .kkt import FORCING, AbstractKKT, Factors
from .residuals import Balance

_SOLVES = 4
_CONTRACTION = 0.1


def nearest_complementary(form: Form, balance: Balance, x: Vector, y: Vector) -> Point:
    """The point with exact complementarity that a guess of x and y suggests."""
    x, y, s = balance.scale(Triple(x, y, form.b - form.times_A(x)))
    z = jnp.where(form.off, 0, y) - s
    return Point(*balance.unscale(Triple(x, *form.split(z))))


def full_step(
    factors: Factors, x: Vector, y: Vector, errors: Vector
) -> tuple[Vector, Vector, Flag]:
    """The x and z that Newton's step reaches, and whether its system was solved."""
    form, scaling = factors.form, factors.scaling
    rhs = -jnp.append(errors[: x.size], scaling.scale(errors[x.size :]))
    step, ok = factors.solve(rhs, FORCING * largest(rhs))
    x, y = x + step[: x.size], y + scaling.transposed(step[x.size :])
    return x, y - (form.b - form.times_A(x)), ok


def polishing_step(
    form: Form, kkt: AbstractKKT, balance: Balance, point: Point
) -> tuple[Point, Flag]:
    """One factorisation, and full steps with it, for as long as each gains a digit.

    The later steps refine the solve, and remove the error of second order that the first
    leaves on a curved cone.
    """
    form, (x, y, s) = balance.form(form), balance.scale(point.normalised())
    z = y - s
    y, scaling = newton_scaling(form.cone, z)
    factors = kkt.factor(form, scaling)

    def chord(carry: tuple) -> tuple:
        old, errors, ok, count, _ = carry
        (x, y, _), *_ = old.parts()
        x, z, solved = full_step(factors, x, y, errors)
        new = x, *form.split(z)
        new_errors = form.errors(*new)
        before, after = (largest(e / balance.sizes) for e in (errors, new_errors))
        kept = (count == 0) | (after < before)
        gaining = (after < _CONTRACTION * before) & (after > rounding(x.dtype))
        result = select(kept, (Point(*new), new_errors, solved), (old, errors, ok))
        return *result, count + 1, gaining & (count + 1 < _SOLVES)

    start = Point(x, y, y - z), form.errors(x, y, y - z), jnp.array(True), 0, True
    point, _, ok, *_ = jax.lax.while_loop(lambda carry: carry[-1], chord, start)
    return Point(*balance.unscale(point.parts()[0])), ok

"""One step of the augmented Lagrangian method, of either kind, in scaled units.

Both kinds solve

    (W + rho J' V J + shift I) dx = -(grad f - J' u),    u = V (y - rho g).

A step of *descent* takes V at `y - rho g`, which makes it Newton's step on the augmented
Lagrangian, and searches along it. A *finishing* step takes V at `y - rho s` for a large
rho, which makes it Newton's step on the projection equations, stabilised by 1 / rho so
that dependent constraints do no harm. Sharing the code halves the time to compile.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._arrays import Flag, Scalar, Vector, largest, norm
from ..._cones.base import LinearMap
from ..._newton.control import backtrack
from .curvature import Curvature, Derivatives, Direction
from .sizes import probes
from .smooth import Scaled, Scales


class Point(NamedTuple):
    """The variables, with a stacked multiplier and slack that are complementary."""

    x: Vector
    y: Vector
    s: Vector

    def in_units(self, scales: Scales) -> "Point":
        return Point(
            self.x / scales.lengths, self.y / scales.prices, self.s / scales.rows
        )

    def from_units(self, scales: Scales) -> "Point":
        return Point(
            self.x * scales.lengths, self.y * scales.prices, self.s * scales.rows
        )


class Request(NamedTuple):
    """The kind of step to take."""

    finishing: Flag
    penalty: Scalar
    radius: Scalar
    """How far a step of descent may go."""
    error: Scalar
    """The scaled error at the point, which sets the accuracy of a finishing step."""
    inspecting: Flag
    """The point is solved, and only the curvature is in question."""


class Step(NamedTuple):
    """Where a step led, and how."""

    point: Point
    length: Scalar
    distance: Scalar
    accepted: Flag
    bent: Flag
    """The matrix was indefinite."""
    accurate: Flag
    """The linear solve met its tolerance."""
    settled: Flag
    """The subproblem is solved as well as its multiplier deserves."""
    violation: Scalar


def take_step(
    scaled: Scaled, point: Point, request: Request, max_products: int | None
) -> Step:
    """Take the requested step; without matrices if there is a limit on products."""
    x, y, s = point
    finishing, rho = request.finishing, request.penalty
    eps = float(jnp.finfo(x.dtype).eps)

    at = Derivatives(scaled, x)
    estimate, _, V = scaled.split(y - rho * jnp.where(finishing, s, at.g))
    u = jnp.where(finishing, y - rho * V(at.g - s), estimate)
    gradient = scaled.gradient(x, u)
    shift = jnp.where(finishing, request.error, largest(gradient) / request.radius)
    shift = 0.3 * shift + eps**2
    matrix = Curvature(at, jnp.where(finishing, y, estimate), V, rho, shift)
    (step, bend, accurate), solve_again = _solve(
        matrix, gradient, request, max_products
    )

    bent = largest(bend) > 0
    step = step * jnp.where(
        finishing, 1, jnp.minimum(1, 4 * request.radius / largest(step))
    )
    # While the step itself makes headway, a bend would only send it astray.
    reach = jnp.where(largest(step) < 0.01 * request.radius, request.radius, 0)
    bend = bend * jnp.where(gradient @ bend > 0, -reach, reach)
    level = jnp.abs(gradient @ bend) <= eps**0.5 * request.radius

    moved = at.jacobian(step)
    u = u - rho * V(moved)
    newton_z = u - (at.g + moved + (u - y) / rho)

    # The path curves with the constraints; a straight one would crawl along their valley.
    def curve(h: Vector) -> Vector:
        return jax.jvp(lambda x: jax.jvp(scaled.g, (x,), (h,))[1], (x,), (h,))[1]

    turn = jnp.zeros_like(x)
    if not scaled.program.convex:
        force = jnp.where(finishing, 0, at.transposed(V(curve(step + bend))))
        turn = solve_again(-rho / 2 * jnp.where(jnp.isfinite(force), force, 0))

    def evaluate(length: Scalar) -> tuple[Scalar, tuple[Point, Scalar]]:
        # From a stationary point on a boundary, only one side of the bend leads down.
        flip = level & (jnp.round(jnp.log2(length)) % 2 == 1)
        new = x + length * (step + jnp.where(flip, -bend, bend) + length * turn)
        g = scaled.g(new)
        new_y, new_s, _ = scaled.split(jnp.where(finishing, newton_z, y - rho * g))
        new_s = jnp.where(finishing, new_s, new_s / rho)
        merit = scaled.f(new) + _penalty(y, g - new_s, rho)
        # A point with a finite value may still lie on the edge of a domain.
        smooth = jnp.all(jnp.isfinite(scaled.gradient(new, new_y)))
        return jnp.where(smooth, merit, jnp.nan), (
            Point(new, new_y, new_s),
            largest(g - new_s),
        )

    value, gap = scaled.f(x), (y - estimate) / rho
    merit = value + _penalty(y, gap, rho)
    noise = 8 * eps * (jnp.abs(value) + jnp.abs(y) @ (1 + jnp.abs(at.g)))
    slope = gradient @ (step + bend)
    bar = jnp.where(finishing, jnp.inf, merit + jnp.where(bent, -noise, noise))
    trial = backtrack(evaluate, bar, slope)
    new, violation = trial.result
    accepted = trial.accepted & ~(finishing & (bent | (trial.length < 1)))
    worth = 0.1 * norm(new.y - y) ** 2 / rho
    settled = ~bent & (
        -slope <= jnp.where(trial.length == 1, worth, 0.01 * worth) + noise
    )
    return Step(
        new,
        trial.length,
        largest(new.x - x),
        accepted,
        bent,
        accurate,
        settled,
        violation,
    )


def _penalty(y: Vector, gap: Vector, rho: Scalar) -> Scalar:
    """`(norm(y - rho gap)^2 - norm(y)^2) / (2 rho)`, without the cancellation."""
    return gap @ (rho / 2 * gap - y)


def _solve(
    matrix: Curvature, gradient: Vector, request: Request, max_products: int | None
) -> tuple[Direction, LinearMap]:
    """The Newton direction, and a rough solve for another right-hand side."""
    if max_products is None:
        inverse, bend = matrix.factorise()
        step = inverse(-gradient)
        return Direction(step, bend, jnp.all(jnp.isfinite(step))), inverse
    # Conjugate gradients meet only the curvature that the right-hand side excites.
    probe = probes(1, gradient.size, gradient.dtype)[0]
    rhs = jnp.where(request.inspecting, probe, -gradient)
    wanted = request.error * jnp.clip(request.error**0.5, 1e-3, 0.1)
    rtol = jnp.where(
        request.finishing, wanted / largest(gradient), largest(gradient) ** 0.5
    )
    rtol = jnp.clip(rtol, jnp.finfo(rhs.dtype).eps ** 0.6, 0.03)
    rtol = jnp.where(request.inspecting, 1e-3, rtol)
    diagonal = matrix.diagonal()
    found = matrix.iterate_and_solve(rhs, rtol, max_products, diagonal)
    return (
        found._replace(step=jnp.where(request.inspecting, 0, found.step)),
        lambda rhs: matrix.iterate_and_solve(rhs, 0.03, max_products, diagonal).step,
    )

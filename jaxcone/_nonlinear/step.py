"""One step of the augmented Lagrangian method, of either kind, in scaled units.

Both kinds solve

    (W + rho J' V J + shift I) dx = -(grad f - J' u),    u = V (y - rho g).

A step of *descent* takes V at `y - rho g`, which makes it Newton's step on the augmented
Lagrangian, and searches along it. A *finishing* step takes V at `y - rho s` for a large
rho, which makes it Newton's step on the projection equations, stabilised by 1 / rho so
that dependent constraints do no harm. Sharing the code halves the time to compile.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._arrays import Flag, LinearMap, Scalar, Vector, largest, norm
from .._backend.lanes import when
from .._newton.line_search import backtrack
from .._problem.sizes import probes
from .curvature import Curvature, Derivatives, Direction
from .smooth import Scaled, Scales

_WEAK = 1e-3
"""A scaled multiplier below about this counts as zero in the search for curvature."""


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
    hidden: Flag
    """The matrix counted a constraint whose multiplier is about zero."""
    accurate: Flag
    """The linear solve met its tolerance."""
    settled: Flag
    """The subproblem is solved as well as its multiplier deserves."""
    violation: Scalar
    push: Vector
    """What to add to the multiplier to keep x away from where f is not defined."""


def take_step(
    scaled: Scaled, point: Point, request: Request, max_products: int | None
) -> Step:
    """Take the requested step; without matrices if there is a limit on products."""
    x, y, s = point
    finishing, rho, radius = request.finishing, request.penalty, request.radius
    convex, eps = scaled.program.convex, float(jnp.finfo(x.dtype).eps)

    at = Derivatives(scaled, x)
    z = y - rho * jnp.where(finishing, s, at.g)
    estimate, slack, V = scaled.split(z)
    u = jnp.where(finishing, V(y - rho * (at.g - s)), estimate)
    gradient = scaled.gradient(x, u)

    # A constraint with no multiplier holds x on one side only, so its penalty may hide a
    # way down. Smoothing moves the slack just there, and an inspection releases it.
    release = jnp.zeros_like(z)
    if not convex:
        release = scaled.split(z, jnp.asarray(_WEAK**2, z.dtype))[1] - slack
    z = jnp.where(request.inspecting, z - release, z)

    # Smoothing lets the matrix foresee the constraints that the step will run into.
    force = jnp.where(finishing | request.inspecting, 0, largest(gradient))
    *_, V = scaled.split(z, 0.1 * force**2)
    shift = jnp.where(finishing, request.error, force / radius)
    shift = (0.001 if convex else 0.3) * shift + eps**2
    matrix = Curvature(at, jnp.where(finishing, y, estimate), V, rho, shift)
    (step, bend, accurate), solve = _solve(matrix, gradient, request, max_products)

    bent = largest(bend) > 0
    step *= jnp.where(finishing, 1, jnp.minimum(1, 4 * radius / largest(step)))
    # While the step itself makes headway, a bend would only send it astray.
    reach = jnp.where(largest(step) < 0.01 * radius, radius, 0)
    bend *= jnp.where(gradient @ bend > 0, -reach, reach)
    level = jnp.abs(gradient @ bend) <= eps**0.5 * radius

    # The path curves with the constraints; a straight one would crawl along their valley.
    turn = jnp.zeros_like(x)
    if not convex:
        pull = at.transposed(V(_second_derivative(scaled.g, x, step + bend)))
        turn = solve(-rho / 2 * jnp.where(~finishing & jnp.isfinite(pull), pull, 0))

    moved = at.jacobian(step)
    u -= rho * V(moved)
    newton_z = u - (at.g + moved + (u - y) / rho)

    def evaluate(length: Scalar) -> tuple[Scalar, tuple[Point, Scalar]]:
        # From a stationary point on a boundary, only one side of the bend leads down.
        flip = level & (jnp.round(jnp.log2(length)) % 2 == 1)
        new = x + length * (step + jnp.where(flip, -bend, bend) + length * turn)
        g = scaled.g(new)
        new_y, new_s, _ = scaled.split(jnp.where(finishing, newton_z, y - rho * g))
        new_s = jnp.where(finishing, new_s, new_s / rho)
        merit = scaled.f(new) + _penalty(y, (y - new_y) / rho, rho)
        # A point with a finite value may still have no gradient.
        merit = jnp.where(
            jnp.isfinite(jnp.sum(scaled.gradient(new, y))), merit, jnp.nan
        )
        result = Point(new, new_y, new_s), violation(g, new_s)
        return jnp.where(finishing, 0, merit), result

    value = scaled.f(x)
    merit = value + _penalty(y, (y - estimate) / rho, rho)
    noise = 8 * eps * (jnp.abs(value) + jnp.abs(y) @ (1 + jnp.abs(at.g)))
    slope = gradient @ (step + bend)
    bar = jnp.where(finishing, jnp.inf, merit + jnp.where(bent, -noise, noise))
    trial = backtrack(evaluate, bar, slope, decrease=0.1 if convex else 1e-4)
    new, apart = trial.result
    # Rockafellar's test: what the subproblem can still gain, beside the multiplier's move.
    worth = jnp.where(trial.length == 1, 0.1, 0.001) * norm(new.y - y) ** 2 / rho
    cramped = ~finishing & (trial.length < 0.1)
    return Step(
        point=new,
        length=trial.length,
        distance=largest(new.x - x),
        accepted=trial.accepted & ~(finishing & bent),
        bent=bent,
        hidden=largest(V(release)) > _WEAK / 4,
        accurate=accurate,
        settled=~bent & (-slope <= worth + noise),
        violation=apart,
        push=_push(scaled, at, step, gradient, rho, cramped),
    )


def violation(g: Vector, s: Vector) -> Scalar:
    """The error in `g = s`. A far bound has a large slack, with its rounding errors."""
    return largest((g - s) / (1 + jnp.abs(s)))


def _second_derivative(function: Callable, x: Vector, h: Vector) -> Vector:
    return jax.jvp(lambda x: jax.jvp(function, (x,), (h,))[1], (x,), (h,))[1]


def _push(
    scaled: Scaled,
    at: Derivatives,
    step: Vector,
    gradient: Vector,
    rho: Scalar,
    cramped: Flag,
) -> Vector:
    """More than the force that presses x against the edge of the domain, if it is stuck.

    The penalty holds x only once it is outside. A function such as x^1.5 cannot go
    there, so its multiplier has to come down from above.
    """
    program, nothing = scaled.program, jnp.zeros_like(at.g)
    if not program.confined:
        return nothing
    m = program.cone.dim
    force = gradient * scaled.scales.rows[m:] / scaled.scales.lengths

    def press(push: Vector) -> Vector:
        z = push[m:] + 2 * force - rho * at.g[m:]
        return push.at[m:].set(z + program.domain._project(-z))

    undefined = ~jnp.isfinite(jnp.sum(scaled.gradient(at.x + step, nothing)))
    return when(cramped & undefined, press, nothing)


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
    probe = probes(1, gradient)[0]
    rhs = jnp.where(request.inspecting, probe, -gradient)
    # The penalty limits what a finishing step can gain, however well it is solved.
    gain = jnp.maximum(request.error**0.5, 1 / request.penalty)
    wanted = request.error * jnp.clip(gain, 1e-3, 0.1)
    rtol = jnp.where(
        request.finishing, wanted / largest(gradient), largest(gradient) ** 0.5
    )
    rtol = jnp.clip(rtol, jnp.finfo(rhs.dtype).eps ** 0.6, 0.03)
    rtol = jnp.where(request.inspecting, 1e-4, rtol)
    diagonal = matrix.diagonal()
    found = matrix.iterate_and_solve(rhs, rtol, max_products, diagonal)
    return (
        found._replace(step=jnp.where(request.inspecting, 0, found.step)),
        lambda rhs: matrix.iterate_and_solve(rhs, 0.03, max_products, diagonal).step,
    )

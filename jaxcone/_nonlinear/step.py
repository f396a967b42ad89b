"""One step of the augmented Lagrangian method, in scaled variables.

Every step solves

    (W + rho J' V J + shift I) dx = -(grad f - J' u),    u = V (y - rho g).

A step of *descent* takes V at `y - rho g`, which makes it Newton's step on the augmented
Lagrangian, and searches along it. A *polishing* step takes V at `y - rho s` for a large
rho, which makes it Newton's step on the projection equations, stabilised by 1 / rho so
that dependent constraints do no harm. Sharing the code halves the time to compile.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._arrays import Flag, LinearMap, Scalar, Vector, divide, select
from .._backend.lanes import when
from .._linalg.tolerances import epsilon, half_precision, rounding
from .._newton.line_search import Trial, backtrack
from .._problem.sizes import probes
from .newton_system import Derivatives, NewtonMatrix
from .scaling import Point, Scaled

_DAMPING = 0.01
"""The shift over the error. A shift that vanishes with it keeps convergence quadratic."""

_WEAK = 1e-3
"""A relative multiplier below this counts as zero in the second-order test."""


class Request(NamedTuple):
    """The kind of step to take. It is one of descent unless a flag says otherwise."""

    polishing: Flag
    testing: Flag
    """The point is solved, and only the second-order condition is in question."""
    penalty: Scalar
    radius: Scalar
    """The relative distance that a step of descent should go, at most."""
    error: Scalar
    """The error of a point to polish, which sets the shift and the accuracy."""


class Step(NamedTuple):
    """Where a step led, and how."""

    point: Point
    length: Scalar
    accepted: Flag
    indefinite: Flag
    """The matrix had a direction of negative curvature."""
    accurate: Flag
    """The linear solve met its tolerance."""
    gradient: Scalar
    """The relative gradient of the augmented Lagrangian at the new point."""
    violation: Scalar
    raised: Vector
    """What to add to the multiplier to keep x away from where f is not defined."""

    @classmethod
    def none(cls, point: Point) -> "Step":
        """A step that stays at the point."""
        zero, no = jnp.zeros((), point.x.dtype), jnp.array(False)
        return cls(point, zero, no, no, ~no, zero, zero, jnp.zeros_like(point.y))


class _Direction(NamedTuple):
    newton: Vector
    negative: Vector
    """A direction of negative curvature, or zero."""
    accurate: Flag
    correction: Vector | float = 0


def take_step(
    scaled: Scaled, point: Point, request: Request, max_products: int | None
) -> Step:
    """Take the requested step; without matrices if there is a limit on products."""
    at = Derivatives(scaled, point.x)
    matrix, estimate, gradient = _newton_system(at, point, request)
    direction, inverse = _solve(matrix, gradient, request, max_products)
    direction = _within_radius(scaled, direction, gradient, request)
    if inverse is not None and not scaled.program.convex:
        correction = _second_order(
            matrix, inverse, direction.newton + direction.negative
        )
        direction = direction._replace(
            correction=jnp.where(request.polishing, 0, correction)
        )
    polished = _polished_z(matrix, point.y, estimate.y, direction.newton)
    trial = _line_search(at, point.y, estimate, gradient, direction, polished, request)
    indefinite = jnp.any(direction.negative != 0)
    new, new_gradient, violation = trial.result
    accepted = trial.accepted & ~(request.polishing & indefinite)
    blocked = ~request.polishing & (trial.length < 0.1)
    return Step(
        point=select(accepted, new, estimate),
        length=trial.length,
        accepted=accepted,
        indefinite=indefinite,
        accurate=direction.accurate,
        gradient=scaled.x_norm(new_gradient),
        violation=jnp.where(accepted, violation, scaled.violation(at.g, estimate.s)),
        raised=_raise_multiplier(
            at, direction.newton, gradient, request.penalty, blocked
        ),
    )


def _newton_system(
    at: Derivatives, point: Point, request: Request
) -> tuple[NewtonMatrix, Point, Vector]:
    """The matrix, the point with the multiplier u, and the gradient there."""
    scaled, (x, y, s), rho = at.scaled, point, request.penalty
    z = y - rho * jnp.where(request.polishing, s, at.g)
    estimate, slack, V = scaled.split(z)
    u = jnp.where(request.polishing, V(y - rho * (at.g - s)), estimate)
    gradient = scaled.gradient(x, u)

    if not scaled.program.convex:
        # A constraint without a multiplier holds x on one side only, so its penalty may
        # hide a way down. Smoothing moves the slack just there, which releases it.
        smoothed = scaled.split(z, jnp.asarray(_WEAK**2, z.dtype))[1]
        z = jnp.where(request.testing, z - (smoothed - slack), z)

    # Smoothing lets the matrix foresee the constraints that the step will run into.
    size = jnp.where(request.polishing | request.testing, 0, scaled.x_norm(gradient))
    *_, V = scaled.split(z, 0.1 * size**2)
    shift = _DAMPING * jnp.where(
        request.polishing, request.error, size / request.radius
    )
    shift += epsilon(x.dtype) ** 2
    product = at.hessian(jnp.where(request.polishing, y, estimate))

    def W(h: Vector) -> Vector:
        # A curvature may be infinite on the edge of a domain, as that of x^1.5 is.
        return jnp.nan_to_num(product(h), nan=0, posinf=0, neginf=0)

    return NewtonMatrix(at, W, V, rho, shift), Point(x, u, slack / rho), gradient


def _solve(
    matrix: NewtonMatrix, gradient: Vector, request: Request, max_products: int | None
) -> tuple[_Direction, LinearMap | None]:
    """Newton's direction, by conjugate gradients or by an inverse that is returned too."""
    if max_products is None:
        inverse, negative = matrix.factorise()
        newton = inverse(-gradient)
        return _Direction(newton, negative, jnp.all(jnp.isfinite(newton))), inverse

    # The forcing term. The penalty limits what polishing gains, however well it is solved.
    size = matrix.at.scaled.x_norm(gradient)
    gain = jnp.clip(jnp.maximum(request.error**0.5, 1 / request.penalty), 1e-3, 0.1)
    rtol = jnp.where(request.polishing, gain * request.error / size, size**0.5)
    rtol = jnp.clip(rtol, half_precision(size.dtype) / 10, 0.03)
    # Conjugate gradients meet only the curvature that the right-hand side excites.
    rhs, rtol = select(
        request.testing, (probes(1, gradient)[0], 1e-4), (-gradient, rtol)
    )
    newton, negative, error = matrix.conjugate_gradients(rhs, rtol, max_products)
    newton = jnp.where(request.testing, 0, newton)
    return _Direction(newton, negative, error <= rtol), None


def _second_order(matrix: NewtonMatrix, inverse: LinearMap, step: Vector) -> Vector:
    """The c that keeps `x + t step + t^2 c` on the active constraints to second order.

    It solves the Newton system for their curvature `g(x + step) - g - J step` (Fletcher,
    "Second order corrections for non-differentiable optimization"). Without it, a large
    penalty on a curved constraint allows only short steps.
    """
    at = matrix.at
    curvature = at.scaled.g(at.x + step) - at.g - at.jacobian(step)
    correction = inverse(-matrix.penalty * at.transposed(matrix.V(curvature)))
    return jnp.where(jnp.all(jnp.isfinite(correction)), correction, 0)


def _within_radius(
    scaled: Scaled, direction: _Direction, gradient: Vector, request: Request
) -> _Direction:
    """Cut a step of descent to four radii, and go one radius down negative curvature."""
    newton, negative, radius = direction.newton, direction.negative, request.radius
    cut = jnp.minimum(1, 4 * radius / scaled.x_norm(newton))
    length = jnp.where(gradient @ negative > 0, -radius, radius)
    return direction._replace(
        newton=jnp.where(request.polishing, 1, cut) * newton,
        negative=divide(length, scaled.x_norm(negative)) * negative,
    )


def _polished_z(matrix: NewtonMatrix, y: Vector, u: Vector, newton: Vector) -> Vector:
    """The new `y - s` of a polishing step, from the eliminated rows of its system."""
    moved, rho = matrix.at.jacobian(newton), matrix.penalty
    new_y = u - rho * matrix.V(moved)
    return new_y - (matrix.at.g + moved + (new_y - y) / rho)


def _line_search(
    at: Derivatives,
    y: Vector,
    estimate: Point,
    gradient: Vector,
    direction: _Direction,
    polished: Vector,
    request: Request,
) -> Trial:
    """Search for a lower augmented Lagrangian. Polishing asks only for finite values."""
    scaled, x, rho = at.scaled, at.x, request.penalty

    def penalty(new_y: Vector) -> Scalar:
        """`(norm(new_y)^2 - norm(y)^2) / (2 rho)`, without the cancellation."""
        return (new_y - y) / rho @ (new_y + y) / 2

    value = scaled.f(x)
    terms = jnp.abs(estimate.y) @ (scaled.scaling.y_size + jnp.abs(at.g))
    noise = rounding(x.dtype) * (
        jnp.abs(value) + terms + jnp.abs(gradient) @ jnp.abs(x)
    )
    length = jnp.abs(direction.negative) @ scaled.scaling.x_size
    level = jnp.abs(gradient @ direction.negative) <= half_precision(x.dtype) * length

    def evaluate(t: Scalar) -> tuple[Scalar, tuple[Point, Vector, Scalar]]:
        # From a stationary point on a boundary only one side leads down, so try both.
        flip = level & (jnp.round(jnp.log2(t)) % 2 == 1)
        negative = jnp.where(flip, -direction.negative, direction.negative)
        new = x + t * (direction.newton + negative + t * direction.correction)
        g = scaled.g(new)
        new_y, s, _ = scaled.split(jnp.where(request.polishing, polished, y - rho * g))
        s = jnp.where(request.polishing, s, s / rho)
        new_gradient = scaled.gradient(new, new_y)
        change = (scaled.f(new) - value) + (penalty(new_y) - penalty(estimate.y))
        # Where rounding hides the change, the slopes still show it (Hager and Zhang).
        trapezoid = (gradient + new_gradient) @ (new - x) / 2
        hidden = jnp.where(request.testing, jnp.inf, trapezoid)
        change = jnp.where(jnp.abs(change) <= noise, hidden, change)
        change = jnp.where(request.polishing, 0, change)
        result = Point(new, new_y, s), new_gradient, scaled.violation(g, s)
        return jnp.where(
            jnp.isfinite(trapezoid + scaled.f(new)), change, jnp.nan
        ), result

    slope = gradient @ (direction.newton + direction.negative)
    allowed = jnp.where(request.polishing, jnp.inf, jnp.zeros_like(slope))
    return backtrack(evaluate, allowed, slope)


def _raise_multiplier(
    at: Derivatives, newton: Vector, gradient: Vector, rho: Scalar, blocked: Flag
) -> Vector:
    """Twice the gradient that presses x against the edge of f's domain, if it is stuck.

    The penalty holds x only once it is outside. A function such as x^1.5 cannot go
    there, so its multiplier has to come down from above.
    """
    scaled, nothing = at.scaled, jnp.zeros_like(at.g)
    if not scaled.program.confined:
        return nothing
    m = scaled.program.cone.dim
    pressure = gradient / (scaled.scaling.rows[m:] * scaled.scaling.columns)

    def raised(change: Vector) -> Vector:
        z = change[m:] + 2 * pressure - rho * at.g[m:]
        return change.at[m:].set(z + scaled.program.domain._project(-z))

    undefined = ~jnp.isfinite(jnp.sum(scaled.gradient(at.x + newton, nothing)))
    return when(blocked & undefined, raised, nothing)

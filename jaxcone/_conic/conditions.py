"""The tests for optimality, infeasibility and unboundedness, in a program's `Units`."""

from typing import NamedTuple

import jax.numpy as jnp

from .._arrays import Flag, Scalar, Vector, divide
from .units import Triple, Units


class Products(NamedTuple):
    """P x, A x and A'y."""

    Px: Vector
    Ax: Vector
    Ay: Vector


def optimality_error(
    units: Units,
    point: Triple,
    products: Products,
    outside: tuple[Vector, Vector] | None = None,
) -> Scalar:
    """The largest relative error in feasibility, stationarity and the value.

    Each equation must hold both in the caller's norm and in the equilibrated one, where
    a huge bound or a row in large units cannot hide the others. The value is in error by
    `s'y + x'(P x + q + A'y) - y'(A x + s - b)`; the terms count separately, so that a
    large x or y cannot pass by cancellation. `outside` is how far s and y lie from
    their cones, unless that is zero by construction.
    """
    x, y, s = point
    Px, Ax, Ay = products
    q, b, far = units.q, units.b, units.far
    primal = jnp.where(far, jnp.maximum(Ax - b, 0), Ax + s - b)
    dual = Px + q + Ay
    row_norm, column_norm = _relative(1 / units.rows), _relative(1 / units.columns)

    x_size, gradient_size, raw_gradient = _sizes(
        x, _larger(Px, q, Ay), column_norm * _larger(Px, q, Ay)
    )
    y_size, slack_size, raw_slack = _sizes(
        y, jnp.where(far, 0, Ax), row_norm * _larger(Ax, jnp.where(far, 0, b))
    )
    # Where terms cancel, rounding errors in proportion to x and y remain. Those are
    # allowed for up to a point: a diverging iterate must not excuse its own errors.
    eps = float(jnp.finfo(x.dtype).eps)
    rounding, limit = eps ** (1 / 3), eps**-0.2
    curvature = units.weight * x_size
    y_size = jnp.minimum(y_size, limit * jnp.clip(gradient_size, units.dual_floor, 1))
    gradient_floor = units.dual_floor + jnp.minimum(
        rounding * (y_size + curvature), limit
    )
    x_size = _larger(jnp.minimum(x_size, limit), slack_size, units.primal_floor)
    y_size = _larger(y_size, gradient_size, gradient_floor)
    raw_slack = _larger(raw_slack, units.primal_floor, rounding * x_size)
    raw_gradient = jnp.maximum(raw_gradient, gradient_floor)

    row_errors = jnp.abs(primal) * jnp.maximum(
        1 / (x_size + units.bounds), row_norm / raw_slack
    )
    if outside is not None:
        row_errors = _larger(
            row_errors, outside[0] / (x_size + units.bounds), outside[1] / y_size
        )
    column_errors = dual * jnp.maximum(1 / y_size, column_norm / raw_gradient)

    stationarity, linear, quadratic, costs = _sums(
        x * dual, q * x, x * Px, jnp.abs(q * x)
    )
    slackness, feasibility, prices = _sums(
        jnp.where(far, b, s) * y, y * primal, jnp.abs(b * y)
    )
    value_floor = units.primal_floor * units.dual_floor + rounding * (
        x_size * y_size + jnp.minimum(prices, y_size)
    )
    value_size = _larger(linear, quadratic, jnp.minimum(costs, limit), value_floor)
    value_error = _larger(slackness, stationarity, feasibility) / value_size
    errors = jnp.concatenate([row_errors, column_errors, value_error[None]])
    # On some back ends a reduction by `max` may drop a NaN.
    return jnp.where(jnp.isnan(jnp.sum(errors)), jnp.nan, jnp.max(jnp.abs(errors)))


def certificate_errors(
    units: Units, point: Triple, products: Products, tol: float
) -> tuple[Scalar, Scalar]:
    """The errors of y as proof of infeasibility and of x as a ray, for s and y in cones.

    y needs `A'y = 0` and `b'y < 0`. x needs `P x = 0`, `A x + s = 0` and `q'x < 0`. Each
    zero is measured both beside the vector's size and beside the margin, so an error e
    puts any solution, or its value, beyond 1 / e times the scale of the data. The error
    is infinite if the margin is too small to trust.
    """
    x, y, s = point
    Px, Ax, Ay = products
    Px = divide(Px, units.weight)
    rounding = 16 * float(jnp.finfo(x.dtype).eps)

    def beside(error: Scalar, size: Scalar, margin: Scalar) -> Scalar:
        return jnp.where(error <= rounding * size, 0, error / jnp.minimum(size, margin))

    def trusted(error: Scalar, margin: Scalar, terms: Scalar) -> Flag:
        return (margin > tol * terms) & (margin * tol**0.5 > error)

    x_size, Ay_size, Px_size = _sizes(x, Ay, Px)
    y_size, slack = _sizes(y, jnp.where(units.far, 0, Ax + s))
    price, prices = _sums(units.b * y, jnp.abs(units.b * y))
    cost, costs, curvature = _sums(units.q * x, jnp.abs(units.q * x), x * Px)
    # On the path P x falls only as the square root of the other errors, but x'Px as they.
    ray = _larger(
        beside(slack, x_size, -cost),
        Px_size / x_size,
        beside(curvature, x_size**2, cost**2),
    )
    proof = beside(Ay_size, y_size, -price)
    return (
        jnp.where(trusted(Ay_size, -price, prices), proof, jnp.inf),
        jnp.where(trusted(slack, -cost, costs), ray, jnp.inf),
    )


def _larger(*arrays: Vector) -> Vector:
    result = jnp.abs(arrays[0])
    for array in arrays[1:]:
        result = jnp.maximum(result, jnp.abs(array))
    return result


def _relative(weights: Vector) -> Vector:
    return weights / jnp.max(weights, initial=0)


# One reduction of a stack compiles to one kernel, where several would take one each.


def _sizes(*vectors: Vector) -> tuple[Scalar, ...]:
    return tuple(jnp.max(jnp.abs(jnp.stack(vectors)), axis=1, initial=0))


def _sums(*vectors: Vector) -> tuple[Scalar, ...]:
    return tuple(jnp.sum(jnp.stack(vectors), axis=1))

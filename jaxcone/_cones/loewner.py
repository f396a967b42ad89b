"""The Loewner operator F(x) = sum_i f(lambda_i) c_i of a user's scalar function.

F'(x) scales the Peirce space J_ik by the divided difference f[lambda_i, lambda_k], and

    F''(x)[g, h] = 2 sum_j W_j Q(g, h) c_j,

where W_j scales J_ik by f[lambda_i, lambda_j, lambda_k]. Both follow from Cauchy's
integral over the derivatives of the resolvent, and hold in every Jordan algebra.
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import Scalar, Vector, divide, stop_gradient
from .._newton.sealing import sealed
from .algebra import AbstractAlgebra, Eigenvalues, Frame, Weights
from .spectral import deferred, displacement, frozen, quadratic

Function = Callable[[Scalar], Scalar]


def loewner(algebra: AbstractAlgebra, f: Function, x: Vector) -> Vector:
    """F(x) on one block. `f` is a PyTree whose leaves may be differentiated."""
    values, frame = frozen(algebra, x)
    image = algebra._compose(frame, jax.vmap(f)(values))
    return image + _increment(algebra, f, x, values, frame)


@eqx.filter_custom_jvp
def _increment(
    algebra: AbstractAlgebra, f: Function, x: Vector, values: Eigenvalues, frame: Frame
) -> Vector:
    """F(x) less F at the frozen x: zero, with the derivatives in x."""
    return x - x


@_increment.def_jvp
def _increment_jvp(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    algebra, f, x, values, frame = primals
    _, df, dx, *_ = tangents
    left, right = algebra._pairs(values)

    def slopes(f: Function) -> Weights:
        return jax.vmap(lambda a, b: first_difference(f, a, b))(left, right)

    def curvature(g: Vector, h: Vector) -> Vector:
        fixed = stop_gradient(f)

        def term(unit: Eigenvalues, middle: Scalar) -> Vector:
            weights = jax.vmap(lambda a, b: second_difference(fixed, a, middle, b))
            spread = quadratic(algebra, g, h, algebra._compose(frame, unit))
            return algebra._scale(frame, weights(left, right), spread)

        return 2 * jax.vmap(term)(jnp.eye(values.size, dtype=x.dtype), values).sum(0)

    change = jnp.zeros_like(x)
    if dx is not None:
        weights = slopes(f)

        def quick(h: Vector) -> Vector:
            return algebra._scale(frame, weights, h)

        change += deferred(
            lambda h: quick(h) + curvature(displacement(x), h), quick, dx
        )
    if dx is not None and jax.tree.leaves(df):
        dweights = eqx.filter_jvp(slopes, (f,), (df,))[1]
        if dweights is not None:
            change += algebra._scale(frame, dweights, displacement(x))
    return sealed(_increment, *primals), change


def _derivative(f: Function) -> Function:
    return lambda t: jax.jvp(f, (t,), (jnp.ones_like(t),))[1]


def first_difference(f: Function, a: Scalar, b: Scalar) -> Scalar:
    """f[a, b]: the difference quotient, or the mean of f' where that would cancel."""
    offset = math.sqrt(0.15)
    nodes = a + (b - a) * jnp.array([0, 0.5 - offset, 0.5, 0.5 + offset, 1], a.dtype)
    slopes = jax.vmap(_derivative(f))(nodes)
    gauss = (5 * (slopes[1] + slopes[3]) + 8 * slopes[2]) / 18
    simpson = (slopes[0] + slopes[4] + 4 * slopes[2]) / 6
    return _quotient(f(a), f(b), a, b, gauss, simpson)


def second_difference(f: Function, a: Scalar, b: Scalar, c: Scalar) -> Scalar:
    """f[a, b, c], which is also half the mean of f'' over a triangle."""
    a, b, c = jnp.sort(jnp.stack([a, b, c]))
    nodes = jnp.stack([a, b, c, (a + b) / 2, (b + c) / 2, (a + c) / 2, (a + b + c) / 3])
    bends = jax.vmap(_derivative(_derivative(f)))(nodes) / 2
    cubic = bends[:3].sum() / 20 + bends[3:6].sum() * 2 / 15 + bends[6] * 9 / 20
    ends = jax.vmap(lambda t: first_difference(f, t, b))(jnp.stack([a, c]))
    return _quotient(ends[0], ends[1], a, c, cubic, bends[3:6].mean())


def _quotient(
    low: Scalar, high: Scalar, a: Scalar, b: Scalar, fine: Scalar, coarse: Scalar
) -> Array:
    """`(high - low) / (b - a)`, or `fine`, a quadrature of the same number.

    No fixed gap suits every function's scale. The quadrature is taken where it is within
    the quotient's rounding error, or where it has converged on a short interval: f may
    lose digits inside, as log(1 + t) does.
    """
    eps = float(jnp.finfo(a.dtype).eps)
    gap, size = b - a, jnp.maximum(jnp.abs(a), jnp.abs(b))
    rounding = 4 * eps * (jnp.abs(low) + jnp.abs(high) + size * jnp.abs(fine))
    agrees = jnp.isfinite(fine) & (jnp.abs(fine * gap - (high - low)) <= rounding)
    short = jnp.abs(gap) <= eps**0.25 * jnp.maximum(size, 1)
    converged = short & (jnp.abs(fine - coarse) < eps**0.75 * jnp.abs(fine))
    return jnp.where((gap == 0) | agrees | converged, fine, divide(high - low, gap))

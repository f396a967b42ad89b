"""Iterative refinement of an approximate inverse, by minimal-residual steps.

A regularised factorisation is wrong on the few smallest eigenvalues. Each step of the
generalised conjugate residual method recovers about one (Eisenstat, Elman and Schultz,
"Variational iterative methods for nonsymmetric systems of linear equations").
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Flag, LinearMap, Scalar, Vector, divide, largest
from .tolerances import rounding

_GAIN = 0.8
"""Refinement ends once two steps together leave more than this of the squared residual."""


class Refined(NamedTuple):
    """A solution of `K u = rhs`."""

    solution: Vector
    residual: Vector
    """`rhs - K u`."""
    correction: Vector
    """The rough inverse of the last residual but one. Where K is singular and that
    residual cannot be met, it points along the null space."""


def refine(
    apply: LinearMap,
    approximate: LinearMap,
    rhs: Vector,
    accuracy: Scalar,
    passes: int,
    memory: int,
    relative: float = 0,
) -> Refined:
    """Solve until the residual is below `accuracy + relative * largest(solution)`.

    Args:
        apply: The product with K.
        approximate: The product with a rough inverse of K. It is traced once.
        rhs: The right-hand side.
        accuracy: The residual to aim at, which the caller must check.
        passes: The most products with each map.
        memory: The earlier steps to which each new one is made conjugate.
        relative: A share of the solution's size that the residual may keep as well.
    """

    def improve(carry: tuple) -> tuple:
        (solution, residual, _), steps, images, squares, count = carry
        step = correction = approximate(residual)
        image = apply(step)
        overlaps = jnp.sum(images * image[None], axis=1)[:, None]
        step = step - jnp.sum(overlaps * steps, axis=0)
        image = image - jnp.sum(overlaps * images, axis=0)
        square, along, length = _dots([image, image, step], [image, residual, step])
        # A step in the null space has an image of rounding errors, which fits nothing.
        unit = jnp.where(
            square > (4 * rounding(rhs.dtype)) ** 2 * length, square**-0.5, 0
        )
        factor = jnp.where(count == 0, 1, along * unit * unit)
        unit = jnp.where(count == 0, 0, unit)
        residual = residual - factor * image
        return (
            Refined(solution + factor * step, residual, correction),
            _pushed(steps, unit * step),
            _pushed(images, unit * image),
            _pushed(squares, jnp.sum(residual * residual)),
            count + 1,
        )

    def unfinished(carry: tuple) -> Flag:
        (solution, residual, _), _, _, squares, count = carry
        target = divide(accuracy, size) + (relative and relative * largest(solution))
        gaining = (count < passes) & (squares[0] < _GAIN * squares[-1])
        return (count == 0) | (gaining & (largest(residual) > target))

    size = largest(rhs)
    blank = jnp.zeros((memory, rhs.size), rhs.dtype)
    start = Refined(jnp.zeros_like(rhs), divide(rhs, size), jnp.zeros_like(rhs))
    carry = start, blank, blank, jnp.full(3, jnp.inf, rhs.dtype), jnp.int32(0)
    result = jax.lax.while_loop(unfinished, improve, carry)[0]
    return Refined(*(size * part for part in result))


def _dots(left: list[Vector], right: list[Vector]) -> Vector:
    return jnp.sum(jnp.stack(left) * jnp.stack(right), axis=1)


def _pushed(stack: Float[Array, "memory ..."], item: Array) -> Array:
    return jnp.concatenate([item[None], stack])[:-1]

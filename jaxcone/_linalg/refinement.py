"""Iterative refinement of an approximate inverse, by minimal-residual steps.

A regularised factorisation is wrong on the few smallest eigenvalues. Each step of the
generalised conjugate residual method recovers about one (Eisenstat, Elman and Schultz,
"Variational iterative methods for nonsymmetric systems of linear equations").
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Flag, LinearMap, Scalar, Vector, largest, matmul, power_of_two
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
    memory: int,
    guess: Vector | None = None,
    relative: float = 0,
) -> Refined:
    """Solve until the residual is below `accuracy + relative * largest(solution)`.

    Args:
        apply: The product with K.
        approximate: The product with a rough inverse of K.
        rhs: The right-hand side.
        accuracy: The residual to aim at, which the caller must check.
        memory: The earlier steps to which each new one is made conjugate. There are
            `6 + 2 * memory` steps at most.
        guess: Where to begin. Without one, the first step is the plain rough solve.
        relative: A share of the solution's size that the residual may keep as well.
    """

    def improve(carry: tuple) -> tuple:
        (solution, residual, _), steps, images, squares, count, _ = carry
        step = correction = approximate(residual)
        image = apply(step)
        overlaps = matmul(images, image)
        step, image = step - matmul(overlaps, steps), image - matmul(overlaps, images)
        square, along = jnp.sum(image * image), jnp.sum(image * residual)
        # A step in the null space has an image of rounding errors, which fits nothing.
        real = square > (4 * rounding(rhs.dtype)) ** 2 * jnp.sum(step * step)
        plain = (count == 0) & (guess is None)
        unit = jnp.where(real & ~plain, jax.lax.rsqrt(square), 0)
        factor = jnp.where(plain, 1, along * unit * unit)
        new = Refined(solution + factor * step, residual - factor * image, correction)
        squares = _pushed(squares, jnp.sum(new.residual * new.residual))
        gaining = (count < 5 + 2 * memory) & (squares[0] < _GAIN * squares[-1])
        steps, images = _pushed(steps, unit * step), _pushed(images, unit * image)
        return new, steps, images, squares, count + 1, gaining & is_inaccurate(new)

    def is_inaccurate(at: Refined) -> Flag:
        excused = relative and relative * largest(at.solution)
        return largest(at.residual) > accuracy / size + excused

    size, zero = power_of_two(largest(rhs)), jnp.zeros_like(rhs)
    if guess is None:
        start, needed = Refined(zero, rhs / size, zero), jnp.array(True)
    else:
        start = Refined(guess / size, (rhs - apply(guess)) / size, zero)
        needed = is_inaccurate(start)
    blank, squares = jnp.tile(zero, (memory, 1)), jnp.full(3, jnp.inf, rhs.dtype)
    carry = start, blank, blank, squares, jnp.int32(0), needed
    result = jax.lax.while_loop(lambda carry: carry[-1], improve, carry)[0]
    return Refined(*(size * part for part in result))


def _pushed(stack: Float[Array, "memory ..."], item: Array) -> Array:
    return jnp.concatenate([item[None], stack])[:-1]

"""A symmetric system in least squares, given the inverse of a shifted matrix near it.

A regularised factorisation is wrong on the few smallest eigenvalues. Each step of the
generalised conjugate residual method recovers about one (Eisenstat, Elman and Schultz,
"Variational iterative methods for nonsymmetric systems of linear equations").
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Flag, LinearMap, Scalar, Vector, largest, matmul
from .._backend.lanes import in_lanes
from .tolerances import epsilon, rounding

_Earlier = tuple[Float[Array, "memory n"], ...]
"""Steps, and their images, which are orthonormal; or nothing."""

_MEMORY = 8
"""The earlier steps to which each new one is made conjugate."""
_GAIN = 0.8
"""Refinement ends once two steps together leave more than this of the squared residual."""
_ROUNDS = 6
"""Each shrinks the part of a right-hand side that no step can meet by eps / shift."""


def refined(
    apply: LinearMap,
    approximate: Callable[[Vector, Scalar], Vector],
    rhs: Vector,
    last: Scalar,
    solves: int,
    memory: int,
    plain: Flag | bool,
) -> Vector:
    """The solution of a system with one more equation, after a fixed number of solves.

    Args:
        apply: The product with all rows but the last.
        approximate: From a right-hand side and its last entry to a rough solution, which
            meets the last equation.
        rhs: The right-hand side, and `last` its last entry.
        solves: Their number. The first is taken whole.
        memory: The earlier steps to which each later one is made conjugate.
        plain: Whether to take them all whole. That converges more slowly, but does not
            amplify the null space of a system that has no solution.
    """

    def improve(carry: tuple, first: Flag) -> tuple[tuple, None]:
        solution, residual, earlier = carry
        step = approximate(residual, jnp.where(first, last, 0))
        image, length = apply(step), 1
        if plain is not True:
            (step, image), unit = _conjugate(step, image, earlier, 0)
            whole = first | plain
            length = jnp.where(whole, 1, jnp.vdot(image, residual) * unit * unit)
            earlier = _pushed(earlier, step, image, jnp.where(whole, 0, unit))
        return (solution + length * step, residual - length * image, earlier), None

    zero = jnp.zeros(rhs.size + 1, rhs.dtype)
    start = zero, rhs, () if plain is True else _blank(memory, zero, rhs)
    return jax.lax.scan(improve, in_lanes(start), np.arange(solves) == 0)[0][0]


def _conjugate(
    step: Vector, image: Vector, earlier: _Earlier, null: float
) -> tuple[tuple[Vector, Vector], Scalar]:
    """The step with its image made orthogonal to earlier ones, and 1 / its norm."""
    if earlier:
        steps, images = earlier
        overlaps = matmul(images, image)
        step, image = step - matmul(overlaps, steps), image - matmul(overlaps, images)
    square = jnp.vdot(image, image)
    # A step in the null space has an image of rounding errors, which fits nothing.
    real = square > max(4 * rounding(step.dtype), null) ** 2 * jnp.vdot(step, step)
    return (step, image), jnp.where(real, jax.lax.rsqrt(square), 0)


def _blank(memory: int, step: Vector, image: Vector) -> _Earlier:
    return tuple(jnp.zeros((memory, v.size), v.dtype) for v in (step, image) if memory)


def _pushed(earlier: _Earlier, step: Vector, image: Vector, unit: Scalar) -> _Earlier:
    pairs = zip((step, image), earlier, strict=False)
    return tuple(jnp.concatenate([unit * new[None], old[:-1]]) for new, old in pairs)


def least_squares(
    apply: LinearMap, approximate: LinearMap, rhs: Vector, positive: int, null: float
) -> Vector:
    """The solution of `K u = rhs`, or of its consistent part if K is singular.

    Refinement leaves the part of the right-hand side that lies in the null space, and
    that part, divided by the shift, pollutes the solution. So it is taken out, and the
    solve begun again.

    Args:
        apply: The product with K, whose entries are at most about 1.
        approximate: That with the inverse of `K + shift diag(I, -I)`, or nearly.
        rhs: The right-hand side.
        positive: The order of the first I.
        null: An eigenvalue below this counts as zero, as do those of rounding errors.
    """
    signs = np.where(np.arange(rhs.size) < positive, 1, -1).astype(rhs.dtype)
    size = largest(rhs) + float(jnp.finfo(rhs.dtype).tiny) ** 0.5

    def again(carry: tuple) -> tuple:
        met, _, count, _ = carry
        solution, residual, correction, unmet = _refine(apply, approximate, met, null)
        kernel = signs * correction
        met -= jnp.vdot(kernel, residual) / jnp.vdot(kernel, kernel) * kernel
        return met, solution, count + 1, unmet & (count + 1 < _ROUNDS)

    start = rhs / size, jnp.zeros_like(rhs), 0, True
    return size * jax.lax.while_loop(lambda carry: carry[-1], again, in_lanes(start))[1]


def _refine(
    apply: LinearMap, approximate: LinearMap, rhs: Vector, null: float
) -> tuple[Vector, Vector, Vector, Flag]:
    """The solution, its residual, the last rough solve, and whether the steps stalled.

    Where K is singular and the residual cannot be met, that solve is a null vector.
    """
    eps, noise = epsilon(rhs.dtype), rounding(rhs.dtype)

    def improve(carry: tuple) -> tuple:
        solution, residual, _, earlier, (last, before), count, _, _ = carry
        correction = approximate(residual)
        (step, image), unit = _conjugate(correction, apply(correction), earlier, null)
        length = jnp.vdot(image, residual) * unit * unit
        solution, residual = solution + length * step, residual - length * image
        square = jnp.vdot(residual, residual)
        unmet = square > (2 * noise) ** 2 + (4 * eps) ** 2 * jnp.vdot(
            solution, solution
        )
        going = unmet & (count < 5 + 2 * _MEMORY) & (square < _GAIN * before)
        earlier = _pushed(earlier, step, image, unit)
        return (
            solution,
            residual,
            correction,
            earlier,
            (square, last),
            count + 1,
            unmet,
            going,
        )

    zero, squares = jnp.zeros_like(rhs), (rhs.dtype.type(np.inf),) * 2
    start = zero, rhs, zero, _blank(_MEMORY, rhs, rhs), squares, 0, True, True
    *found, _, _, _, unmet, _ = jax.lax.while_loop(
        lambda c: c[-1], improve, in_lanes(start)
    )
    return *found, unmet  # pyright: ignore[reportReturnType]

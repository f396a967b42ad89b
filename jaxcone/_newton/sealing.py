"""Keep a `custom_jvp` rule alive where JAX would drop it."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from .._arrays import Vector, stop_gradient

_Tree = TypeVar("_Tree")


def sealed(function: Callable[..., _Tree], *arguments: Any) -> _Tree:
    """`function(*arguments)`, for a `custom_jvp` rule that calls its own function.

    Reverse mode through `scan` inlines every `custom_jvp` in the loop's body. A plain call
    would then give wrong second derivatives, in silence. JAX never opens the equation of
    a `custom_linear_solve`, so the live call goes there: (v, t) solves
    `v - t (live - frozen) = frozen` and `t = 1`. It runs only for a higher derivative.
    """
    flat, unravel = ravel_pytree(function(*stop_gradient(arguments)))

    def equation(v: Vector) -> Vector:
        live = ravel_pytree(function(*arguments))[0]
        moved = jnp.where(jnp.isfinite(flat), live - jax.lax.stop_gradient(live), 0)
        return v - v[-1] * jnp.pad(moved, (0, 1))

    def solve(_: Callable, rhs: Vector) -> Vector:
        return rhs

    rhs = jnp.pad(flat, (0, 1), constant_values=1)
    return unravel(jax.lax.custom_linear_solve(equation, rhs, solve, solve)[:-1])

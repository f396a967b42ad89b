"""Keep a `custom_jvp` rule alive where JAX would drop it."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from .._arrays import Vector

_Tree = TypeVar("_Tree")


def sealed(call: Callable[[], _Tree], value: _Tree) -> _Tree:
    """`value`, which must equal `call()`, with the derivatives of `call()`.

    Reverse mode through `scan` inlines every `custom_jvp` in the loop's body. A rule that
    calls its own function would then give wrong second derivatives, in silence. JAX never
    opens the equation of a `custom_linear_solve`, so the call goes there: (v, t) solves
    `v - t (call() - value) = value` and `t = 1`. It runs only for a higher derivative.
    """
    flat, unravel = ravel_pytree(jax.lax.stop_gradient(value))

    def equation(v: Vector) -> Vector:
        live = ravel_pytree(call())[0]
        moved = jnp.where(jnp.isfinite(flat), live - jax.lax.stop_gradient(live), 0)
        return v - v[-1] * jnp.pad(moved, (0, 1))

    def solve(_: Callable, rhs: Vector) -> Vector:
        return rhs

    rhs = jnp.pad(flat, (0, 1), constant_values=1)
    return unravel(jax.lax.custom_linear_solve(equation, rhs, solve, solve)[:-1])

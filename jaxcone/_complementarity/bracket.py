"""The size of each block of a solution, from the signs of F alone.

A Jacobian misjudges that size by orders of magnitude if F is like exp, log or a root.
"""

import jax
import jax.numpy as jnp

from .._arrays import Vector, divide
from .residual import Function
from .sets import AbstractSet, negligible

_FIRST_STRIDE = 2
"""In the logarithm of a block's length."""
_TRIALS = 64
"""Enough to cross 20 orders of magnitude and then find a few digits."""


def bracket(function: Function, within: AbstractSet, like: Vector) -> Vector:
    """A point at which F turns against each block's move from the set's least point.

    Each block moves along -F. Its length grows while F still pulls it on, and else
    shrinks, by a factor whose logarithm halves at each turn. If the blocks are single
    entries and F is separable and monotone, this converges to the solution.
    """
    origin = within.anchor(jnp.zeros_like(like))
    pull = -jnp.nan_to_num(function(within.nudge(origin)))
    pull = jnp.clip(pull, -1 / negligible(like), 1 / negligible(like))
    direction = divide(pull, within.by_block(jnp.abs(pull)))

    def trial(_: int, carry: tuple) -> tuple:
        exponent, stride = carry[:2]
        x = within.project(origin + jnp.exp(exponent) * direction)
        work = (x - origin) * function(x)
        onwards, back = (within.by_block(jnp.maximum(w, 0)) for w in (-work, work))
        stride = jnp.where((onwards > back) == (stride > 0), stride, -stride / 2)
        return exponent + stride, stride, x

    first = jnp.zeros_like(like), jnp.full_like(like, -_FIRST_STRIDE), origin
    return jax.lax.fori_loop(0, _TRIALS, trial, first)[-1]

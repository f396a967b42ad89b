"""Fixed pseudo-random probes, and the sizes of functions and blocks that they give."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Vector
from .._cones.base import AbstractCone
from .._cones.product import padded

_Tree = TypeVar("_Tree")


def noise(seed: Array | int, like: Vector) -> Vector:
    """Entries of mean 0 and variance 1, uniform, that depend only on the seed.

    A multiplicative hash is random enough for probes, and compiles far faster than
    `jax.random` does.
    """
    bits = jnp.arange(like.size, dtype=jnp.uint32) * np.uint32(0x9E3779B9)
    bits += (jnp.asarray(seed).astype(jnp.uint32) + 1) * np.uint32(0x7FEB352D)
    for factor in 0x85EBCA6B, 0xC2B2AE35:
        bits = (bits ^ (bits >> 15)) * np.uint32(factor)
    return (bits.astype(like.dtype) * 2.0**-31 - 1) * 3**0.5


def probes(count: int, like: Vector) -> Float[Array, "count n"]:
    """Fixed, irregular vectors whose entries have either sign and a size in [0.5, 1]."""
    draws = jax.vmap(lambda seed: noise(seed, like))(jnp.arange(count, dtype=jnp.int32))
    return jnp.copysign(0.5 + jnp.abs(draws) / 3.5, draws)


def slopes(
    function: Callable[[Vector], _Tree],
    x: Vector,
    moves: Sequence[tuple[float, Vector]],
) -> tuple[_Tree, _Tree]:
    """`function(x)`, and how much each of its entries changes over given lengths.

    For each move (h, lengths) this takes difference quotients along a probe of size
    `h * lengths`, and the result estimates `abs(jacobian) @ lengths`. Unlike a
    derivative, the lesser of the two one-sided quotients does not blow up beside a
    pole, and does not vanish where the function is flat at x alone.
    """
    count = len(moves)
    offsets = probes(count, x) * jnp.stack([h * by for h, by in moves])
    steps = jnp.array([[h] for h, _ in moves], x.dtype)
    points = x[None] + jnp.concatenate([jnp.zeros_like(x)[None], offsets, -offsets])

    def slope(values: Array) -> Vector:
        changes = jnp.abs(values[1:] - values[:1])
        lesser = jnp.fmin(changes[:count], changes[count:]) / steps
        return jnp.max(jnp.where(jnp.isfinite(lesser), lesser, 0), axis=0)

    values = jax.vmap(function)(points)
    return jax.tree.map(lambda v: v[0], values), jax.tree.map(slope, values)


def by_block(cone: AbstractCone, values: Vector, reduce: Callable = jnp.max) -> Vector:
    """Each entry replaced by the largest in its block: weights that keep the cone."""
    return padded(cone)._layout.spread(values, reduce)

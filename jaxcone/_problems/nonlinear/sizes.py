"""How large a function and its slope are near a point, from a few evaluations."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from ..._arrays import Vector
from ..._cones.base import AbstractCone
from ..._cones.product import as_product

_Tree = TypeVar("_Tree")


def probes(count: int, size: int, dtype: DTypeLike) -> Float[Array, "count size"]:
    """Fixed, irregular vectors whose entries have either sign and a size in [0.5, 1]."""
    # An integer hash compiles to one small kernel, and needs no key.
    bits = jnp.arange(1, count * size + 1, dtype=jnp.uint32).reshape(count, size)
    for factor in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = bits * np.uint32(factor)
        bits = bits ^ (bits >> 15)
    uniform = (bits >> 8).astype(dtype) / 2**24
    return jnp.where(uniform < 0.5, uniform - 1, uniform)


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
    offsets = probes(count, x.size, x.dtype) * jnp.stack([h * by for h, by in moves])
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
    return as_product(cone)._layout.spread(values, reduce)


def power_of_two(size: Array) -> Array:
    """A power of two near each size, by which scaling is exact; 1 if there is none."""
    usable = jnp.isfinite(size) & (size >= jnp.finfo(size.dtype).tiny ** 0.9)
    mantissa, _ = jnp.frexp(jnp.where(usable, size, 1))
    return jnp.where(usable, size / (2 * mantissa), 1)

"""Fixed pseudo-random probes, and the sizes of functions and blocks that they give."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import LinearMap, Vector, matmul
from .._cones.base import AbstractCone
from .._cones.product import padded

_DENSE_ENTRIES = 100_000
"""Up to this size a matrix costs less than the probes that would stand for it."""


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


def magnitudes(
    M: LinearMap, column: Vector, row: Vector
) -> tuple[LinearMap, LinearMap]:
    """The products with `abs(M)` and its transpose, for M from `column` to `row` vectors.

    A large M is not formed: four probes then give an estimate that is never too high.
    What is not finite, such as the curvature of x^1.5 at 0, counts as zero.
    """

    def finite(array: Array) -> Array:
        return jnp.where(jnp.isfinite(array), jnp.abs(array), 0)

    if column.size * max(column.size, row.size) <= _DENSE_ENTRIES:
        entries = finite(jax.vmap(M)(jnp.eye(column.size, dtype=column.dtype)))
        return lambda v: matmul(v, entries), lambda u: matmul(entries, u)

    def estimate(apply: LinearMap) -> LinearMap:
        return lambda v: jnp.max(
            finite(jax.vmap(apply)(probes(4, v) * v[None])), axis=0
        )

    return estimate(M), estimate(lambda u: jax.linear_transpose(M, column)(u)[0])


def by_block(cone: AbstractCone, values: Vector, reduce: Callable = jnp.max) -> Vector:
    """Each entry replaced by the largest in its block: weights that keep the cone."""
    return padded(cone)._layout.spread(values, reduce)

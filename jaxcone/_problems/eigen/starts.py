"""Random starts that a lane can draw for itself, cheaply, in the middle of a loop."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Int, UInt32

from ..._arrays import Scalar, Vector
from ..._cones.base import AbstractCone

Seed = UInt32[Array, ""]


class Draw(NamedTuple):
    """A starting point, and how to explore from it before damping sets in."""

    z: Vector
    exploring: Int[Array, ""]
    """The number of steps that use `push` for their damping factor, in place of 1."""
    push: Scalar
    """0 gives Newton's method, and a negative factor climbs to unstable eigenvalues."""


class Starts(eqx.Module):
    """Points from deep inside a cone to far outside it, where x has few nonzero parts."""

    centre: Vector

    def __init__(self, cone: AbstractCone, dtype: DTypeLike):
        self.centre = central_point(cone, dtype)

    def draw(self, seed: Seed) -> Draw:
        """The start that belongs to a seed."""
        depth, length, push = (
            noise(seed + i, 1, self.centre.dtype)[0] for i in (1, 2, 3)
        )
        z = noise(seed, self.centre.size, self.centre.dtype)
        return Draw(
            z + (0.5 + 4.5 * depth) * self.centre,
            (3.5 + 4.5 * length).astype(jnp.int32),
            0.65 * push - 0.55,
        )


def central_point(cone: AbstractCone, dtype: DTypeLike) -> Vector:
    """A point well inside any cone: the mean of the projections of some noise."""
    points = jax.vmap(lambda seed: noise(seed, cone.dim, dtype))(
        np.arange(8, dtype="u4")
    )
    projections = jax.vmap(lambda z: cone._linearise(z)[0])
    return jnp.mean(projections(jnp.concatenate([points, -points])), axis=0)


def noise(seed: Seed, size: int, dtype: DTypeLike) -> Vector:
    """Numbers uniform in (-1, 1). `jax.random` would cost more than a Newton step."""
    bits = scramble(scramble(seed) + jnp.arange(size, dtype=jnp.uint32))
    return ((bits >> 9).astype(jnp.int32).astype(dtype) + 0.5) / 2**22 - 1


def scramble(bits: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """A bijection of 32-bit words: an offset, then the finaliser of MurmurHash3."""
    bits = bits + np.uint32(0x9E3779B9)
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)

"""Random starts that a lane can draw for itself, cheaply, in the middle of a loop."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Int, UInt32

from .._arrays import Scalar, Vector
from .._cones.base import AbstractCone
from .._problem.sizes import noise

Seed = UInt32[Array, ""]


class Draw(NamedTuple):
    """A starting point, and how to explore from it before damping sets in."""

    z: Vector
    exploring: Int[Array, ""]
    """The number of steps that take `damping` as it is, however small."""
    damping: Scalar
    """0 gives Newton's method, and a negative factor climbs to unstable eigenvalues."""
    side: Scalar
    """1 or -1, for the greater or the lesser Rayleigh root of a quadratic problem."""


class Starts(eqx.Module):
    """Points from deep inside a cone to far outside it, where x has few nonzero parts."""

    centre: Vector

    def __init__(self, cone: AbstractCone, dtype: DTypeLike):
        self.centre = central_point(cone, dtype)

    def draw(self, seed: Seed) -> Draw:
        """The start that belongs to a seed.

        It lies from -4 to 5 centres deep, and explores for up to 8 steps with a damping
        from -1.2 to 0.1.
        """
        draws = noise(seed, jnp.pad(self.centre, (0, 4))) / 3**0.5
        z, (depth, length, damping, side) = draws[:-4], draws[-4:]
        return Draw(
            z + (0.5 + 4.5 * depth) * self.centre,
            (3.5 + 4.5 * length).astype(jnp.int32),
            0.65 * damping - 0.55,
            jnp.copysign(jnp.ones_like(side), side),
        )


def central_point(cone: AbstractCone, dtype: DTypeLike) -> Vector:
    """A point well inside any cone: the mean of the projections of some noise."""
    like = jnp.zeros(cone.dim, dtype)
    points = jax.vmap(lambda seed: noise(seed, like))(np.arange(8, dtype="u4")) / 3**0.5
    projections = jax.vmap(lambda z: cone._linearise(z)[0])
    return jnp.mean(projections(jnp.concatenate([points, -points])), axis=0)

"""The eigenspaces that all elements of the projection's generalized Jacobian share."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Vector
from .._backend import lapack
from .._cones.base import AbstractCone
from .._cones.kinks import Extreme, Selected
from .._cones.product import as_product

_PROBES = 4


class Subspaces(NamedTuple):
    """An orthonormal basis, and the eigenvalues in it of the two extreme elements."""

    basis: np.ndarray
    least: np.ndarray
    greatest: np.ndarray


def subspaces(cone: AbstractCone, z: Vector, cutoff: float) -> Subspaces:
    """The subspaces at z, whose eigenvalues up to 1 in size count as zero.

    An eigenvalue of an element within `cutoff` of 0 or 1 is rounded to it.
    """
    product = as_product(cone)
    basis, values = np.zeros((cone.dim, cone.dim)), np.zeros(cone.dim)
    places = product._layout.split(np.arange(cone.dim))  # pyright: ignore[reportArgumentType]
    for group, place in zip(product._groups, map(np.asarray, places), strict=True):
        marked = np.asarray(_marked(group, z[place]), float)
        values[place], vectors = np.linalg.eigh(marked)
        basis[place[:, :, None], place[:, None, :]] = vectors
    kink = values < -0.5
    least = np.where(values < cutoff, 0, np.where(values > 1 - cutoff, 1, values))
    return Subspaces(basis, least, np.where(kink, 1, least))


@jax.jit
@jax.vmap
@jax.default_matmul_precision("highest")
def _marked(block: AbstractCone, z: Vector) -> jax.Array:
    """The smallest element, with the eigenvalue -1 where the elements differ."""
    eye = jnp.eye(z.size, dtype=z.dtype)

    def element(cone: AbstractCone, z: Vector) -> jax.Array:
        return jax.vmap(cone._linearise(z)[1])(eye)

    if block._algebra is not None:
        least, greatest = (
            element(Selected(block._algebra, Extreme(1.0, inside)), z)  # pyright: ignore[reportArgumentType]
            for inside in (False, True)
        )
        return least - (greatest - least)

    # Without an algebra, a kink shows as a jump between the Jacobians at nearby points.
    steps = np.random.default_rng(0).normal(size=(_PROBES, z.size))
    steps[0] = np.arange(z.size) == 0
    steps /= np.linalg.norm(steps, axis=1, keepdims=True)
    steps = jnp.asarray(np.concatenate([0 * steps[:1], steps, -steps]), z.dtype)
    elements = jax.vmap(lambda step: element(block, z + step))(steps)
    jumps = elements[1:] - elements[:1]
    sizes, vectors = lapack.eigh(jnp.sum(jumps @ jumps, axis=0))
    kink = (vectors * (sizes > 0.05)[None, :]) @ vectors.T
    return (eye - kink) @ elements[0] @ (eye - kink) - kink

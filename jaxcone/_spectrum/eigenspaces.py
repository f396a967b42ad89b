"""The real eigenspaces of a matrix whose eigenvalues may be repeated or defective.

Rounding scatters an eigenvalue of multiplicity k by up to eps^(1/k), off the real axis
too. But it moves the coefficients of the polynomial with those k roots only by about
eps. So their mean is accurate, and the power sums about the mean nearly vanish. An SVD
at the mean then gives the eigenspace. Matrices here have a norm of about 1.
"""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Int

from .._arrays import Flag, Scalar, Vector
from .._backend import lapack
from .._eigen.coefficients import Square
from .candidates import or_zeros

Mask = Bool[Array, " n"]
Roots = Complex[Array, " n"]
_Tree = TypeVar("_Tree")


class Eigensystem(eqx.Module):
    """Eigenvalues and unit eigenvectors (columns), with estimates of their errors."""

    values: Roots
    left: Complex[Array, "n n"]
    right: Complex[Array, "n n"]
    errors: Vector
    """How far the noise may move each eigenvalue."""
    drifts: Vector
    """How far it may turn each eigenvector: 1 or more at a repeated eigenvalue."""

    def __init__(self, matrix: Square, noise: Scalar):
        self.values, self.left, self.right = lapack.eig(matrix)
        cosines = jnp.abs(jnp.sum(self.left.conj() * self.right, axis=0))
        self.errors = noise / jnp.maximum(cosines, noise)
        distances = jnp.abs(self.values[:, None] - self.values[None, :])
        gaps = jnp.min(
            jnp.where(jnp.eye(len(matrix), dtype=bool), 1, distances), axis=1
        )
        # First-order theory overstates the pull of a defective neighbour without bound.
        others = jnp.minimum(jnp.max(self.errors), jnp.cbrt(noise))
        self.drifts = 10 * (self.errors + others) / jnp.maximum(gaps, noise)

    @property
    def converged(self) -> Flag:
        return jnp.all(jnp.isfinite(self.errors), axis=-1)

    @property
    def maybe_real(self) -> Mask:
        return jnp.abs(self.values.imag) <= self.errors


def cluster(roots: Roots, near: Mask, index: Int[Array, ""], threshold: Scalar) -> Mask:
    """The most roots around one, among those `near`, that can be one multiple root."""
    offsets = roots - roots[index]
    distances = jnp.where(near, jnp.abs(offsets), jnp.inf)
    order = jnp.argsort(distances)
    z = offsets[order]
    s1, s2, s3, s4 = jnp.cumsum(jnp.stack([z, z**2, z**3, z**4]), axis=1)
    mean = s1 / jnp.arange(1, len(roots) + 1, dtype=distances.dtype)
    central = jnp.stack(
        [
            s2 - mean * s1,
            s3 - 3 * mean * s2 + 2 * mean**2 * s1,
            s4 - 4 * mean * s3 + 6 * mean**2 * s2 - 3 * mean**3 * s1,
        ]
    )
    fits = near[order] & jnp.all(jnp.abs(central) <= threshold, axis=0)
    return distances <= jnp.max(jnp.where(fits, distances[order], 0))


def centre(roots: Roots, members: Mask) -> tuple[Complex[Array, ""], Scalar]:
    """The mean of a cluster, and its radius about the real part of the mean."""
    mean = jnp.sum(jnp.where(members, roots, 0)) / jnp.sum(members, dtype=roots.dtype)
    return mean, jnp.max(jnp.where(members, jnp.abs(roots - mean.real), 0))


class Eigenspace(eqx.Module):
    """`matrix - value I = U diag(singular) Vt`, at a cluster of eigenvalues."""

    value: Scalar
    radius: Scalar
    multiplicity: Int[Array, ""]
    U: Square
    singular: Vector
    Vt: Square
    null: Mask
    """The singular values that count as zero; none if `value` is no eigenvalue."""

    @property
    def defect(self) -> Scalar:
        """The least change of the matrix that makes this a repeated eigenvalue's space."""
        singular = jnp.max(jnp.where(self.null, self.singular, 0))
        return jnp.where(self.multiplicity > 1, singular, 0)

    @property
    def gap(self) -> Scalar:
        """The least singular value that is not zero."""
        return jnp.min(jnp.where(self.null, 1, self.singular))

    @property
    def firmness(self) -> Scalar:
        """The change of the matrix that it takes to turn the space by about 1."""
        cosine = jnp.abs(self.U[:, -1] @ self.Vt[-1])
        return self.gap * jnp.where(self.multiplicity > 1, 1, cosine)


def shifted(matrix: Square, value: Array) -> Square:
    return matrix - value * jnp.eye(len(matrix), dtype=matrix.dtype)


def visit_eigenspaces(
    matrix: Square,
    system: Eigensystem,
    pending: Mask,
    noise: Scalar,
    visit: Callable[[Eigenspace, _Tree], _Tree],
    carry: _Tree,
    skip: Callable[[Scalar, _Tree], Flag] | None = None,
) -> tuple[_Tree, Flag]:
    """`carry = visit(space, carry)` at each pending eigenvalue, and whether in doubt.

    A cluster whose mean is no eigenvalue holds distinct ones, which are then taken
    singly. Doubt remains if the SVD disagrees with `eig` on whether one of them is real.
    """
    values, errors = system.values, system.errors

    def step(state: tuple) -> tuple:
        pending, singly, carry, doubt = state
        index = jnp.argmax(pending)
        reach = 2 * jnp.minimum(errors, errors[index])
        near = (jnp.abs(values - values[index]) <= reach) & ~singly[index]
        members = cluster(values, near.at[index].set(True), index, 1000 * noise)
        mean, radius = centre(values, members)
        skipped = jnp.array(False) if skip is None else skip(mean.real, carry)
        skipped &= radius <= noise
        U, singular, Vt = or_zeros(
            ~skipped, lambda: tuple(lapack.svd(shifted(matrix, mean.real)))
        )
        null = (singular <= 4 * noise) & ~skipped
        space = Eigenspace(mean.real, radius, jnp.sum(members), U, singular, Vt, null)
        lone = singly[index] | (jnp.sum(members) == 1)
        doubt |= lone & ~skipped & (null[-1] != (jnp.abs(mean.imag) <= noise))
        done = members & (null[-1] | lone | skipped)
        pending = (pending & ~done).at[index].min(~lone)
        return pending, singly | members, visit(space, carry), doubt

    state = pending, jnp.zeros_like(pending), carry, ~system.converged
    return jax.lax.while_loop(lambda state: jnp.any(state[0]), step, state)[2:]

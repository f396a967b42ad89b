"""The rows of a cone by the role that they play in a convex program."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Vector
from .base import AbstractCone
from .lorentz import Lorentz
from .nonsymmetric import AbstractNonsymmetricCone
from .orthant import Orthant
from .product import Product, merged, padded
from .psd import PSD
from .subspaces import Free, Zero
from .symmetric import AbstractSymmetricCone


class Rows:
    """Masks of a cone's rows. They are static, so they are rebuilt while tracing.

    Attributes:
        product: The blocks, with all linear rows in one group of `Orthant(1)`, which is
            then traced once. The mask `equal` tells the equalities among them. A free
            row has been switched off, and reads 0 <= 1.
        groups: Each of its groups, with the rows of each block; -1 is padding.
        one_sided: The rows whose bound may be infinite.
        heads: The first row of each Lorentz block, and `tails` its others.
        jordan: The curved rows that have a Jordan algebra, once the cone is lifted.
    """

    def __init__(self, cone: AbstractCone):
        product = padded(cone)
        self.equal, self.free = _mask(product, Zero), _mask(product, Free)
        self.one_sided = _mask(product, Orthant) | self.free
        self.semidefinite, lorentz = _mask(product, PSD), _mask(product, Lorentz)
        self.heads = _mask(product, Lorentz, slice(1))
        self.tails = lorentz & ~self.heads
        self.curved = ~(self.equal | self.one_sided)
        self.nonsymmetric = _mask(product, AbstractNonsymmetricCone)
        self.jordan = self.curved & ~self.nonsymmetric
        self.product = merged(product, Zero | Free | Orthant, Orthant(1))
        self.layout = self.product._layout
        self.groups = list(zip(self.product._groups, self.layout.rows(), strict=True))

    def on_equalities(self, value: Vector | float, otherwise: Vector) -> Vector:
        """`where(equal, value, otherwise)`."""
        return (
            jnp.where(self.equal, value, otherwise) if self.equal.any() else otherwise
        )

    def project_dual(self, z: Vector) -> Vector:
        """The projection onto the dual cone, without a derivative."""
        parts = self.product._map(lambda cone, z: _nearest(cone.dual, z), z)
        return self.on_equalities(z, self.layout.join(parts, z))

    def repaired(self, s: Vector, y: Vector) -> tuple[Vector, Vector]:
        """A point of the cone near s, and the change that puts y in the dual cone.

        These are the nearest, except on a nonsymmetric block, whose projection is costly.
        """
        pairs = self.product._map(_repaired, s, y)
        inside, change = (
            self.layout.join([pair[k] for pair in pairs], s) for k in (0, 1)
        )
        return self.on_equalities(0, inside), self.on_equalities(0, change)


def _repaired(cone: AbstractCone, s: Vector, y: Vector) -> tuple[Array, ...]:
    if isinstance(cone, AbstractNonsymmetricCone):
        return s + cone._repair(s), cone.dual._repair(y)
    # By Moreau's decomposition, y's projection onto the dual cone is y + project(-y).
    return jnp.unstack(jax.vmap(lambda z: _nearest(cone, z))(jnp.stack([s, -y])))


def _mask(product: Product, kind: type, part: slice = slice(None)) -> np.ndarray:
    mask = np.zeros(product.dim, bool)
    for group, rows in zip(product._groups, product._layout.rows(), strict=True):
        rows = rows[:, part]
        mask[rows[rows >= 0]] = isinstance(group, kind)
    return mask


def _nearest(cone: AbstractCone, z: Vector) -> Vector:
    """`cone._project(z)`, which would also trace what its derivative needs."""
    if isinstance(cone, Orthant):
        return jnp.maximum(z, 0)
    if not isinstance(cone, AbstractSymmetricCone):
        return cone._project(z)
    values, frame = cone._decompose(z)
    return jnp.where(values[0] >= 0, z, cone._compose(frame, jnp.maximum(values, 0)))

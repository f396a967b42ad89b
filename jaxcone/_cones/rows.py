"""The rows of a cone by the role that they play in a convex program."""

import numpy as np

from .base import AbstractCone
from .nonsymmetric import AbstractNonsymmetricCone
from .orthant import Orthant
from .product import padded
from .subspaces import Free, Zero


class Rows:
    """Masks of a cone's rows. They are static, so they are rebuilt while tracing."""

    def __init__(self, cone: AbstractCone):
        product = padded(cone)
        self.layout = layout = product._layout
        self.groups = list(zip(product._groups, layout.rows(), strict=True))
        """Each group of cones, with the rows of each of its blocks; -1 is padding."""
        self.equal, self.free = self._mask(Zero), self._mask(Free)
        self.one_sided = self._mask(Orthant) | self.free
        """The rows whose bound may be infinite."""
        self.curved = ~(self.equal | self.one_sided)
        self.nonsymmetric = self._mask(AbstractNonsymmetricCone)
        self.jordan = self.curved & ~self.nonsymmetric
        """The curved rows that have a Jordan algebra, once the cone is lifted."""

    def _mask(self, kind: type) -> np.ndarray:
        mask = np.zeros(self.layout.size, bool)
        for group, rows in self.groups:
            mask[rows[rows >= 0]] = isinstance(group, kind)
        return mask

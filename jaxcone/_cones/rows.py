"""The rows of a cone by the role that they play in a convex program."""

import numpy as np

from .base import AbstractCone
from .orthant import Orthant
from .product import Layout, as_product
from .subspaces import Free, Zero


def rows_by_group(layout: Layout) -> list[np.ndarray]:
    """For each group of equal cones, the rows of each of its blocks."""
    shapes = list(zip(layout.counts, layout.widths, strict=True))
    ends = np.cumsum([count * width for count, width in shapes], dtype=int)
    return list(map(np.reshape, np.split(layout.order(), ends), shapes))


class Rows:
    """Masks of a cone's rows. They are static, so they are rebuilt while tracing."""

    def __init__(self, cone: AbstractCone):
        product = as_product(cone)
        self.layout = layout = product._layout
        self.groups = list(zip(product._groups, rows_by_group(layout), strict=True))
        """Each group of equal cones, with the rows of each of its blocks."""
        self.equal, self.free = self._mask(Zero), self._mask(Free)
        self.one_sided = self._mask(Orthant) | self.free
        """The rows whose bound may be infinite."""

    def _mask(self, kind: type) -> np.ndarray:
        mask = np.zeros(self.layout.size, bool)
        for group, rows in self.groups:
            mask[rows] = isinstance(group, kind)
        return mask

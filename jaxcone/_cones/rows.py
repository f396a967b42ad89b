"""The coordinates of a cone by the role that they play in a convex program."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Vector
from .base import AbstractCone
from .orthant import Orthant
from .product import Layout, ProductAlgebra, as_product
from .subspaces import Free, Zero


class Rows:
    """A cone's rows, sorted into equalities, free rows and the curved or signed rest.

    All of it is static, so it is rebuilt while tracing and never passed around.
    """

    def __init__(self, cone: AbstractCone):
        product = as_product(cone)
        self.layout = layout = product._layout
        sizes = np.multiply(layout.counts, layout.widths).astype(int)
        pieces = np.split(layout.order(), np.cumsum(sizes))[:-1]

        def rows_of(groups: list[int]) -> np.ndarray:
            return np.concatenate([np.zeros(0, int), *(pieces[i] for i in groups)])

        def groups_of(*kinds: type) -> list[int]:
            return [i for i, g in enumerate(product._groups) if isinstance(g, kinds)]

        rest = [i for i in range(len(pieces)) if i not in groups_of(Zero, Free)]
        self.equal = rows_of(groups_of(Zero))
        self.free = rows_of(groups_of(Free))
        self.conic = rows_of(rest)
        self.one_sided = self.mask(rows_of(groups_of(Orthant, Free)))
        """The rows whose bound may be infinite."""

        algebras = tuple(product._groups[i]._algebra for i in rest)
        runs = tuple(enumerate(layout.counts[i] for i in rest))
        inner = Layout(runs, tuple(layout.widths[i] for i in rest))
        symmetric = all(algebra is not None for algebra in algebras)
        self.algebra = ProductAlgebra(algebras, inner) if symmetric else None  # pyright: ignore[reportArgumentType]
        """The Jordan algebra of the `conic` rows, in that order, if they have one."""

    @property
    def rank(self) -> int:
        """The largest rank of a block. It is at most 1 for a polyhedral cone."""
        assert self.algebra is not None
        return max(self.algebra.ranks.widths, default=0)

    def mask(self, rows: np.ndarray) -> np.ndarray:
        """True on the given rows."""
        mask = np.zeros(self.layout.size, bool)
        mask[rows] = True
        return mask

    def take(self, rows: np.ndarray, array: Array) -> Array:
        """`array[rows]`, as a slice where that will do."""
        first = int(rows[0]) if rows.size else 0
        if np.array_equal(rows, first + np.arange(rows.size)):
            return array[first : first + rows.size]
        return array[rows]

    def place(self, equal: Vector, conic: Vector) -> Vector:
        """The whole vector with these parts, and zeros on the free rows."""
        whole = jnp.concatenate([equal, conic, jnp.zeros(self.free.size, equal.dtype)])
        order = np.concatenate([self.equal, self.conic, self.free])
        return self.take(np.argsort(order), whole)

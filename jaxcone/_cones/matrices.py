"""What the cones of Hermitian matrices share, whichever numbers their entries are."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._arrays import Vector
from .algebra import Eigenvalues, Weights
from .symmetric import AbstractSymmetricCone

Components = Float[Array, "*batch order order width"]
"""A matrix with the real components of each entry on the last axis, real part first."""


class AbstractMatrixCone(AbstractSymmetricCone):
    """Positive semidefinite Hermitian matrices with `_width` real numbers per entry.

    A vector lists the upper triangle column by column: each entry above the diagonal as
    its components times sqrt(2), and each diagonal entry as one number.
    """

    order: eqx.AbstractVar[int]
    _width: eqx.AbstractClassVar[int]

    @property
    def dim(self) -> int:
        return self.order + self._width * self.order * (self.order - 1) // 2

    @property
    def _rank(self) -> int:
        return self.order

    def _identity(self, dtype: DTypeLike) -> Vector:
        row, column, _ = self._entries()
        return jnp.asarray(row == column, dtype)

    def _pairs(self, values: Eigenvalues) -> tuple[Weights, Weights]:
        return jnp.repeat(values, self.order), jnp.tile(values, self.order)

    def _entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row, column and component that each entry of a vector holds."""
        column, row, part = np.indices((self.order, self.order, self._width), np.int32)
        kept = (row < column) | ((row == column) & (part == 0))
        return row[kept], column[kept], part[kept]

    def _unpacking(self) -> tuple[np.ndarray, np.ndarray]:
        """The index and the factor that give the components as `factor * x[index]`."""
        row, column, part = self._entries()
        index = np.zeros((self.order, self.order, self._width), np.int32)
        factor = np.zeros(index.shape)
        size = np.where(row == column, 1, math.sqrt(0.5))
        index[row, column, part] = index[column, row, part] = np.arange(self.dim)
        factor[row, column, part] = size
        factor[column, row, part] = np.where(part == 0, size, -size)
        return index, factor

    def _components(self, x: Float[Array, "*batch dim"]) -> Components:
        index, factor = self._unpacking()
        entries = x[..., index]
        return entries * jnp.broadcast_to(factor.astype(x.dtype), entries.shape)

    def _vector(self, matrix: Components) -> Float[Array, "*batch dim"]:
        """The vector of a matrix's Hermitian part."""
        row, column, part = self._entries()
        upper, lower = matrix[..., row, column, part], matrix[..., column, row, part]
        entries = upper / 2 + jnp.where(part == 0, lower, -lower) / 2
        return jnp.where(row == column, entries, entries * math.sqrt(2))

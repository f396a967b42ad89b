"""The cone of positive semidefinite real matrices, and their vector form."""

import math
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.lax import dynamic_slice_in_dim
from jaxtyping import Array, ArrayLike, Float

from .._arrays import Vector, as_count, as_real, matmul
from .._linalg import jacobi
from .algebra import Eigenvalues, Weights
from .matrices import AbstractMatrixCone

Square = Float[Array, "order order"]

_HALVE_FROM = 32
"""The order from which halved matrix products repay the work of choosing the half."""


def svec(matrix: Float[ArrayLike, "*batch order order"]) -> Float[Array, "*batch dim"]:
    """The entries 11, 12, 22, 13, 23, 33, ... with those off the diagonal times sqrt(2).

    So `svec(X) @ svec(Y) = trace(X @ Y)`. A matrix that is not symmetric stands for its
    symmetric part.

    Example:
        >>> jc.svec(jnp.array([[1.0, 0.0], [0.0, 3.0]])).tolist()
        [1.0, 0.0, 3.0]
    """
    matrix = as_real("matrix", matrix)
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"`matrix` must have shape (..., n, n), got {matrix.shape}.")
    return _pack(matrix / 2 + matrix.mT / 2)


def smat(vector: Float[ArrayLike, "*batch dim"]) -> Float[Array, "*batch order order"]:
    """The symmetric matrix whose `svec` is `vector`.

    Example:
        >>> jc.smat(jnp.array([1.0, 0.0, 3.0])).tolist()
        [[1.0, 0.0], [0.0, 3.0]]
    """
    vector = as_real("vector", vector)
    order = math.isqrt(2 * vector.shape[-1]) if vector.ndim else 0
    if vector.shape[-1:] != (order * (order + 1) // 2,):
        raise ValueError(
            f"`vector` must have shape (..., n (n + 1) / 2), got {vector.shape}."
        )
    row, column = np.indices((order, order), np.int32)
    low, high = np.minimum(row, column), np.maximum(row, column)
    entries = _take(vector, high * (high + 1) // 2 + low)
    return jnp.where(row == column, entries, entries * math.sqrt(0.5))


def _pack(matrix: Array) -> Array:
    """`svec` of a matrix that is known to be symmetric."""
    order = matrix.shape[-1]
    row, column = np.tril_indices(order)
    flat = matrix.reshape(*matrix.shape[:-2], order * order)
    entries = _take(flat, (row * order + column).astype(np.int32))
    return jnp.where(row == column, entries, entries * math.sqrt(2))


def _take(array: Array, index: np.ndarray) -> Array:
    return array.at[..., index].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )


class PSD(AbstractMatrixCone):
    """The positive semidefinite matrices of the given order, in `svec` form.

    Example:
        >>> x = jc.svec(jnp.diag(jnp.array([2.0, -1.0])))
        >>> jc.smat(jc.PSD(2).project(x)).tolist()
        [[2.0, 0.0], [0.0, 0.0]]
    """

    order: int = eqx.field(static=True)
    _width: ClassVar[int] = 1

    def __init__(self, order: int):
        self.order = as_count("order", order, least=1)

    # The frame is stored as the orthogonal matrix of eigenvectors.

    def _product(self, x: Vector, y: Vector) -> Vector:
        return svec(matmul(smat(x), smat(y)))

    def _decompose(self, x: Vector) -> tuple[Eigenvalues, Square]:
        return jacobi.eigh(smat(x))

    def _compose(self, frame: Square, values: Eigenvalues) -> Vector:
        return _pack(matmul(frame * values[None, :], frame.T))

    def _scale(self, frame: Square, weights: Weights, h: Vector) -> Vector:
        rotated = matmul(matmul(frame.T, smat(h)), frame)
        scaled = weights.reshape(frame.shape) * rotated
        return _pack(matmul(matmul(frame, scaled), frame.T))

    def _filter(
        self, frame: Square, values: Eigenvalues, weights: Weights, h: Vector
    ) -> Vector:
        """Half of the eigenvalues share a sign, so half of the frame is enough.

        If the lower half are negative, only the upper half's rows and columns have
        weights. If not, that holds for the weights less one, and the lower half.
        """
        if self.order < _HALVE_FROM:
            return self._scale(frame, weights, h)
        count = self.order // 2
        lower = values[count] >= 0
        first = jnp.where(lower, 0, self.order - count)
        part = jnp.where(lower, frame.T[:count], frame.T[-count:])
        rows = dynamic_slice_in_dim(weights.reshape(frame.shape), first, count)
        rows = jnp.where(lower, rows - 1, rows)
        # The rows and their mirror image overlap in a square.
        column = jnp.arange(self.order)[None, :] - first
        rows = jnp.where((column >= 0) & (column < count), rows / 2, rows)
        rotated = matmul(matmul(part, smat(h)), frame)
        half = matmul(matmul(frame, (rows * rotated).T), part)
        return jnp.where(lower, h, 0) + _pack(half + half.T)

"""The exceptional cone, of positive semidefinite 3 x 3 matrices over the octonions."""

import functools
import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Vector, divide, matmul, norm
from .algebra import Eigenvalues, Weights
from .matrices import AbstractMatrixCone

Rows = Float[Array, "3 27"]


class Albert(AbstractMatrixCone):
    """The positive semidefinite 3 x 3 octonion matrices, as real vectors of length 27.

    The entries are X11, the eight parts of X12 times sqrt(2), X22, X13, X23 and X33. An
    octonion is a pair of quaternions, with `(a, b) (c, d) = (a c - d* b, d a + b c*)`.
    See `jordan.to_matrix` and `jordan.from_matrix`.

    Example:
        >>> x = jnp.zeros(27).at[0].set(2.0).at[26].set(-1.0)
        >>> float(jc.jordan.trace(jc.Albert(), jc.Albert().project(x)).round(6))
        2.0
    """

    _width: ClassVar[int] = 8

    def __init__(self):
        """The cone has no parameters."""

    @property
    def order(self) -> int:
        return 3

    # The algebra has no matrix representation, so the frame is stored as its three rows.

    def _product(self, x: Vector, y: Vector) -> Vector:
        return matmul(_multiplier(x), y)

    def _compose(self, frame: Rows, values: Eigenvalues) -> Vector:
        return matmul(values, frame)

    def _scale(self, frame: Rows, weights: Weights, h: Vector) -> Vector:
        # 2 sum_ij w_ij L(c_i) L(c_j) - sum_i w_ii L(c_i)
        table, multipliers = weights.reshape(3, 3), _multiplier(frame)
        once = matmul(multipliers, h)
        twice = matmul(matmul(table, once).ravel(), multipliers.reshape(81, 27))
        return 2 * twice - matmul(jnp.diagonal(table), once)

    def _decompose(self, x: Vector) -> tuple[Eigenvalues, Rows]:
        # Only the eigenvalue furthest from the others is taken from the characteristic
        # cubic, where it is well conditioned. The rest of x lies in a Lorentz algebra.
        e = self._identity(x.dtype)
        corners = jnp.asarray(np.eye(27)[[0, 9, 26]], x.dtype)

        def centre(y: Vector, unit: Vector, rank: int) -> Vector:
            return y - jnp.sum(y * unit) / rank * unit

        y = centre(_normalise(centre(_normalise(x), e, 3)), e, 3)
        y = _normalise(jnp.where(norm(y) > 0.5, y, corners[2] - corners[0]))
        square = self._product(y, y)
        cosine = jnp.clip(math.sqrt(6) * jnp.sum(square * y), -1, 1)
        root = math.sqrt(2 / 3) * jnp.cos(jnp.arccos(jnp.abs(cosine)) / 3)
        root = jnp.where(cosine < 0, -root, root)
        lone = (square + root * y + (root * root - 0.5) * e) / (3 * root * root - 0.5)

        rest = e - lone
        multiplier = _multiplier(rest)

        def tail(y: Vector) -> Vector:
            once = matmul(multiplier, y)
            return centre(2 * matmul(multiplier, once) - once, rest, 2)

        # A second pass tells a short tail from rounding errors in other directions.
        axis = tail(_normalise(tail(y)))
        spare = tail(corners[jnp.argmax(matmul(corners, rest))])
        axis = _normalise(jnp.where(norm(axis) > 0.25, axis, spare)) * math.sqrt(0.5)
        frame = jnp.stack([lone, rest / 2 - axis, rest / 2 + axis])
        values = matmul(frame, x)
        ascending = jnp.argsort(values)
        return values[ascending], frame[ascending]


def _normalise(x: Vector) -> Vector:
    return divide(x, norm(x))


def _multiplier(x: Float[Array, "*batch 27"]) -> Float[Array, "*batch 27 27"]:
    """The matrix of L(x)."""
    table = jnp.asarray(_structure_constants().astype(x.dtype).reshape(27, -1))
    return matmul(x, table).reshape(*x.shape, 27)


@functools.cache
def _structure_constants() -> np.ndarray:
    """`<e_a o e_b, e_c>` for the 27 basis vectors."""
    table = np.ones((1, 1, 1))
    for n in 1, 2, 4:
        # The doubling (a, b) (c, d) = (a c - d* b, d a + b c*).
        conjugate = np.where(np.arange(n) == 0, 1, -1)[None, :, None]
        swapped, doubled = table.transpose(1, 0, 2), np.zeros((2 * n,) * 3)
        doubled[:n, :n, :n], doubled[n:, n:, :n] = table, -conjugate * swapped
        doubled[:n, n:, n:], doubled[n:, :n, n:] = swapped, conjugate * table
        table = doubled
    index, factor = Albert()._unpacking()
    basis = np.eye(27)[:, index] * factor
    triple = np.einsum(
        "aijp,bjkq,pqr,cikr->abc", basis, basis, table, basis, optimize="greedy"
    )
    return (triple + triple.transpose(1, 0, 2)) / 2

"""The cones of positive semidefinite complex and quaternion matrices."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from .._arrays import Vector, as_count, divide, largest, matmul, norm
from .._backend import lapack
from .algebra import Eigenvalues, Weights
from .matrices import AbstractMatrixCone

Square = Complex[Array, "size size"]


class _AbstractComplexCone(AbstractMatrixCone):
    """Matrices held as complex ones, in which an entry is a block of order width / 2.

    The frame is stored as the unitary matrix of eigenvectors.
    """

    order: int = eqx.field(static=True)

    def __init__(self, order: int):
        self.order = as_count("order", order, least=1)

    @abc.abstractmethod
    def _complex(self, x: Vector) -> Square:
        """The complex matrix that stands for x."""

    @abc.abstractmethod
    def _real(self, matrix: Square) -> Vector:
        """The inverse of `_complex`, on the Hermitian part."""

    def _product(self, x: Vector, y: Vector) -> Vector:
        return self._real(matmul(self._complex(x), self._complex(y)))

    def _compose(self, frame: Square, values: Eigenvalues) -> Vector:
        scaled = frame * jnp.repeat(values, self._width // 2)[None, :]
        return self._real(matmul(scaled, _adjoint(frame)))

    def _scale(self, frame: Square, weights: Weights, h: Vector) -> Vector:
        block = self._width // 2
        table = (
            weights.reshape(self.order, self.order).repeat(block, 0).repeat(block, 1)
        )
        scaled = table * matmul(matmul(_adjoint(frame), self._complex(h)), frame)
        return self._real(matmul(matmul(frame, scaled), _adjoint(frame)))


class HermitianPSD(_AbstractComplexCone):
    """The positive semidefinite complex matrices of the given order, as real vectors.

    The `order**2` entries are X11, Re X12, Im X12, X22, Re X13, Im X13, ..., with those
    off the diagonal times sqrt(2). See `jordan.to_matrix` and `jordan.from_matrix`.

    Example:
        >>> cone = jc.HermitianPSD(2)
        >>> x = jc.jordan.from_matrix(cone, jnp.array([[0, 2j], [-2j, 0]]))
        >>> jc.jordan.eigenvalues(cone, cone.project(x))[-1].round(6).item()
        2.0
    """

    _width: ClassVar[int] = 2

    def _complex(self, x: Vector) -> Square:
        parts = self._components(x)
        return jax.lax.complex(parts[..., 0], parts[..., 1])

    def _real(self, matrix: Square) -> Vector:
        return self._vector(jnp.stack([matrix.real, matrix.imag], axis=-1))

    def _decompose(self, x: Vector) -> tuple[Eigenvalues, Square]:
        values, frame = lapack.eigh(self._complex(x), symmetrize_input=False)
        return values, frame


class QuaternionPSD(_AbstractComplexCone):
    """The positive semidefinite quaternion matrices of the given order, as real vectors.

    The `order * (2 * order - 1)` entries are X11, the 1, i, j and k parts of X12 times
    sqrt(2), X22, and so on. See `jordan.to_matrix` and `jordan.from_matrix`.

    Example:
        >>> x = jnp.array([1.0, 0.0, 0.0, 0.0, 0.0, -1.0])
        >>> jc.QuaternionPSD(2).project(x)[jnp.array([0, 5])].tolist()
        [1.0, 0.0]
    """

    _width: ClassVar[int] = 4

    # The quaternion a + b j, with a and b complex, is the block [[a, b], [-b*, a*]].

    def _complex(self, x: Vector) -> Square:
        parts = self._components(x)
        top = jax.lax.complex(parts[..., ::2], parts[..., 1::2])
        bottom = jnp.stack([-top[..., 1], top[..., 0]], axis=-1).conj()
        return jnp.stack([top, bottom], axis=1).reshape(2 * self.order, -1)

    def _real(self, matrix: Square) -> Vector:
        top = matrix[::2].reshape(self.order, self.order, 2)
        parts = jnp.stack([top.real, top.imag], axis=-1)
        return self._vector(parts.reshape(self.order, self.order, 4))

    def _decompose(self, x: Vector) -> tuple[Eigenvalues, Square]:
        # At a repeated eigenvalue a complex `eigh` would not pair its vectors into
        # quaternion ones. Reflections keep the structure and leave a real matrix.
        matrix = self._complex(x)
        start = matrix, jnp.eye(2 * self.order, dtype=matrix.dtype)
        matrix, basis = jax.lax.fori_loop(0, self.order - 1, _reduce_column, start)
        values, vectors = lapack.eigh(matrix[::2, ::2].real)
        return values, matmul(basis, jnp.kron(vectors, jnp.eye(2, dtype=x.dtype)))


def _adjoint(matrix: Array) -> Array:
    return matrix.conj().T


def _unit(column: Array, otherwise: Array) -> Array:
    """A quaternion column scaled to length 1, in two passes in case it is tiny."""
    size = jnp.maximum(largest(column.real), largest(column.imag))
    column = jax.lax.complex(divide(column.real, size), divide(column.imag, size))
    length = norm(jnp.abs(column[:, 0]))
    return jnp.where(size == 0, otherwise, divide(column, length))


def _reduce_column(k: Array, carry: tuple[Square, Square]) -> tuple[Square, Square]:
    """Make column k real just below the diagonal and zero further down."""
    matrix, basis = carry
    rows = jnp.arange(len(matrix))[:, None]
    pivot = (rows == 2 * k + 2 + jnp.arange(2)[None, :]).astype(matrix.dtype)
    # One complex column fixes the other, even where both hold only rounding errors.
    pairs = matrix[:, 2 * k].reshape(-1, 2)
    partner = jnp.stack([-pairs[:, 1], pairs[:, 0]], axis=1).conj()
    column = jnp.stack([pairs.ravel(), partner.ravel()], axis=1)
    column = _unit(jnp.where(rows // 2 > k, column, 0), pivot)
    phase = _unit(jnp.where(rows // 2 == k + 1, column, 0), pivot)
    mirror = _unit(column + phase, pivot)

    def turn(left: Square) -> Square:
        left -= 2 * matmul(matmul(left, mirror), _adjoint(mirror))
        return left + matmul(matmul(left, phase - pivot), pivot.T)

    return turn(_adjoint(turn(matrix))), turn(basis)

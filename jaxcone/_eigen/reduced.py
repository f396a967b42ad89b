"""Cheap Newton steps on one circular cone, from one decomposition of the matrix.

Write A = [[a, b'], [c, D]]. Inside the cone and on its boundary alike, a Newton step needs
only solves with D - shift I. So D is diagonalised once. If it is symmetric, the basis is
orthogonal and keeps the cone, and a step costs O(n). Otherwise x stays in the cone's own
basis, and a step costs a few products with the eigenvectors.
"""

import abc
import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import Flag, Scalar, Vector, norm, select
from .._backend import lapack
from .._backend.eig import eig_if_native
from .._cones import Circular, Lorentz
from .._cones.product import as_product
from .._linalg.tolerances import epsilon, growth_limit
from .coefficients import Coefficient, Square
from .pencils import AbstractPencil, NewtonStep, System
from .round import Round, round_form
from .scaling import Balanced, Products, balance, length

_LEAST_ORDER = 5
"""Below this order a few starts find every value, and under `jit` all routes compile."""
_LEAST_COLUMN = 0.2
"""A change of basis mixes the columns, and would drown one below this share of the mean."""
_SOLVE_ERROR = 1e-2
"""The relative error of a step that still lets Newton's method converge quickly."""


def is_reducible(balanced: Balanced) -> bool:
    """Whether the problem is linear, on one round cone, and large enough to gain."""
    product = as_product(balanced.cone)
    round_ = product._layout.counts == [1] and isinstance(product._groups[0], Round)
    return round_ and balanced.C is None and product.dim >= _LEAST_ORDER


class Reduction(NamedTuple):
    """A problem with B = I on a circular cone, equivalent to the caller's."""

    balanced: Balanced
    basis: Square | None
    tangent: Scalar
    usable: Flag
    evenly_scaled: Flag
    """Whether the columns of A are of like size, so that they may be mixed."""

    @classmethod
    def of(cls, balanced: Balanced) -> "Reduction":
        """The reduction of a problem that `is_reducible`."""
        cone = jax.tree.map(lambda leaf: leaf[0], as_product(balanced.cone)._groups[0])
        A, B = balanced.A.dense(), None if balanced.B is None else balanced.B.dense()
        basis, _, tangent, usable = round_form(cone, B, A.dtype)
        usable &= (tangent > 0) & jnp.isfinite(tangent)
        columns, n = balanced.A.column_sizes, len(A)
        even = jnp.min(columns) >= _LEAST_COLUMN * length(columns) / n**0.5
        if B is None and not isinstance(cone, Circular):
            cone = Lorentz(n)
        else:
            cone = Circular(n, jnp.arctan(tangent))
        if basis is None:
            return cls(
                dataclasses.replace(balanced, cone=cone), None, tangent, usable, even
            )

        inner = balance(cone, basis.T @ A @ basis, None)
        inner = dataclasses.replace(inner, unit=inner.unit * balanced.unit)
        if B is not None:
            # Errors grow by the condition of the basis on their way back to the caller.
            masses = lapack.eigh(B)[0]
            condition = jnp.sqrt(masses[-1] / masses[0])
            usable &= condition**2 <= growth_limit(A.dtype)
            inner = _with_columns(inner, inner.A.column_sizes / condition)
        return cls(inner, basis, tangent, usable & even, even)

    def tail(self) -> tuple[Vector, Square]:
        """The eigenvalues and eigenvectors of D's symmetric part."""
        values, vectors = lapack.eigh(self.balanced.A.dense()[1:, 1:])
        return values, vectors

    @property
    def symmetric(self) -> Flag:
        """Whether the matrix is symmetric, to rounding."""
        A = self.balanced.A.dense()
        growth = 1 if self.basis is None else len(A) ** 0.5
        return norm(A - A.T) <= growth * epsilon(A.dtype) * norm(A)


def _with_columns(balanced: Balanced, sizes: Vector) -> Balanced:
    return dataclasses.replace(balanced, A=balanced.A._replace(column_sizes=sizes))


class _Coordinates(NamedTuple):
    """The tails of x and F in the eigenbasis of D, and of x in the dual basis."""

    x: Vector
    F: Vector
    dual: Vector


class _AbstractReducedPencil(AbstractPencil):
    """Vectors in the eigenbasis of D have a first entry of 0, where x has its head."""

    tangent: eqx.AbstractVar[Scalar]
    corner: eqx.AbstractVar[Scalar]
    row: eqx.AbstractVar[Vector]
    """b in the dual basis."""
    column: eqx.AbstractVar[Vector]
    """c in the eigenbasis."""

    @abc.abstractmethod
    def _coordinates(self, x: Vector, F: Vector) -> _Coordinates: ...

    @abc.abstractmethod
    def _resolvent(self, shift: Scalar, v: Vector) -> Vector:
        """`(D - shift I)^-1 v` in the eigenbasis."""

    @abc.abstractmethod
    def _tail(self, v: Vector) -> Vector:
        """The vector with these coordinates in the eigenbasis."""

    def solve(self, system: System) -> NewtonStep:
        """With G = D - shift I, the tail of dx is `G^-1 (s x - h c - F)`.

        Inside the cone, h = dx[0] and s = dlambda solve the first row and <x, dx> = 0.
        On the boundary y = kappa (t^2 x[0], -x[1:]), with t the tangent. There h = 0, dx
        is normal to the tail of x, kappa is added to G, and s = dlambda - dkappa.
        """
        x, F, squared = system.x, system.F, self.tangent**2
        head, inside = jnp.arange(x.size) == 0, system.y[0] <= 0
        kappa = system.y[0] / (squared * x[0])
        shift = system.value - system.damping
        parts = self._coordinates(x, F)
        Gx, Gc, GF = (
            self._resolvent(shift - kappa, v) for v in (parts.x, self.column, parts.F)
        )
        xx, xc, xF = (jnp.sum(parts.dual * v) for v in (Gx, Gc, GF))
        bx, bc, bF = (jnp.sum(self.row * v) for v in (Gx, Gc, GF))

        pivot = (self.corner - shift - bc) * xx + (x[0] - bx) * (x[0] - xc)
        h = jnp.where(inside, (xx * (bF - F[0]) + (x[0] - bx) * xF) / pivot, 0)
        s = (xF - (x[0] - xc) * h) / xx
        dx = jnp.where(head, h, self._tail(s * Gx - h * Gc - GF))
        # On the boundary the first row gives dlambda + t^2 dkappa.
        first_row = (F[0] + s * bx - bF) / x[0]
        dvalue = jnp.where(inside, s, (first_row + squared * s) / (1 + squared))
        growth = (dvalue - s) * x
        dy = jnp.where(head, squared * growth, -growth - kappa * dx)
        return NewtonStep(dx, dy, dvalue, jnp.isfinite(dvalue))


class ArrowPencil(_AbstractReducedPencil):
    """A symmetric matrix, rotated into the arrow [[a, c'], [c, diag(d)]]."""

    balanced: Balanced
    basis: Square
    tangent: Scalar
    diagonal: Vector
    column: Vector
    usable: Flag

    def __init__(self, reduction: Reduction, values: Vector, vectors: Square):
        balanced, A = reduction.balanced, reduction.balanced.A.dense()
        rotation = _bordered(vectors).at[0, 0].set(1)
        self.basis = rotation if reduction.basis is None else reduction.basis @ rotation
        self.diagonal = jnp.append(A[0, 0], values)
        self.column = (A[:, 0] @ rotation).at[0].set(0)
        self.tangent = reduction.tangent
        self.usable = reduction.usable & reduction.symmetric & reduction.evenly_scaled
        # After the rotation every entry of x meets every column.
        ones, given = jnp.ones_like(self.column), balanced.A
        rows, columns = jnp.mean(given.row_sizes), jnp.min(given.column_sizes)
        self.balanced = dataclasses.replace(
            balanced,
            A=Coefficient(given.matrix, None, rows * ones, columns * ones),
            weights=jnp.mean(balanced.weights) * ones,
        )

    @property
    def corner(self) -> Scalar:
        return self.diagonal[0]

    @property
    def row(self) -> Vector:
        return self.column

    @property
    def work(self) -> float:
        return 30 * self.column.size

    def restore(self, x: Vector) -> Vector:
        return self.basis @ x

    def products(self, x: Vector) -> Products:
        head = jnp.arange(x.size) == 0
        across = jnp.where(head, jnp.sum(self.column * x), x[0] * self.column)
        return Products(self.diagonal * x + across, x)

    def _coordinates(self, x: Vector, F: Vector) -> _Coordinates:
        return _Coordinates(x, F, x)

    def _resolvent(self, shift: Scalar, v: Vector) -> Vector:
        return jnp.where(jnp.arange(v.size) == 0, 0, 1 / (self.diagonal - shift)) * v

    def _tail(self, v: Vector) -> Vector:
        return v


class DiagonalisedPencil(_AbstractReducedPencil):
    """Any matrix with `D = S diag(d) S^-1`, in real arithmetic.

    A complex pair d = p +- i q takes the real and imaginary parts of its eigenvector as
    two neighbouring columns of S, and [[p, q], [-q, p]] as its block of the diagonal.
    F is evaluated on the matrix itself, so errors in S only slow the convergence.
    """

    balanced: Balanced
    basis: Square | None
    tangent: Scalar
    vectors: Square
    inverse: Square
    real: Vector
    imaginary: Vector
    corner: Scalar
    row: Vector
    column: Vector
    usable: Flag

    def __init__(self, reduction: Reduction, *of_symmetric: Array):
        self.balanced, self.basis, self.tangent = reduction[:3]
        A = self.balanced.A.dense()
        values, vectors = eig_if_native(A[1:, 1:], ~reduction.symmetric)
        # LAPACK lists the value with q > 0 first, and then its conjugate.
        vectors = jnp.where(values.imag[None, :] < 0, -vectors.imag, vectors.real)
        real, vectors = select(
            reduction.symmetric, of_symmetric, (values.real, vectors)
        )
        self.real, inverse = jnp.pad(real, (1, 0)), lapack.inv(vectors)
        self.imaginary = jnp.pad(jnp.where(reduction.symmetric, 0, values.imag), (1, 0))
        self.vectors, self.inverse = _bordered(vectors), _bordered(inverse)
        self.corner, self.row = A[0, 0], A[0] @ self.vectors
        self.column = self.inverse @ A[:, 0]
        error = epsilon(A.dtype) * norm(vectors) * norm(inverse)
        resolved = error <= _SOLVE_ERROR * jnp.min(self.balanced.weights)
        self.usable = reduction.usable & resolved

    @property
    def work(self) -> float:
        # The lanes share the matrices, so these products run far faster than an LU.
        return 30 * self.column.size + self.column.size**2 / 4

    def restore(self, x: Vector) -> Vector:
        return x if self.basis is None else self.basis @ x

    def _coordinates(self, x: Vector, F: Vector) -> _Coordinates:
        return _Coordinates(self.inverse @ x, self.inverse @ F, x @ self.vectors)

    def _resolvent(self, shift: Scalar, v: Vector) -> Vector:
        p, q = self.real - shift, self.imaginary
        partner = jnp.where(q > 0, jnp.roll(v, -1), jnp.roll(v, 1))
        scale = jnp.where(jnp.arange(v.size) == 0, 0, 1 / (p * p + q * q))
        return scale * (p * v - q * partner)

    def _tail(self, v: Vector) -> Vector:
        return self.vectors @ v


def _bordered(matrix: Square) -> Square:
    """With a first row and column of zeros."""
    return jnp.pad(matrix, ((1, 0), (1, 0)))

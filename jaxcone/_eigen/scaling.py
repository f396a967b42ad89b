"""An eigenproblem in balanced units, and the sizes that its errors are relative to.

A positive factor on each block of x or of y keeps the cone and its dual. Such factors
bring B to unit size and then balance the rows of A against its columns, as in Parlett
and Reinsch, "Balancing a matrix for calculation of eigenvalues and eigenvectors". Every
factor is a power of two, so nothing is rounded.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

from .._arrays import Flag, Scalar, Vector, divide, norm, power_of_two, stop_gradient
from .._cones.base import AbstractCone
from .._cones.product import Product, as_product
from .._linalg.ruiz import ruiz
from .._linalg.tolerances import epsilon, rounding
from .._problem.matrices import Linear, dtype_of, is_dense, is_operator, largest_entries
from .._problem.sizes import by_block
from .coefficients import Coefficient, identity_like, sketch

_GROWTH = 40
"""Near an infinite eigenvalue the error falls as 1 / lambda while rounding grows as lambda.
With no more allowance than this, one of the two exceeds the default tolerance."""
_PASSES = 24
"""Balancing moves one link of a chain of blocks in a pass, so it takes more than Ruiz."""


def uncertainty(dtype: DTypeLike) -> float:
    """The share of the largest block of x that any nonzero entry counts as, at least.

    Times the default tolerance it is four rounding units, the error of a computed x.
    """
    return 1e-6 if dtype == jnp.float64 else 0.05


def length(vector: Vector) -> Scalar:
    """The norm of a vector of moderate size, as balanced ones are."""
    return jnp.sqrt(jnp.sum(vector * vector))


class Products(NamedTuple):
    """A x, B x and, for a quadratic problem, C x."""

    Ax: Vector
    Bx: Vector
    Cx: Vector | None = None

    def multiplier(self, value: Scalar) -> Vector:
        """`y = A x - lambda B x - lambda^2 C x`."""
        mass = self.Bx if self.Cx is None else self.Bx + value * self.Cx
        return self.Ax - value * mass

    def slope(self, value: Scalar) -> Vector:
        """`-dy / dlambda`."""
        return self.Bx if self.Cx is None else self.Bx + 2 * value * self.Cx

    def rayleigh(self, x: Vector, near: Scalar) -> Scalar:
        """The root of `<x, y> = 0` on the side of the parabola where `near` lies.

        It is not finite if there is none.
        """
        a, b = jnp.sum(x * self.Ax), jnp.sum(x * self.Bx)
        if self.Cx is None:
            return a / b
        c = jnp.sum(x * self.Cx)
        slope = jnp.copysign(jnp.sqrt(b * b + 4 * a * c), b + 2 * c * near)
        return jnp.where(slope * b > 0, 2 * a / (b + slope), (slope - b) / (2 * c))


class Terms(NamedTuple):
    """The size of each block of x and of the terms in each block of y, entry by entry.

    On a cone of one block they are scalars.
    """

    x: Array
    y: Array
    overall: Scalar
    """The norm of `y` over the blocks."""
    excess: Scalar
    """What all three were divided by, as the eigenvalue is out of proportion; mostly 1."""


class Balanced(eqx.Module):
    """The problem in the variables `x / columns`, `rows * y` and `lambda / unit`."""

    cone: AbstractCone
    A: Coefficient
    B: Coefficient | None
    """None for the identity in a linear problem."""
    C: Coefficient | None
    rows: Vector
    columns: Vector
    unit: Scalar
    weights: Vector
    """`norm(weights * x)` is the size of the gaps between eigenvalues near x."""

    @property
    def coefficients(self) -> list[Coefficient]:
        """Those of A, B and C that are stored."""
        return [M for M in (self.A, self.B, self.C) if M is not None]

    @property
    def finite(self) -> Flag:
        """Whether the data hold no NaN or infinity."""
        return jnp.isfinite(sum(jnp.sum(M.row_sizes) for M in self.coefficients))

    def products(self, x: Vector) -> Products:
        """The products of the matrices with x."""
        return Products(
            self.A.times(x),
            x if self.B is None else self.B.times(x),
            None if self.C is None else self.C.times(x),
        )

    def enter(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        """The caller's x and y in these variables, with x of norm 1."""
        x = x / self.columns
        size = norm(x)
        return divide(x, size), divide(self.rows * y, size)

    def block_norms(self, vector: Vector) -> Array:
        """The norm of each entry's block."""
        if is_one_block(self.cone):
            return length(vector)
        return jnp.sqrt(by_block(self.cone, vector * vector, jnp.sum))

    def terms(self, x: Vector, value: Scalar) -> Terms:
        """The sizes at a unit vector x; the manual has their formula.

        Against the norm of diag(1e12, 1, 2), every number below 1000 would pass for an
        eigenvalue. So each block of rows is measured by the entries that x meets.
        """
        delta, widths = uncertainty(x.dtype), _widths(self.cone, x.dtype)
        own = self.block_norms(x)
        floor = (delta * jnp.max(own)) ** 2 / widths
        w = jnp.where(x == 0, 0, jnp.sqrt(x * x + floor))
        size = self.block_norms(w)

        def met(M: Coefficient) -> Array:
            if is_one_block(self.cone):
                return length(M.column_sizes * w)
            return self.block_norms(M.norms(w))

        a, b = met(self.A), size if self.B is None else met(self.B)
        # Where A has no terms, a zero eigenvalue would have to be exact.
        a = jnp.where(a > 0, a, _least(self.A.row_sizes))
        c = jnp.zeros_like(a) if self.C is None else met(self.C)

        # `natural` is the size of the terms of the Rayleigh quotient, and so of its error.
        alpha, beta, gamma = jnp.sum(own * a), jnp.sum(size * b), jnp.sum(size * c)
        natural = divide(alpha, beta + jnp.sqrt(alpha * gamma))
        modulus = jnp.abs(value) + delta * natural
        # An eigenvalue that runs off to infinity, as B or C is singular, excuses nothing.
        lower, leading = jnp.max(a), modulus * jnp.max(b)
        top = modulus**2 * jnp.max(c)
        growth = jnp.where(top > 0, top / (lower + leading), leading / lower)
        excess = jnp.maximum(growth / _GROWTH, 1)
        y = (a + modulus * (b + modulus * c)) / excess
        overall = y if y.ndim == 0 else jnp.sqrt(jnp.sum(y * y / widths))
        return Terms(size / excess, y, overall, excess)

    def residual(self, x: Vector, y: Vector, value: Scalar) -> Scalar:
        """The natural residual of the worst block, with x and y in their own sizes."""
        terms = self.terms(x, value)
        x, y = divide(x, terms.x), y / terms.y
        error = jnp.max(self.block_norms(x - self.cone._project(x - y)))
        # Rounding in the excess terms is an error too, even where it happens to cancel.
        return jnp.maximum(error, rounding(x.dtype) * (terms.excess - 1))


@eqx.filter_jit
def balance(
    cone: AbstractCone, A: Linear, B: Linear | None, C: Linear | None = None
) -> Balanced:
    """The problem in balanced units, in which the largest entry of A is about 1."""
    cone, A, B, C = stop_gradient((cone, A, B, C))
    rows = columns = jnp.ones(cone.dim, dtype_of(A))
    if not is_one_block(cone):
        rows, columns = _block_factors(cone, A, B if C is None else C)

    def peak(M: Linear) -> Scalar:
        return power_of_two(jnp.max(rows * largest_entries(M, columns)))

    a = peak(A)
    if C is None:
        unit = a if B is None else a / peak(B)
    else:
        # Fan, Lin and Van Dooren, "Normwise scaling of second order polynomial matrices".
        unit = power_of_two(jnp.sqrt(a) / jnp.sqrt(peak(C)))
        B = identity_like(A, cone.dim, rows) if B is None else B
    first = Coefficient.of(A, rows / a, columns)
    second = None if B is None else Coefficient.of(B, rows * (unit / a), columns)
    third = None if C is None else Coefficient.of(C, rows * (unit / a * unit), columns)
    weights = _positive(jnp.minimum(first.row_sizes, first.column_sizes))
    if C is None:
        weights = jnp.minimum(weights, _spread(first, second))
    return Balanced(cone, first, second, third, rows / a, columns, unit, weights)


def _block_factors(
    cone: AbstractCone, A: Linear, mass: Linear | None
) -> tuple[Vector, Vector]:
    """Factors for the rows and columns. They are reciprocal if there is no `mass`."""

    def extents(M: Linear, rows: Vector, columns: Vector) -> tuple[Vector, Vector]:
        """The size of each block's rows and columns, and the ratio of the two."""
        across = by_block(cone, rows * largest_entries(M, columns))
        down = by_block(cone, columns * largest_entries(M, rows, transposed=True))
        # Estimates for an operator would only add noise to the ratio.
        known = (across > 0) & (down > 0) & (not is_operator(M))
        return jnp.maximum(across, down), jnp.where(known, across / down, 1)

    def sizes(rows: Vector, columns: Vector) -> tuple[Vector, Vector]:
        stiffness, ratio = extents(A, rows, columns)
        common = jnp.ones_like(ratio)
        if mass is not None:
            size, tilt = extents(mass, rows, columns)
            # A block with no mass is brought to the mean stiffness of the others.
            both = (size > 0) & (stiffness > 0)
            logs = jnp.where(both, jnp.log(stiffness) - jnp.log(size), 0)
            typical = jnp.exp(divide(jnp.sum(logs), jnp.sum(both.astype(logs.dtype))))
            common = power_of_two(
                jnp.sqrt(jnp.where(size > 0, size, stiffness / typical))
            )
            ratio = jnp.sqrt(ratio) * jnp.sqrt(tilt)
        # All blocks move at once, so each takes half of the step that would balance it.
        skew = power_of_two(jnp.sqrt(jnp.sqrt(ratio)))
        return (common * skew) ** 2, (common / skew) ** 2

    ones = jnp.ones(cone.dim, dtype_of(A))
    return ruiz(sizes, ones, ones, _PASSES)


def _spread(A: Coefficient, B: Coefficient | None) -> Scalar:
    """The typical row of A less its nearest multiple of B, which moves no gaps."""
    like = A.row_sizes
    if is_dense(A.matrix) and (B is None or is_dense(B.matrix)):
        image = A.dense()
        unit = jnp.eye(like.size, dtype=like.dtype) if B is None else B.dense()
    else:
        unit = sketch(like)
        image = jax.lax.map(A.times, unit)
        unit = unit if B is None else jax.lax.map(B.times, unit)
    centred = image - divide(jnp.sum(image * unit), jnp.sum(unit * unit)) * unit
    # Below this, the spread would be that of the rounding errors in A.
    return jnp.maximum(length(centred) / like.size**0.5, epsilon(like.dtype) ** 0.75)


def _least(sizes: Vector) -> Scalar:
    """The least positive entry, or 1; never too small to square."""
    least = jnp.min(jnp.where(sizes > 0, sizes, 1))
    return jnp.maximum(least, float(jnp.finfo(sizes.dtype).tiny) ** 0.4)


def _positive(sizes: Vector) -> Vector:
    return jnp.maximum(sizes, _least(sizes))


def is_one_block(cone: AbstractCone) -> bool:
    if not (cone._separable or isinstance(cone, Product)):
        return True
    return sum(as_product(cone)._layout.counts) == 1


def _widths(cone: AbstractCone, dtype: DTypeLike) -> Array | int:
    """The dimension of each entry's block."""
    if is_one_block(cone):
        return cone.dim
    return by_block(cone, jnp.ones(cone.dim, dtype), jnp.sum)

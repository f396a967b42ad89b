"""C-functions of any symmetric cone from an NCP function and the Jordan frames."""

from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp

from .._arrays import Scalar, Vector, divide, matmul, norm, stop_gradient
from .._cones import AbstractCone
from .._cones.algebra import AbstractAlgebra, Eigenvalues
from .._cones.loewner import first_difference
from .._cones.spectral import Idempotents, displacement, frozen, idempotents
from ._base import AbstractFromNCP, apply_ncp

_TERMS = ("product", "x", "y", "sum")


class FramePairs(AbstractFromNCP):
    """`sum_ij ncp(lambda_i(x), lambda_j(y))^2 e_i o f_j`, with frames e of x and f of y.

    It is defined for all pairs on a symmetric cone, and differentiable once. The squares
    make its Jacobian singular at every solution: expect linear convergence to about half
    the digits, and treat it as a merit function.

    Args:
        ncp: A scalar NCP function.
        terms: "x", "y" and "sum" put `e_i`, `f_j` and `e_i + f_j` for the product, and
            leave out the pairs with `<e_i, f_j> = 0`. These forms jump at a solution on
            the boundary and depend on the frame at a repeated eigenvalue, so a solver
            rarely converges with them.

    Example:
        >>> phi = jc.cfunctions.FramePairs(jnp.minimum)
        >>> phi(jc.Lorentz(2), [2.0, 0.0], [3.0, 0.0]).tolist()
        [4.0, 0.0]
    """

    terms: Literal["product", "x", "y", "sum"] = eqx.field(
        static=True, default="product"
    )

    def __check_init__(self):
        if self.terms not in _TERMS:
            raise ValueError(f"`terms` must be one of {_TERMS}, got {self.terms!r}.")

    def _square(self, a: Scalar, b: Scalar) -> Scalar:
        return apply_ncp(self.ncp, a[None], b[None])[0] ** 2

    def _block(self, cone: AbstractCone, x: Vector, y: Vector) -> Vector:
        algebra, smooth = self._algebra(cone), self.terms == "product"
        (a, e), (b, f) = (
            idempotents(algebra, stop_gradient(z) if smooth else z) for z in (x, y)
        )
        squares = jax.vmap(jax.vmap(self._square, (None, 0)), (0, None))(a, b)
        if smooth:
            value = jax.vmap(algebra._product)(e, matmul(squares, f)).sum(axis=0)
            value += _increment(algebra, self._square, x, b, f)
            return value + _increment(algebra, lambda b, a: self._square(a, b), y, a, e)
        rounding = 16 * x.size * float(jnp.finfo(x.dtype).eps)
        squares = jnp.where(matmul(e, f.T) > rounding, squares, 0)
        of_x, of_y = matmul(squares.sum(axis=1), e), matmul(squares.sum(axis=0), f)
        return {"x": of_x, "y": of_y, "sum": of_x + of_y}[self.terms]


def _increment(
    algebra: AbstractAlgebra, g: Callable, x: Vector, b: Eigenvalues, f: Idempotents
) -> Vector:
    """Zero, with the derivative in x of `sum_j G_j(x) o f_j`.

    G_j is the Loewner operator of `g(., b_j)`. Its divided differences stay accurate at
    a repeated eigenvalue, where the frame has no derivative.
    """
    values, frame = frozen(algebra, x)

    def term(b_j: Scalar, f_j: Vector) -> Vector:
        slope = jax.vmap(lambda s, t: first_difference(lambda a: g(a, b_j), s, t))
        weights = stop_gradient(slope(*algebra._pairs(values)))
        return algebra._product(algebra._scale(frame, weights, displacement(x)), f_j)

    return jax.vmap(term)(b, f).sum(axis=0)


def _in_frame(rows: Idempotents, z: Vector) -> Eigenvalues:
    """The eigenvalues of z in a frame, and NaN unless z is diagonal in it."""
    values = matmul(rows, z) / jnp.sum(rows * rows, axis=1)
    slack = float(jnp.finfo(z.dtype).eps) ** 0.4 * norm(z)
    return jnp.where(norm(z - matmul(values, rows)) <= slack, values, jnp.nan)


class Commuting(AbstractFromNCP):
    """`sum_i ncp(a_i, b_i) e_i` for `x = sum_i a_i e_i` and `y = sum_i b_i e_i`.

    It is defined only for pairs that share a Jordan frame, as complementary pairs do, and
    is NaN for others. It is for evaluation: `solve` refuses it.

    Example:
        >>> phi = jc.cfunctions.Commuting(jnp.minimum)
        >>> phi(jc.Lorentz(2), [2.0, 1.0], [3.0, -1.0]).tolist()
        [1.5, 0.5]
    """

    def _block(self, cone: AbstractCone, x: Vector, y: Vector) -> Vector:
        # A generic combination has a repeated eigenvalue only where both x and y do.
        x_size, y_size = stop_gradient((norm(x), norm(y)))
        mixture = divide(x, x_size) - 0.7390851332 * divide(y, y_size)
        _, rows = idempotents(self._algebra(cone), mixture)
        a, b = _in_frame(rows, x), _in_frame(rows, y)
        return matmul(apply_ncp(self.ncp, a, b) + 0 * (a + b), rows)

    @property
    def _restriction(self) -> str:
        return "for pairs that share a Jordan frame"


class Eigenwise(AbstractFromNCP):
    """`ncp(lambda_i, f(lambda_i))` for each eigenvalue of x, padded with zeros.

    It is defined only where `y = jordan.loewner(cone, f, x)` for some scalar f, and is
    NaN if y is not diagonal in the frame of x. It is for evaluation: `solve` refuses it.

    Example:
        >>> cone, x = jc.Lorentz(3), jnp.array([2.0, 1.0, 0.0])
        >>> y = jc.jordan.loewner(cone, lambda t: t - 1, x)
        >>> jc.cfunctions.Eigenwise(jnp.minimum)(cone, x, y).tolist()
        [0.0, 2.0, 0.0]
    """

    def _block(self, cone: AbstractCone, x: Vector, y: Vector) -> Vector:
        a, rows = idempotents(self._algebra(cone), x)
        b = _in_frame(rows, y)
        return jnp.pad(apply_ncp(self.ncp, a, b) + 0 * b, (0, x.size - a.size))

    @property
    def _restriction(self) -> str:
        return "where y is a function of the eigenvalues of x"

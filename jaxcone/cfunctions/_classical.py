"""The natural residual and the Fischer-Burmeister function."""

import jax
import jax.numpy as jnp

from .._arrays import Scalar, Vector, divide, largest, norm, stop_gradient
from .._cones import AbstractCone
from .._cones.algebra import AbstractAlgebra, Eigenvalues, Frame
from .._newton.sealing import sealed
from ._base import AbstractCFunction
from .ncp import FischerBurmeister as _ScalarFischerBurmeister


class NaturalResidual(AbstractCFunction):
    """`x - project(x - y)`, for all pairs and on every cone, symmetric or not.

    It is strongly semismooth: expect quadratic convergence at a regular solution. Its
    merit function has kinks, at which a line search can stall.

    Example:
        >>> jc.cfunctions.NaturalResidual()(jc.Lorentz(2), [1.0, 1], [2.0, -2]).tolist()
        [0.0, 0.0]
    """

    def _block(self, cone: AbstractCone, x: Vector, y: Vector) -> Vector:
        return x - cone._project(x - y)


class FischerBurmeister(AbstractCFunction):
    """`sqrt(x^2 + y^2) - x - y`, for all pairs on a symmetric cone.

    It is semismooth and its merit function is smooth: expect quadratic convergence at a
    regular solution. Where `x^2 + y^2` is singular, with c the idempotent of its null
    space, the derivative is the limit of the Jacobians at `(x + t c, y + t c)`, t > 0.

    Example:
        >>> phi = jc.cfunctions.FischerBurmeister()
        >>> phi(jc.Lorentz(2), [3.0, 0.0], [4.0, 0.0]).round(6).tolist()
        [-2.0, 0.0]
    """

    def _block(self, cone: AbstractCone, x: Vector, y: Vector) -> Vector:
        algebra = self._algebra(cone)
        if cone.dim == 1:
            return _ScalarFischerBurmeister()(x, y)
        size = stop_gradient(jnp.maximum(largest(x), largest(y)))
        size = jnp.where(size > 0, size, 1)
        return size * _hypotenuse(algebra, x / size, y / size) - x - y


def _roots(algebra: AbstractAlgebra, x: Vector, y: Vector) -> tuple[Eigenvalues, Frame]:
    """The spectral decomposition of `sqrt(x^2 + y^2)`.

    Square roots of the computed eigenvalues would lose half the digits near zero. Here
    `<c, z^2> = norm(z_1)^2 + norm(z_half)^2 / 2`, from the Peirce parts of z for c.
    """
    o = algebra._product
    _, frame = algebra._decompose(o(x, x) + o(y, y))

    def root(unit: Eigenvalues) -> Scalar:
        c = algebra._compose(frame, unit)
        once = jax.vmap(o, (None, 0))(c, jnp.stack([x, y]))
        twice = jax.vmap(o, (None, 0))(c, once)
        return norm(jnp.stack([2 * twice - once, 8**0.5 * (once - twice)])) / norm(c)

    return jax.vmap(root)(jnp.eye(algebra._rank, dtype=x.dtype)), frame


@jax.custom_jvp
def _hypotenuse(algebra: AbstractAlgebra, x: Vector, y: Vector) -> Vector:
    roots, frame = _roots(algebra, x, y)
    return algebra._compose(frame, roots)


@_hypotenuse.defjvp
def _hypotenuse_jvp(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    # w o dw = x o dx + y o dy fixes dw except on the null space of w, where x and y
    # vanish too. There the limit is dw = (dx + dy) / sqrt(2).
    algebra, x, y = primals
    _, dx, dy = tangents
    w = sealed(_hypotenuse, *primals)
    roots, frame = _roots(*stop_gradient(primals))
    means = jnp.add(*algebra._pairs(roots)) / 2
    null = means <= float(jnp.finfo(x.dtype).eps) ** 0.75
    inverse = jnp.where(null, 0, divide(1, means))
    regular = jax.lax.custom_linear_solve(
        lambda step: algebra._product(w, step),
        algebra._product(x, dx) + algebra._product(y, dy),
        solve=lambda _, rhs: algebra._scale(frame, inverse, rhs),
        symmetric=True,
    )
    return w, regular + algebra._scale(frame, null.astype(x.dtype), dx + dy) * 0.5**0.5

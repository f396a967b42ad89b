"""Projection onto any symmetric cone, with its derivatives in closed form.

With a = sqrt(x^2 + 4 mu e), the (smoothed) projection is p = (x + a) / 2; mu = 0 gives
a = |x| and the exact one. Differentiating a o a = x o x + 4 mu e gives

    a o dp = p o dx + dmu e.                                                      (*)

L(a) and L(p) are diagonal on the Peirce spaces of x, so the Jacobian V scales J_ij by
(p_i + p_j) / (a_i + a_j). That is the divided difference of the scalar function, in a
form that never subtracts two eigenvalues.
"""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from .._arrays import LinearMap, Scalar, Vector, divide
from .._newton.sealing import sealed
from .algebra import AbstractAlgebra, Eigenvalues, Frame, Weights
from .base import AbstractCone


class AbstractSymmetricCone(AbstractCone, AbstractAlgebra):
    """The cone of squares of a Euclidean Jordan algebra. It is its own dual."""

    @property
    def dual(self) -> Self:
        return self

    @property
    def _algebra(self) -> AbstractAlgebra:
        return self

    def _project(self, x: Vector, smoothing: Scalar | None = None) -> Vector:
        return _project(self, _Parts(self, x, smoothing), x, smoothing)

    def _jacobian(self, x: Vector) -> LinearMap:
        parts = _Parts(self, x, None)
        return Partial(_derivative, self, parts, x, _project(self, parts, x, None))

    def _linearise(
        self, x: Vector, smoothing: Scalar | None = None
    ) -> tuple[Vector, LinearMap]:
        parts = _Parts(self, x, smoothing)
        jacobian = parts.jacobian(self, exact=smoothing is None)
        return _value(self, parts, x, smoothing), jacobian


def positive_part(values: Array, smoothing: Scalar | None) -> Array:
    """`(t + sqrt(t^2 + 4 smoothing)) / 2` for each t, without cancellation."""
    if smoothing is None:
        return jnp.maximum(values, 0)
    larger = (jnp.abs(values) + jnp.hypot(values, 2 * jnp.sqrt(smoothing))) / 2
    return jnp.where(values >= 0, larger, divide(smoothing, larger))


class _Parts(eqx.Module):
    """The spectral data of x that the projection and all its derivatives share."""

    frame: Frame
    values: Eigenvalues
    positive: Eigenvalues
    absolute: Eigenvalues
    weights: Weights

    def __init__(self, algebra: AbstractAlgebra, x: Vector, smoothing: Scalar | None):
        x, smoothing = jax.lax.stop_gradient((x, smoothing))
        self.values, self.frame = algebra._decompose(x)
        self.positive = positive_part(self.values, smoothing)
        negative = positive_part(-self.values, smoothing)
        self.absolute = self.positive + negative
        above = jnp.add(*algebra._pairs(self.positive))
        below = jnp.add(*algebra._pairs(negative))
        self.weights = jnp.where(below == 0, 1, divide(above, above + below))

    def jacobian(self, algebra: AbstractAlgebra, exact: bool) -> LinearMap:
        """The map h -> V h as a PyTree."""
        if exact:
            spectrum = self.frame, self.values
            return Partial(type(algebra)._filter, algebra, *spectrum, self.weights)
        return Partial(type(algebra)._scale, algebra, self.frame, self.weights)


def _value(
    algebra: AbstractAlgebra, parts: _Parts, x: Vector, smoothing: Scalar | None
) -> Vector:
    projection = algebra._compose(parts.frame, parts.positive)
    if smoothing is not None:
        return projection
    return jnp.where(jnp.all(parts.values >= 0), x, projection)


_project = jax.custom_jvp(_value)


@_project.defjvp
def _project_jvp(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    algebra, parts, x, _ = primals
    *_, dx, dsmoothing = tangents
    projection = sealed(_project, *primals)
    return projection, _derivative(algebra, parts, x, projection, dx, dsmoothing)


def _derivative(
    algebra: AbstractAlgebra,
    parts: _Parts,
    x: Vector,
    projection: Vector,
    dx: Vector,
    dsmoothing: Scalar | None = None,
) -> Vector:
    """Solve (*) for dp, so that JAX can differentiate the answer again.

    The frame has no derivative at a repeated eigenvalue, but (*) is polynomial in x and
    p. `custom_linear_solve` evaluates by `solve` and differentiates by `equation`, which
    is (*) multiplied by the frozen inverse of L(a). That yields the second and higher
    divided differences, and costs nothing unless they are asked for.
    """
    jacobian = parts.jacobian(algebra, exact=dsmoothing is None)

    def equation(pair: Float[Array, "2 n"]) -> Float[Array, "2 n"]:
        h, dp = pair
        # These are zero in value and carry only the outer derivatives.
        moved_x = x - jax.lax.stop_gradient(x)
        moved_p = projection - jax.lax.stop_gradient(projection)
        change = algebra._product(moved_p, 2 * dp - h) - algebra._product(moved_x, dp)
        inverse = divide(2, jnp.add(*algebra._pairs(parts.absolute)))
        change = algebra._scale(parts.frame, inverse, change)
        return jnp.stack([h, dp - jacobian(h) + change])

    if dsmoothing is None:
        shift = jnp.zeros_like(dx)
    else:
        shift = dsmoothing * algebra._compose(parts.frame, divide(1, parts.absolute))
    return jax.lax.custom_linear_solve(
        equation,
        jnp.stack([dx, shift]),
        solve=lambda _, b: jnp.stack([b[0], jacobian(b[0]) + b[1]]),
        transpose_solve=lambda _, b: jnp.stack([b[0] + jacobian(b[1]), b[1]]),
    )[1]

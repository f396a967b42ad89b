"""Any element of the projection's generalized Jacobian on one symmetric block.

Every element is W + V_0 (Kong, Tuncel and Xiu). W acts on the Peirce spaces that touch a
nonzero eigenvalue and is the same for all elements. V_0 is an element at the origin of
the subalgebra J_0 that belongs to the zero eigenvalues. A rule chooses V_0.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float

from .._arrays import LinearMap, Scalar, Vector, divide, largest, norm, stop_gradient
from .._newton.sealing import sealed
from .algebra import AbstractAlgebra, Eigenvalues, Frame, Weights
from .base import AbstractCone
from .spectral import diagonal, quadratic
from .symmetric import AbstractSymmetricCone

Mask = Bool[Array, " rank"]


class Term(NamedTuple):
    """The operator that scales the Peirce spaces of a frame."""

    frame: Frame
    weights: Weights


def _apply(algebra: AbstractAlgebra, terms: list[Term], h: Vector) -> Vector:
    """The sum of the terms, applied to h."""
    return sum((algebra._scale(*term, h) for term in terms), jnp.zeros_like(h))


def _both(algebra: AbstractAlgebra, mask: Mask) -> Bool[Array, " spaces"]:
    return jnp.logical_and(*algebra._pairs(mask))


def _slopes(algebra: AbstractAlgebra, values: Eigenvalues) -> Weights:
    """The divided differences of max(t, 0), and 0 between two zeros."""
    above = jnp.add(*algebra._pairs(jnp.maximum(values, 0)))
    return divide(above, jnp.add(*algebra._pairs(jnp.abs(values))))


def _rounding(values: Eigenvalues) -> float:
    return 8 * values.size * float(jnp.finfo(values.dtype).eps)


class Kink(eqx.Module):
    """The spectral decomposition of x, with negligible eigenvalues set to zero."""

    algebra: AbstractAlgebra
    frame: Frame
    values: Eigenvalues

    def __init__(self, algebra: AbstractAlgebra, x: Vector, tol: ArrayLike):
        values, self.frame = algebra._decompose(x)
        zero = jnp.abs(values) <= jnp.maximum(tol, _rounding(values) * largest(values))
        self.algebra, self.values = algebra, jnp.where(zero, 0, values)

    @property
    def shared(self) -> Term:
        """W."""
        return Term(self.frame, _slopes(self.algebra, self.values))

    @property
    def unit(self) -> Vector:
        """The identity of J_0."""
        zero = (self.values == 0).astype(self.values.dtype)
        return self.algebra._compose(self.frame, zero)

    @property
    def noise(self) -> Scalar:
        """The error in `unit`, which grows as another eigenvalue comes near zero."""
        rounding = _rounding(self.values)
        spread = largest(self.values) * largest(divide(1, self.values))
        return jnp.clip(rounding * spread, rounding, rounding**0.5)


class AbstractRule(eqx.Module):
    """A selection, with its arrays cut to one block."""

    @abc.abstractmethod
    def terms(self, algebra: AbstractAlgebra, x: Vector) -> list[Term]:
        """The terms whose sum is the element."""


class _AbstractLimit(AbstractRule):
    """A rule for an element of the B-subdifferential."""

    tol: float = eqx.field(static=True)

    @abc.abstractmethod
    def choose(self, kink: Kink) -> list[Term]:
        """The terms of V_0."""

    def terms(self, algebra: AbstractAlgebra, x: Vector) -> list[Term]:
        kink = Kink(algebra, x, self.tol)
        return [kink.shared, *self.choose(kink)]


class Extreme(_AbstractLimit):
    """V_0 is the identity of J_0, or zero."""

    inside: bool = eqx.field(static=True)

    def choose(self, kink: Kink) -> list[Term]:
        weights = _both(kink.algebra, kink.values == 0).astype(kink.values.dtype)
        return [Term(kink.frame, weights)] if self.inside else []


class Approach(_AbstractLimit):
    """The limit of the Jacobian at x + t h.

    To first order the zero eigenvalues move as those of h compressed to J_0. Those that
    stay zero move to second order as those of -Q(h) pinv(x), compressed again. Any that
    are left count as positive.
    """

    direction: Vector

    def choose(self, kink: Kink) -> list[Term]:
        algebra, dtype = kink.algebra, kink.values.dtype
        h = self.direction.astype(dtype)
        h = divide(h, norm(h)) / 2
        reciprocals = divide(1, kink.values)
        inverse = algebra._compose(
            kink.frame, divide(reciprocals, largest(reciprocals))
        )
        terms, unit = [], kink.unit
        for level, move in enumerate([h, -quadratic(algebra, h, h, inverse)]):
            # The move's eigenvalues are below 1; those outside the subalgebra become 2.
            outside = 2 * (algebra._identity(dtype) - unit)
            compressed = quadratic(algebra, unit, unit, move)
            values, frame = algebra._decompose(compressed + outside)
            zero = jnp.abs(values) <= 4 * kink.noise
            slopes = _slopes(algebra, jnp.where(zero, 0, values))
            slopes = jnp.where(_both(algebra, zero), level, slopes)
            terms.append(Term(frame, _both(algebra, values < 1.5) * slopes))
            unit = algebra._compose(frame, zero.astype(dtype))
        return terms


class Orders(_AbstractLimit):
    """The limit as zero eigenvalue i is replaced by `signed[i] * t ** orders[i]`."""

    signed: Float[Array, " rank"]
    orders: Float[Array, " rank"]
    ladder: Vector | None
    """`sum_i i c_i` for the chosen frame, or None for the frame of x."""

    def choose(self, kink: Kink) -> list[Term]:
        algebra, unit = kink.algebra, kink.unit
        frame = kink.frame
        if self.ladder is not None:
            frame = algebra._decompose(self.ladder.astype(unit.dtype))[1]
        zero = diagonal(algebra, frame, unit) > 0.5
        left, right = algebra._pairs(self.signed.astype(unit.dtype))
        first, second = algebra._pairs(self.orders)
        left, right = left * (first <= second), right * (second <= first)
        above = jnp.maximum(left, 0) + jnp.maximum(right, 0)
        weights = _both(algebra, zero) * (above / (jnp.abs(left) + jnp.abs(right)))
        misfit = largest(algebra._compose(frame, zero.astype(unit.dtype)) - unit)
        fits = misfit <= frame_tolerance(unit, self.ladder)
        fits &= ~jnp.any(jnp.isnan(self.signed))
        return [Term(frame, jnp.where(fits, weights, jnp.nan))]


def frame_tolerance(*arrays: Array | None) -> float:
    """How far a caller's frame may be from an exact one."""
    return max(float(jnp.finfo(a.dtype).eps) for a in arrays if a is not None) ** 0.5


class Average(AbstractRule):
    """A convex combination."""

    rules: tuple[AbstractRule, ...]
    shares: Float[Array, " rules"]

    def terms(self, algebra: AbstractAlgebra, x: Vector) -> list[Term]:
        return [
            Term(frame, share * weights)
            for rule, share in zip(self.rules, self.shares.astype(x.dtype), strict=True)
            for frame, weights in rule.terms(algebra, x)
        ]


class Selected(AbstractCone):
    """A symmetric block whose projection is differentiated by a rule."""

    cone: AbstractSymmetricCone
    rule: AbstractRule
    mirrored: bool = eqx.field(static=True, default=False)
    """Whether this is the dual, whose element is I - V(-x) by Moreau's decomposition."""

    def __repr__(self) -> str:
        return f"Selected({self.cone})"

    @property
    def dim(self) -> int:
        return self.cone.dim

    @property
    def dual(self) -> "Selected":
        return Selected(self.cone, self.rule, not self.mirrored)

    @property
    def _algebra(self) -> AbstractAlgebra:
        return self.cone

    def _element(self, x: Vector) -> LinearMap:
        rule, x = stop_gradient((self.rule, x))
        terms = rule.terms(self.cone, -x if self.mirrored else x)
        element = Partial(_apply, self.cone, terms)
        return Partial(_complement, element) if self.mirrored else element

    def _project(self, x: Vector, smoothing: Scalar | None = None) -> Vector:
        projection = self.cone._project(x, smoothing)
        return _reselect(self, x, projection) if smoothing is None else projection

    def _jacobian(self, x: Vector) -> LinearMap:
        # The plain element cancels in value, and lends its derivative in x.
        plain = self.cone._jacobian(x), self.cone._linearise(stop_gradient(x))[1]
        return Partial(_lend, self._element(x), *plain)

    def _linearise(
        self, x: Vector, smoothing: Scalar | None = None
    ) -> tuple[Vector, LinearMap]:
        projection, jacobian = self.cone._linearise(x, smoothing)
        return projection, self._element(x) if smoothing is None else jacobian


def _complement(linear_map: LinearMap, h: Vector) -> Vector:
    """`(I - V) h`."""
    return h - linear_map(h)


def _lend(value: LinearMap, moving: LinearMap, still: LinearMap, h: Vector) -> Vector:
    return value(h) + (moving(h) - still(h))


@jax.custom_jvp
def _reselect(selected: Selected, x: Vector, projection: Vector) -> Vector:
    """The projection, with the plain element in its derivative swapped for the rule's."""
    return projection


@_reselect.defjvp
def _reselect_jvp(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    (selected, x, _), (_, h, change) = stop_gradient(primals), tangents
    plain = selected.cone._linearise(x)[1]
    return sealed(_reselect, *primals), selected._element(x)(h) + (change - plain(h))

"""The sizes of the terms in the KKT conditions at a point, and the scales they suggest.

Near x the constraints are `b + J x` and the gradient of f is `q + Q x`. A row with the
constant c and the coefficient M suggests the scale `c / M` for an unknown in it. These
scales change with the units as the unknowns do, and do not grow with a diverging iterate.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._arrays import LinearMap, Scalar, Vector, divide
from .._cones import Product
from .._cones.base import AbstractCone
from .._linalg.dense import Matrix
from .._linalg.tolerances import epsilon, growth_limit, half_precision, rounding
from .._newton.solution import Answer
from .._problem.sizes import by_block, magnitudes, probes
from .smooth import AbstractProgram

_PASSES = 4
"""A scale is handed on through at most three rows that have no constant."""

_SECANT = 2.0**-8
"""The relative length of a secant. Unlike a tangent it has a slope at a flat minimum."""


class Sizes(NamedTuple):
    """A size for each unknown and each equation, equal within a block of a cone."""

    x: Vector
    y: Vector
    stationarity: Vector
    feasibility: Vector
    least: Scalar
    """The size of the objective's least term."""


class LocalModel:
    """A program's constants, and the magnitudes of its derivatives, at an answer.

    With `weight` the objective is multiplied by that number.
    """

    def __init__(
        self, program: AbstractProgram, answer: Answer, weight: Scalar | float = 1.0
    ):
        self.program, self.answer, self.weight = program, answer, weight
        x, y, cone, domain = answer.x, answer.y, program.cone, program.domain
        slope = jax.grad(lambda x: weight * program.f(x))

        def lagrangian_slope(x: Vector) -> Vector:
            return slope(x) - jax.vjp(program.g, x)[1](y)[0]

        self.g, J = jax.linearize(program.g, x)
        _, Q = jax.linearize(slope, x)
        self.reduced, W = jax.linearize(lagrangian_slope, x)

        self._derivatives = W, J

        def blocks(cone: AbstractCone, sizes: LinearMap) -> LinearMap:
            return lambda v: by_block(cone, sizes(v))

        forward, backward = magnitudes(J, x, y)
        self.J, self.Jt = blocks(cone, forward), blocks(domain, backward)
        self.Q, self.W = (blocks(domain, magnitudes(H, x, x)[0]) for H in (Q, W))
        self.x, self.y = by_block(domain, jnp.abs(x)), by_block(cone, jnp.abs(y))

        terms = forward(jnp.abs(x))
        constants, curved = _constant(
            lambda x: jnp.concatenate([slope(x), program.g(x)]),
            lambda h: jnp.concatenate([Q(h), J(h)]),
            x,
            jnp.concatenate([self.Q(self.x), terms]),
        )
        b, both = constants[x.size :], Product(domain, cone)
        constants, curved = by_block(both, constants), by_block(both, curved)
        self.q, self.b = jnp.split(constants, [x.size])
        # A bound that x is far from, such as 1e20, says nothing about the size of x. Nor
        # does a row such as `x1 - x2 x3`, whose coefficients are accidents of the point.
        far = by_block(cone, b - 2 * (terms + jnp.abs(self.g - answer.s)), jnp.sum) > 0
        silent = jnp.pad(far, (x.size, 0)) | (curved & (constants == 0))

        def rows(v: Vector) -> Vector:
            return jnp.where(silent, 0, jnp.concatenate([self.Q(v), self.J(v)]))

        def columns(u: Vector) -> Vector:
            of_Q, of_J = jnp.split(jnp.where(silent, 0, u), [x.size])
            return self.Q(of_Q) + self.Jt(of_J)

        self.x_scale = _suggested_scale(rows, columns, constants, self.x)
        self.sizes, self.step_sizes = self._both_sizes()

    def matrices(self) -> tuple[Matrix, Matrix]:
        """W and J, with 0 for each entry that is not finite."""
        identity = jnp.eye(self.x.size, dtype=self.x.dtype)
        W, J = (jax.vmap(M, out_axes=1)(identity) for M in self._derivatives)
        return jnp.where(jnp.isfinite(W), W, 0), jnp.where(jnp.isfinite(J), J, 0)

    def _both_sizes(self) -> list[Sizes]:
        """For the residual and for the steps, which differ in a variable without a scale.

        A low floor is strict, but would keep the steps short.
        """
        floors = jnp.array([1 / growth_limit(self.x.dtype), 1], self.x.dtype)
        both = jax.vmap(self._sizes)(floors)
        return [Sizes(*(part[i] for part in both)) for i in (0, 1)]

    def _sizes(self, default: Scalar) -> Sizes:
        limit = growth_limit(self.x.dtype)
        # A coefficient that happens to be near 0 suggests far too much, hence the 1.
        floor = jnp.where(self.x_scale > 0, jnp.minimum(self.x_scale, 1), default)
        x = _clip(self.x, floor, limit * self.x_scale)
        Jx, constants = self.J(x), self.q + self.Q(x)
        feasibility = self.b + Jx
        y_scale = _suggested_scale(self.Jt, self.J, constants, self.y)
        # A constraint is not taken to be worth more than the whole objective, and if
        # nothing is suggested it is worth the objective's least term.
        least = _least_positive(x * constants)
        most = jnp.maximum(x @ constants, least)
        suggested = jnp.minimum(y_scale, divide(most, Jx, most))
        y_floor = jnp.where(y_scale > 0, suggested, divide(least, feasibility, least))
        y = _clip(self.y, y_floor, limit * y_scale)
        terms = self.W(x) + self.Jt(jnp.where(self.y > 0, y, 0))
        return Sizes(x, y, self.q + terms, feasibility, least)


def _least_positive(values: Vector) -> Scalar:
    """The least positive entry, and 1 if there is none."""
    least = jnp.min(jnp.where(values > 0, values, jnp.inf))
    return jnp.where(least < jnp.inf, least, 1)


def _constant(
    function: Callable, derivative: LinearMap, x: Vector, terms: Vector
) -> tuple[Vector, Bool[Array, " n"]]:
    """The size of each entry's constant term, and whether the entry is not affine.

    The constant is the value at 0 of the function or of its secant at x. For an affine
    function they agree. Otherwise the lesser counts, since each can be far too large:
    the first beside a pole, and the second for x^3, which has no constant.
    """
    probe = probes(1, x)[0]
    points = jnp.stack([jnp.zeros_like(x), (1 - _SECANT) * x, x, probe])
    at_origin, near, value, at_probe = jax.vmap(function)(points)
    secant = jnp.abs(value - (value - near) / _SECANT)
    noise = rounding(x.dtype) / _SECANT * terms
    constant = jnp.fmin(jnp.abs(at_origin), secant + noise)
    known = jnp.isfinite(constant) & (jnp.isfinite(at_origin) | (secant > noise))
    departure = jnp.abs(at_probe - at_origin - derivative(probe))
    affine = departure <= half_precision(x.dtype) * jnp.abs(at_probe)
    return jnp.where(known, constant, 0), ~affine


def _suggested_scale(
    M: LinearMap, transposed: LinearMap, constants: Vector, unknowns: Vector
) -> Vector:
    """The scale `d_j = sum_i p_ij^2 c_i / M_ij` of each unknown, and 0 if it has none.

    The weights `p_ij` sum to 1 over the rows with a constant, in proportion to
    `M_ij / (c + M unknowns)_i`, so the rows in which the unknown matters most decide.
    In later passes a row without a constant takes the size that its unknowns give it.
    """
    terms = M(unknowns)

    def one_pass(_: int, carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        sizes, scale = carry
        weights = jnp.where(sizes > 0, 1 / (sizes + terms), 0)
        both = jnp.stack([weights, sizes * weights * weights])
        total, weighted = jax.vmap(transposed)(both)
        new = divide(divide(weighted, total), total)
        new = jnp.where(jnp.isfinite(new), new, 0)
        # A scale that only a heavy penalty suggested gives way to its neighbours'.
        scale = jnp.where(scale > 0, jnp.minimum(scale, 10 * new), new)
        # This is `M d` if all unknowns are the same share of their scale. Otherwise
        # those with a large share decide.
        share = jnp.clip(divide(unknowns, scale), epsilon(scale.dtype) ** 2, 1)
        first, second = jax.vmap(M)(jnp.stack([scale * share, scale * share * share]))
        return jnp.where(constants > 0, constants, first * divide(first, second)), scale

    start = constants, jnp.zeros_like(unknowns)
    return jax.lax.fori_loop(0, _PASSES, one_pass, start)[1]


def _clip(size: Vector, floor: Vector, ceiling: Vector) -> Vector:
    """A ceiling of 0 stands for none."""
    return jnp.maximum(jnp.where(ceiling > 0, jnp.minimum(size, ceiling), size), floor)

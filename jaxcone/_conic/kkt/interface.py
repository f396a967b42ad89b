"""What the stages know of the KKT system: `factor`, and `solve` with its verdict.

For a cone's pair (W, C), the matrix in the unknowns (dx, u) is

    K = [[P, (W A)'], [W A, -C]].

Redundant rows and degenerate solutions make it singular, so an implementation factors
`K + diag(shift I, -shift W W')`, and a solve refines against K itself. The program must
be in balanced units, where a shift of one size suits every row.
"""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from ..._arrays import Flag, LinearMap, Scalar, Vector, divide, largest
from ..._cones.scaling import Scaling, newton_scaling
from ..._linalg.refinement import Refined, refine
from ..form import Form

SHIFT_WITHOUT_PIVOTING = 0.45
"""As a power of eps: the rounding errors of `A'A / shift` must stay below the shift."""
FORCING = 1e-3
"""The share of its errors that the solve for a step should leave."""
_USABLE = 1 / FORCING
"""A solve that misses its accuracy by this factor removes nothing."""


class Factors(eqx.Module):
    """K at one scaling, ready for solves."""

    form: Form
    scaling: Scaling
    approximate: LinearMap
    """The inverse of the shifted matrix, as a PyTree."""
    shift: float = eqx.field(static=True)
    memory: int = eqx.field(static=True)
    """The directions that refinement keeps. With none, a step is not refined."""

    def times(self, step: Vector) -> Vector:
        """`K (dx, u)`."""
        form, scaling = self.form, self.scaling
        dx, u = jnp.split(step, [form.q.size])
        top = form.times_P(dx) + form.times_At(scaling.transposed(u))
        return jnp.append(top, scaling.scale(form.times_A(dx)) - scaling.corner(u))

    def refined(
        self,
        rhs: Vector,
        accuracy: Scalar | Vector,
        guess: Vector | None = None,
        relative: float = 0,
    ) -> Refined:
        """The solution, and its residual in the rows of `weighted`.

        If each row has an accuracy of its own, the residual is scaled to the largest.
        """
        ones, loosest = jnp.ones_like(rhs), jnp.max(accuracy)
        weights = self.weighted(ones) * divide(loosest, accuracy, 1)
        return refine(
            lambda step: weights * self.times(step),
            lambda residual: self.approximate(residual / weights),
            weights * rhs,
            loosest,
            self.memory,
            guess,
            relative,
        )

    def solve(
        self, rhs: Vector, accuracy: Scalar | Vector, guess: Vector | None = None
    ) -> tuple[Vector, Flag]:
        """(dx, u), refined towards the accuracy, and whether it is of use as a step."""
        if not self.memory:
            step = self.approximate(rhs) if guess is None else guess
            return step, jnp.isfinite(jnp.sum(step))
        step, residual, _ = self.refined(rhs, accuracy, guess)
        usable = largest(residual) <= _USABLE * jnp.max(accuracy)
        return step, usable & jnp.isfinite(jnp.sum(residual))

    def weighted(self, rhs: Vector) -> Vector:
        """A right-hand side with each row of `W A` scaled down to size 1."""
        gains = jnp.maximum(self.scaling.gains(self.form.b), 1)
        return rhs / jnp.append(jnp.ones_like(self.form.q), gains)


class AbstractKKT(eqx.Module):
    """A way to factor the KKT systems of one program."""

    dense: ClassVar[bool] = True
    lanes: ClassVar[int] = 16
    """How many problems of a batch a CPU should take at a time."""

    @abc.abstractmethod
    def factor(self, form: Form, scaling: Scaling) -> Factors:
        """The factors for that program, in the units of `form`."""

    def proximal(self, form: Form) -> LinearMap:
        """The inverse of `P + A'A`, for many solves with it."""
        scaling = newton_scaling(form.cone, jnp.zeros_like(form.b))[1].uniform()
        approximate = self.factor(form, scaling).approximate
        return lambda rhs: approximate(jnp.pad(rhs, (0, form.b.size)))[: rhs.size]

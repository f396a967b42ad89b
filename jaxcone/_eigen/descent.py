"""Descent on the Rayleigh quotient of a symmetric pencil over a cone.

The cone enters by a quadratic penalty, which needs only its projection:

    R(x) = (x'Ax + penalty norm(x - project(x))^2) / x'Bx.

With V the projection's Jacobian, H = A + penalty (I - V) has R(x) = x'Hx / x'Bx, and at a
local minimum R is the lowest eigenvalue of the pencil (H, B). A step is one of inverse
iteration, with a shift for which H - shift B is positive definite. So it descends, it
magnifies any direction of negative curvature at a saddle, and it becomes Newton's step as
the shift rises to R.

The penalty grows in stages. A discretised problem then takes a few steps a stage on any
mesh, where an active-set method moves a free boundary by one cell a step.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._arrays import Flag, LinearMap, Scalar, Vector, divide, largest, select
from .._linalg.tolerances import epsilon, growth_limit, half_precision, rounding
from .._newton.driver import RUNNING, AbstractStrategy, State, code
from .._newton.line_search import backtrack
from .._newton.status import Status, StepKind
from .penalised import AbstractDefiniteSolver, Penalised
from .scaling import length

_STAGE = 16
"""The growth of the penalty from stage to stage, which one or two steps can absorb."""
_CLOSER, _FURTHER = 8, 4
"""The margin between the shift and R shrinks by the first after a step, and grows by the
second when it proves too small. They differ so that a retry is not the old margin."""


class Iterate(NamedTuple):
    """The memory of `Descent`."""

    x: Vector
    """A unit vector, a little outside the cone."""
    shift: Scalar
    penalty: Scalar


class Quotient(NamedTuple):
    """R at a point."""

    value: Scalar
    excess: Scalar
    """The penalty's part of R. To first order, the cone's minimum is that much more."""
    y: Vector
    """`penalty (project(x) - x)`, the estimate of the multiplier."""
    gradient: Vector
    """`H x - R B x`, which is that of R times x'Bx / 2."""
    mass: Scalar
    jacobian: LinearMap
    noise: Scalar
    """The rounding error of a product by H."""


class Descent(AbstractStrategy):
    """Its start is a vector and a first penalty, and its point is the vector."""

    solver: AbstractDefiniteSolver

    def init(self, start: tuple[Vector, Scalar]) -> State:
        balanced = self.solver.pencil.balanced
        x = start[0] / length(start[0])
        # The least penalty lies below every gap between eigenvalues that can be resolved.
        least = epsilon(x.dtype) ** 0.75 * jnp.min(balanced.weights)
        penalty = jnp.maximum(start[1], least)
        here = self.quotient(x, penalty)
        shift = here.value - length(balanced.weights * x) / here.mass
        sound = balanced.finite & jnp.isfinite(here.value)
        residual = jnp.where(sound, length(here.gradient), jnp.nan)
        return State(x, residual, Iterate(x, shift, penalty), provisional=True)

    def step(self, state: State) -> State:
        x, shift, penalty = state.memory
        balanced, here = self.solver.pencil.balanced, self.quotient(x, penalty)
        margin = jnp.maximum(jnp.abs(here.value - shift), here.noise / here.mass)
        matrix = Penalised(balanced, here.jacobian, here.value - margin, penalty)
        direction, definite = self.solver.solve(matrix, -here.gradient)
        moved, value = self._line_search(
            x, jnp.where(definite, direction, 0), here, penalty
        )

        gap = length(balanced.weights * x)
        stage_done = definite & _is_stage_solved(x, here, margin)
        last_stage = (here.excess == 0) | (penalty >= growth_limit(x.dtype) * gap)
        finished = stage_done & last_stage
        # Where B is singular no shift may do, and the penalty has to make K definite.
        beyond_shifts = ~definite & (margin * here.mass > growth_limit(x.dtype) * gap)
        beyond_shifts &= penalty < growth_limit(x.dtype) ** 2 * gap
        penalty *= jnp.where((stage_done & ~finished) | beyond_shifts, _STAGE, 1.0)
        following = select(
            definite,
            Iterate(moved, value - jnp.abs(value - matrix.shift) / _CLOSER, penalty),
            Iterate(x, here.value - _FURTHER * margin, penalty),
        )
        status = jnp.where(finished, code(Status.solved), RUNNING)
        if balanced.B is not None:
            falls = self._falls_without_limit(following.x)
            status = jnp.where(falls, code(Status.unbounded), status)
        return State(
            following.x,
            length(here.gradient),
            following,
            kind=StepKind.regularised,
            status=status,
            provisional=True,
        )

    def ray(self, x: Vector) -> Vector:
        """The unit vector of the cone that x tends to, if its small entries tend to 0."""
        x = jnp.where(jnp.abs(x) > 8 * half_precision(x.dtype), x, 0)
        x = self.solver.pencil.balanced.cone._linearise(x)[0]
        return divide(x, length(x))

    def _falls_without_limit(self, x: Vector) -> Flag:
        """Whether R is huge and negative in the cone, beside a ray with `x'Bx = 0`.

        Outside the cone, the penalised quotient can fall without limit where R does not.
        """
        balanced, noise = self.solver.pencil.balanced, 4 * rounding(x.dtype)
        assert balanced.B is not None
        ray, inside = self.ray(x), balanced.cone._linearise(x)[0]
        Ax, Bx, _ = balanced.products(ray)
        a, b = (length(M.column_sizes * ray) for M in (balanced.A, balanced.B))
        null = (jnp.sum(ray * Bx) <= noise * b) & (jnp.sum(ray * Ax) <= noise * a)
        huge = jnp.asarray(growth_limit(x.dtype), x.dtype)
        excess = balanced.products(inside).multiplier(-huge)
        return null & jnp.any(ray != 0) & (jnp.sum(inside * excess) < -noise * a)

    def quotient(self, x: Vector, penalty: Scalar) -> Quotient:
        """R and its derivatives. R is infinite where x'Bx is not positive."""
        balanced = self.solver.pencil.balanced
        projection, jacobian = balanced.cone._linearise(x)
        Ax, Bx, _ = balanced.products(x)
        y, mass = penalty * (projection - x), jnp.sum(x * Bx)
        excess = jnp.sum(y * (projection - x)) / mass
        value = jnp.where(mass > 0, jnp.sum(x * Ax) / mass + excess, jnp.inf)
        size = length(balanced.A.column_sizes * x) + jnp.min(balanced.weights) + penalty
        # The terms of B x, and not their sum, which cancels if B is ill conditioned.
        terms = x if balanced.B is None else balanced.B.column_sizes * x
        noise = 4 * rounding(x.dtype) * (size + jnp.abs(value) * length(terms))
        return Quotient(value, excess, y, Ax - y - value * Bx, mass, jacobian, noise)

    def _line_search(
        self, x: Vector, direction: Vector, here: Quotient, penalty: Scalar
    ) -> tuple[Vector, Scalar]:
        def evaluate(t: Scalar) -> tuple[Scalar, Vector]:
            moved = x + t * direction
            moved /= length(moved)
            return self.quotient(moved, penalty).value, moved

        slope = 2 * jnp.sum(here.gradient * direction) / here.mass
        trial = backtrack(evaluate, here.value + here.noise / here.mass, slope)
        return select(trial.accepted, (trial.result, trial.merit), (x, here.value))


def _is_stage_solved(x: Vector, here: Quotient, margin: Scalar) -> Flag:
    """Whether the errors left are no larger than those that the penalty itself causes.

    As K is definite, R is within `margin` of the lowest eigenvalue of (H, B).
    """
    lowest = margin <= 4 * here.excess + 2 * here.noise / here.mass
    return lowest & (
        largest(here.gradient) <= largest(here.y) / 2 + here.noise * largest(x)
    )

"""The forward error of a point: how far away the solution of the linearised problem lies.

A backward error cannot see light terms beside a heavy one that couples the same variables,
as in `I + 1e12 u u'`. So near a solution w of `w = project(w - F(w))`, this solves

    F(w) + M (p - w) + z - p = 0,    p = project(z),

by full Newton steps, which no scaling of the rows affects (Josephy, "Newton's method for
generalized equations"). On a polyhedral set, each step tries one choice of active bounds.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._arrays import Flag, LinearMap, Scalar, Vector, largest, matmul, select
from .._backend.lanes import when_lane
from .._linalg.dense import Matrix, verified_inverse
from .._linalg.tolerances import epsilon
from .driver import AbstractStrategy, Limits, State, iterate
from .status import Status

LARGEST_ORDER = 300
"""With more unknowns than this, the inverses would cost more than the solve they check."""

_STEPS = 20
"""Full steps that have not settled by then are cycling."""

_SETTLED = 2
"""A step corrects one rounding error and makes another, so it may be twice their bound."""

_MARGIN = 64
"""A variable's scale comes from its own rows, whose constants may be the small ones."""

Projection = Callable[[Vector], tuple[Vector, LinearMap]]
"""From z to its projection and the product with its Jacobian, as a PyTree."""


class Linearised(NamedTuple):
    """The solution of the linearised problem, or else the last point that was reached."""

    point: Vector
    value: Vector
    """The linearised F there."""
    distance: Vector
    """The farthest that each unknown went, less what rounding errors in F can explain.

    If the steps leave and come back, the point has the wrong bounds active, and would
    get the wrong derivative.
    """
    condition: Scalar
    """That of the last regular Newton matrix, and 0 if there was none."""
    settled: Flag

    @property
    def amplification(self) -> Scalar:
        """How far beyond the scale of the data a solution may lie, where terms cancel."""
        return jnp.where(self.settled, _MARGIN * self.condition, 0)


def solve_linearised(
    M: Matrix,
    point: Vector,
    value: Vector,
    projection: Projection,
    needed: Flag,
    *,
    guess: Vector | None = None,
    shift: Vector | None = None,
    offset: Vector | None = None,
) -> Linearised:
    """Solve in units where no unknown exceeds 1, nor the sum of the terms of a row.

    Args:
        M: The Jacobian of F at `point`.
        point: w.
        value: F(w).
        projection: Onto the set in which w lies.
        needed: If false, no work is done and the distance is 0.
        guess: The first z. The default is `w - F(w)`.
        shift: Added to the diagonal of the Newton matrix, but not to the problem.
        offset: The size of what F adds to each unknown, which rounds it.
    """
    shifted = M if shift is None else M + jnp.diag(shift)
    z, zero = point - value if guess is None else guess, jnp.zeros((), M.dtype)
    unmoved = Linearised(point, value, jnp.zeros_like(z), zero, jnp.array(False))
    steps = _FullSteps(M, shifted, point, value, projection, offset)
    return when_lane(needed, _settle, (steps, z), unmoved)


def _settle(data: tuple["_FullSteps", Vector], unmoved: Linearised) -> Linearised:
    steps, z = data
    state = iterate(steps, (z, unmoved), Limits(tol=1, max_steps=_STEPS)).state
    return state.memory._replace(settled=state.residual <= 1)


class _FullSteps(AbstractStrategy):
    """The residual is the last step or what it left, beside their rounding errors."""

    M: Matrix
    shifted: Matrix
    point: Vector
    value: Vector
    projection: Projection
    offset: Vector | None

    def init(self, start: tuple[Vector, Linearised]) -> State:
        z, unmoved = start
        return State(z, jnp.full((), 2, z.dtype), unmoved)

    def _normal_map(self, z: Vector, p: Vector) -> Vector:
        return self.value + matmul(self.M, p - self.point) + (z - p)

    def step(self, state: State) -> State:
        z, identity = state.point, jnp.eye(len(self.M), dtype=self.M.dtype)
        p, jacobian = self.projection(z)
        V = jax.vmap(jacobian, out_axes=1)(identity)
        inverse, condition = verified_inverse(matmul(self.shifted, V) + (identity - V))
        step = -matmul(inverse, self._normal_map(z, p))
        size = jnp.abs(p) if self.offset is None else jnp.abs(p) + self.offset
        errors = epsilon(z.dtype) * jnp.maximum(matmul(jnp.abs(self.M), size), 1)
        noise = matmul(jnp.abs(inverse), errors)
        p += jacobian(step)
        distance = jnp.maximum(jnp.abs(p - self.point) - noise, state.memory.distance)
        reached = Linearised(p, p - z - step, distance, condition, state.memory.settled)
        left = self._normal_map(z + step, self.projection(z + step)[0])
        size = jnp.minimum(largest(step / noise), largest(left / errors))
        moved = State(z + step, size / _SETTLED, reached)
        failed = State(z, state.residual, state.memory, status=Status.stalled)
        return select(jnp.isfinite(condition + moved.residual), moved, failed)

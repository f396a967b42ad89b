"""The equation that gives a conic program's derivatives, exact or smoothed."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from .._arrays import Scalar, Vector, norm, stop_gradient
from .._backend.lanes import when_lane
from .._linalg.dense import AbstractInverse
from .._newton.driver import RUNNING, AbstractStrategy, Limits, State, code, iterate
from .._newton.implicit import AbstractEquation
from .._newton.line_search import backtrack
from .._newton.solution import Answer
from .._newton.status import Status
from .._problem.matrices import times
from .newton import newton_system, newton_target
from .scaled import Scaled
from .systems import NewtonSystem

if TYPE_CHECKING:
    from .problem import ConicProgram

_WHOLE_UP_TO = 3000
"""A derivative takes one factorisation, so it keeps the accurate one for longer."""
_PASSES = 16


class ProjectionEquation(AbstractEquation):
    """`P x + q + A'y = 0` and `A x + s = b` in (x, z), with y = project(z), s = y - z.

    The root is in the program's own units, which are held fixed.
    """

    problem: "ConicProgram"
    smoothing: Scalar | None

    def residual(self, root: Vector) -> Vector:
        problem, units, point = self.problem, self.problem._units, self.answer(root)
        gradient = problem._sign * (problem._times_P(point.x) + problem.q)
        gradient += times(problem.A, point.y, transposed=True)
        slack = self._slack_error(point)
        return jnp.concatenate([gradient / units.gradient, slack / units.slack])

    def _slack_error(self, point: Answer) -> Vector:
        b = jnp.where(self.problem.b == jnp.inf, 0, self.problem.b)
        return times(self.problem.A, point.x) + point.s - b

    def answer(self, root: Vector) -> Answer:
        problem, units = self.problem, self.problem._units
        x, z = jnp.split(root, [problem.q.size])
        y = problem.cone.dual._project(z, self.smoothing)
        point = problem._answer(*units.unscale(x, y, y - z))
        # The Lagrangian equals the objective at every root and is stationary there. So
        # its derivative is a subgradient also where x or y is not unique.
        price = jnp.sum(point.y * jnp.where(units.far, 0, self._slack_error(point)))
        return Answer(point.x, point.y, point.s, point.value + problem._sign * price)

    def inverse(self, root: Vector) -> AbstractInverse:
        z = root[self.problem.q.size :]
        return _Inverse(Scaled(self.problem), z, self.smoothing)


def equation_at(
    problem: "ConicProgram", answer: Answer, smoothing: Scalar | None
) -> tuple[ProjectionEquation, Vector]:
    """The equation and its root: the answer itself, or the smoothed point beside it."""
    units = problem._units
    x, y, s = units.scale(answer.x, answer.y, answer.s)
    root = jnp.concatenate([x, y - s])
    if smoothing is not None:
        smoothing = jax.lax.stop_gradient(smoothing.astype(x.dtype))
        smoothing = smoothing / units.primal / units.dual
        limits = Limits(tol=float(jnp.finfo(x.dtype).eps) ** 0.75, max_steps=50)
        root = iterate(
            _Centring(Scaled(stop_gradient(problem)), smoothing), root, limits
        ).point
    return ProjectionEquation(problem, smoothing), root


class _Inverse(AbstractInverse):
    """The Jacobian in (dx, dz), through the symmetric system in (dx, dy).

    Its second row is `A dx + dy - dz = r2`, which gives dz. Each solve factorises, so
    that a batch never holds the factors of all its lanes at once.
    """

    data: Scaled
    z: Vector
    smoothing: Scalar | None

    def _symmetric(self, r1: Vector, r2: Vector) -> tuple[Vector, Vector]:
        def solve(at: _Inverse, rhs: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            system = NewtonSystem(at.data, at.z, _WHOLE_UP_TO, at.smoothing)
            return system.solve(*rhs, _PASSES)

        return when_lane(jnp.array(True), solve, self, (r1, r2))

    def solve(self, rhs: Vector) -> Vector:
        A = self.data.A
        r1, r2 = jnp.split(rhs, [A.shape[1]])
        dx, dy = self._symmetric(r1, r2)
        return jnp.concatenate([dx, A @ dx + dy - r2])

    def solve_transposed(self, rhs: Vector) -> Vector:
        A = self.data.A
        c1, c2 = jnp.split(rhs, [A.shape[1]])
        u, w = self._symmetric(c1 + c2 @ A, c2)
        return jnp.concatenate([u, w - c2])


class _Centring(AbstractStrategy):
    """Damped Newton steps to the root of the smoothed equations."""

    data: Scaled
    smoothing: Scalar

    def _error(self, root: Vector) -> Scalar:
        x, z = jnp.split(root, [self.data.units.q.size])
        y = self.data.cone.dual._linearise(z, self.smoothing)[0]
        return norm(self.data.relative(self.data.errors(x, y, y - z)))

    def init(self, start: Vector) -> State:
        return State(start, self._error(start))

    def step(self, state: State) -> State:
        x, z = jnp.split(state.point, [self.data.units.q.size])
        system = newton_system(self.data, z, self.smoothing)
        y = system.y
        x, offset = newton_target(self.data, system, x, self.data.errors(x, y, y - z))
        step = jnp.concatenate([x, y + offset]) - state.point

        def evaluate(length: Scalar) -> tuple[Scalar, Vector]:
            root = state.point + length * step
            return self._error(root), root

        trial = backtrack(evaluate, state.residual, -state.residual, tries=20)
        status = jnp.where(trial.accepted, RUNNING, code(Status.stalled))
        return State(trial.result, trial.merit, status=status)

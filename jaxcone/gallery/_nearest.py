"""The nearest point of a cone that has given entries, by Newton's method on the dual.

For `min norm(x - c)^2 / 2` with `x[entries] = 1` and x in C, the Lagrangian is least at
`x = project(c + E y)`, where E puts y at those entries. So y minimises the convex function
`norm(x)^2 / 2 - sum(y)`, whose gradient is `x[entries] - 1` and whose Hessian is `E' V E`
(Qi and Sun, 2006, for the nearest correlation matrix).
"""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Int

from .._arrays import LinearMap, Scalar, Vector, largest
from .._cones import Zero
from .._cones.base import AbstractCone, as_cone
from .._linalg.krylov import truncated_cg
from .._newton.driver import RUNNING, AbstractStrategy, Limits, State, code, iterate
from .._newton.line_search import backtrack
from .._newton.solution import Answer, Start
from .._newton.status import Status, StepKind
from .._nonlinear.problem import NonlinearProgram
from .._problem.base import AbstractMethod, Outcome


class NearestPoint(NonlinearProgram):
    """A `NonlinearProgram` of that form, whose default method uses it."""

    target: Vector
    entries: Int[Array, " m"]

    def __init__(self, target: Vector, entries: Int[Array, " m"], cone: AbstractCone):
        self.target, self.entries = target, entries
        args = target, entries
        super().__init__(_distance, _excess, Zero(entries.size), args, domain=cone)

    def _tailored_method(self) -> "DualNewton":
        return DualNewton()


def _distance(x: Vector, args: tuple) -> Scalar:
    return jnp.sum(jnp.square(x - args[0])) / 2


def _excess(x: Vector, args: tuple) -> Vector:
    return x[args[1]] - 1


class DualNewton(AbstractMethod):
    """Inexact Newton steps on the multiplier, with a line search."""

    _solves: ClassVar = (NearestPoint,)
    _max_steps: ClassVar[int] = 200

    def _run(self, problem: NearestPoint, start: Start, limits: Limits) -> Outcome:  # pyright: ignore[reportIncompatibleMethodOverride]
        target = problem.target.astype(start.x.dtype)
        y = 1 - target[problem.entries] if start.y is None else start.y
        steps = _Steps(target, problem.entries, as_cone("domain", problem.domain))
        run = iterate(steps, y, limits)
        x, y = run.point
        answer = Answer(x, y, jnp.zeros_like(y), problem.objective(x))
        return Outcome(answer, run.status(limits), run.steps, run.history)


class _Steps(AbstractStrategy):
    target: Vector
    entries: Int[Array, " m"]
    cone: AbstractCone

    def _evaluate(self, y: Vector) -> tuple[Scalar, tuple[Vector, LinearMap]]:
        x, jacobian = self.cone._linearise(self.target.at[self.entries].add(y))
        return x @ x / 2 - jnp.sum(y), (x, jacobian)

    def _residual(self, x: Vector) -> Scalar:
        # The other conditions hold by construction. Twice this bounds the problem's error.
        return 2 * largest(x[self.entries] - 1)

    def init(self, start: Vector) -> State:
        merit, (x, jacobian) = self._evaluate(start)
        return State((x, start), self._residual(x), (merit, jacobian))

    def step(self, state: State) -> State:
        (x, y), (merit, jacobian) = state.point, state.memory
        gradient = x[self.entries] - 1
        forcing = jnp.clip(state.residual, 1e-3, 0.1)
        shift = 0.01 * jnp.minimum(state.residual, 1) / jnp.maximum(largest(y), 1)

        def hessian(h: Vector) -> Vector:
            image = jacobian(jnp.zeros_like(x).at[self.entries].set(h))
            return image[self.entries] + shift * h

        step, *_ = truncated_cg(hessian, -gradient, forcing, lambda h: h, 200)
        noise = 16 * jnp.finfo(x.dtype).eps * (x @ x + jnp.sum(jnp.abs(y)))
        trial = backtrack(
            lambda t: self._evaluate(y + t * step), merit + noise, gradient @ step
        )
        x, jacobian = trial.result
        residual = self._residual(x)
        progress = (trial.merit < merit - noise) | (residual < state.residual)
        return State(
            (x, y + trial.length * step),
            residual,
            (trial.merit, jacobian),
            kind=jnp.where(
                trial.length == 1, code(StepKind.newton), code(StepKind.damped)
            ),
            status=jnp.where(progress, RUNNING, code(Status.stalled)),
        )

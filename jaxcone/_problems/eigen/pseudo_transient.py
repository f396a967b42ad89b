"""The default method for eigenproblems."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from ..._arrays import Vector, norm
from ..._newton.driver import AbstractStrategy, Limits, State, iterate
from ..._newton.linear import LU
from ..._newton.solution import Start
from ..._newton.status import StepKind
from ..base import AbstractMethod, Outcome, default_method
from .problem import Eigenproblem, NormalMap


class PseudoTransient(AbstractMethod):
    """Newton's method on the normal equation, with `norm(F) V` added to the Jacobian."""

    _solves: ClassVar = (Eigenproblem,)

    def _run(
        self, problem: Eigenproblem, start: Start | None, limits: Limits
    ) -> Outcome:
        equation = NormalMap(problem, *problem._sizes())
        z = jnp.ones(problem.cone.dim, equation.a.dtype) if start is None else start.x
        run = iterate(_Steps(equation), z, limits)
        answer = equation.answer(run.point)
        return Outcome(answer, run.status(limits), run.steps, run.history)


default_method.register(Eigenproblem, lambda _: PseudoTransient())


class _Steps(AbstractStrategy):
    equation: NormalMap

    def init(self, start: Vector) -> State:
        return self._state(jnp.append(start / norm(start), 0), StepKind.start)

    def step(self, state: State) -> State:
        z = state.point[:-1]
        _, jacobian = self.equation.problem.cone._linearise(z)
        shift = state.residual * jax.vmap(jacobian)(jnp.eye(z.size, dtype=z.dtype))
        matrix = jax.jacfwd(self.equation.residual)(state.point).at[:-1, :-1].add(shift)
        return self._state(
            state.point - LU(matrix).solve(state.memory), StepKind.regularised
        )

    def _state(self, root: Vector, kind: StepKind) -> State:
        residual = self.equation.residual(root)
        return State(root, norm(residual), residual, kind=kind)

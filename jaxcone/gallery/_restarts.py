"""Programs that bring their own starts, and the method that tries them in turn."""

import abc
import dataclasses
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np

from .._arrays import Flag, Scalar, Vector
from .._backend.lanes import when
from .._newton.driver import RUNNING, AbstractStrategy, Limits, State, code, iterate
from .._newton.solution import Start
from .._newton.status import StepKind
from .._nonlinear.descent import Descent
from .._nonlinear.lagrangian import AugmentedLagrangian
from .._nonlinear.problem import NonlinearProgram
from .._nonlinear.scaling import Scaling
from .._nonlinear.smooth import Code
from .._problem.base import Outcome

_PATIENCE = 100
"""The steps allowed from each start."""


class AbstractStartedProgram(NonlinearProgram):
    """A program on which descent from some starts drifts off and never arrives."""

    @abc.abstractmethod
    def _start(self, index: Code) -> Vector:
        """One of an endless series of starts."""

    @abc.abstractmethod
    def _is_trivial(self, value: Scalar) -> Flag:
        """Whether a local solution with this objective is of no use."""

    @abc.abstractmethod
    def _scaling(self) -> Scaling:
        """The scaling that follows from the units of the data.

        Where the terms are products of variables, their sizes at a point mislead.
        """

    def _prepare(self, start: Start | None) -> tuple[Self, Start | None, np.dtype]:
        return super()._prepare(start or Start(self._start(code(0))))

    def _tailored_method(self) -> "Restarted":
        return Restarted()  # pyright: ignore[reportCallIssue]


class Restarted(AugmentedLagrangian):
    """The default method, from the next start whenever one is slow or useless."""

    _solves: ClassVar = (AbstractStartedProgram,)
    _max_steps: ClassVar[int] = 20 * _PATIENCE

    def _run(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, problem: AbstractStartedProgram, start: Start, limits: Limits
    ) -> Outcome:
        usual = self._strategy(problem, limits)
        steps = dataclasses.replace(usual, scaling=problem._scaling())
        run = iterate(_Restarts(steps, problem), start, limits)
        return Outcome(run.point, run.status(limits), run.steps, run.history)


class _Restarts(AbstractStrategy):
    steps: Descent
    problem: AbstractStartedProgram

    def init(self, start: Start) -> State:
        return _counted(self.steps.init(start), code(0), code(0))

    def step(self, state: State) -> State:
        inner, index, count = state.memory
        inner = self.steps.step(inner)
        spent = (inner.status != RUNNING) | (count >= _PATIENCE)
        met = inner.residual <= self.steps.tol
        spent = jnp.where(met, self.problem._is_trivial(inner.point.value), spent)

        def restart(carry: tuple[State, Code]) -> tuple[State, Code]:
            index = carry[1] + 1
            x = self.problem._start(index).astype(state.residual.dtype)
            return self.steps.init(Start(x)), index

        inner, index = when(spent, restart, (inner, index))
        return _counted(inner, index, jnp.where(spent, 0, count + 1))


def _counted(inner: State, index: Code, count: Code) -> State:
    kind = jnp.where((count == 0) & (index > 0), code(StepKind.restart), inner.kind)
    memory = inner, index, count
    return State(
        inner.point, inner.residual, memory, kind=kind, provisional=inner.provisional
    )

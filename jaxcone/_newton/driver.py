"""The one Newton loop. A strategy supplies the steps; this counts, records and stops."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, PyTree

from .._arrays import Flag, Scalar, select
from .solution import History
from .status import Status, StepKind

RUNNING = -1
"""The status code of a strategy that has no reason of its own to stop."""

_PENDING = -1
"""The kind of a state whose point has not been assessed."""


def code(value: ArrayLike) -> Int[Array, ""]:
    """A `Status`, a `StepKind` or a count as the int32 that loops carry."""
    return jnp.asarray(int(value) if isinstance(value, int) else value, jnp.int32)


class Limits(eqx.Module):
    """When to stop, and whether to keep a history."""

    tol: float = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)
    history: bool = eqx.field(static=True, default=False)


class State(eqx.Module):
    """What a strategy carries from step to step."""

    point: PyTree
    """The iterate. The driver keeps the one with the least residual."""
    residual: Scalar
    """The error of `point`, to be compared with the tolerance."""
    memory: PyTree
    """Whatever else the strategy needs."""
    kind: Int[Array, ""]
    status: Int[Array, ""]
    """`RUNNING`, or the `Status` with which the strategy ends the loop."""
    provisional: Flag
    """Go on even if the residual meets the tolerance."""

    def __init__(
        self,
        point: PyTree,
        residual: Scalar,
        memory: PyTree = None,
        *,
        kind: ArrayLike = StepKind.start,
        status: ArrayLike = RUNNING,
        provisional: ArrayLike = False,
    ):
        self.point, self.residual, self.memory = point, residual, memory
        self.kind, self.status = code(kind), code(status)
        self.provisional = jnp.asarray(provisional, bool)

    @classmethod
    def unassessed(
        cls, point: PyTree, like: Array, memory: PyTree, status: ArrayLike = RUNNING
    ) -> "State":
        """A start that the first `step` is to assess without moving. That is not counted.

        A strategy with a costly residual then has it compiled once, and not in `init` too.
        """
        one = jnp.ones((), like.dtype)
        return cls(point, one, memory, kind=_PENDING, status=status, provisional=True)

    @property
    def pending(self) -> Flag:
        """Whether this is such a start."""
        return self.kind == _PENDING


class AbstractStrategy(eqx.Module):
    """A way of taking steps on one problem, whose data it holds."""

    @abc.abstractmethod
    def init(self, start: Any) -> State:
        """The state at a starting point."""

    @abc.abstractmethod
    def step(self, state: State) -> State:
        """The state after one more step."""


class Run(eqx.Module):
    """The loop's record: the latest state, the best point so far, and the count."""

    state: State
    point: PyTree
    residual: Scalar
    steps: Int[Array, ""]
    history: History | None

    def status(self, limits: Limits) -> Int[Array, ""]:
        """The code of the `Status` that ends the run, or `RUNNING`."""
        state = self.state
        status = jnp.where(
            self.steps >= limits.max_steps, code(Status.max_steps), RUNNING
        )
        status = jnp.where(jnp.isfinite(state.residual), status, code(Status.nonfinite))
        met = (state.residual <= limits.tol) & ~state.provisional
        status = jnp.where(state.status == RUNNING, status, state.status)
        return jnp.where(met, code(Status.solved), status)


def begin(strategy: AbstractStrategy, start: Any, limits: Limits) -> Run:
    """A run that has taken no step."""
    state = strategy.init(start)
    history = (
        History._begun(state.residual, limits.max_steps) if limits.history else None
    )
    return Run(state, state.point, state.residual, -code(state.pending), history)


def advance(strategy: AbstractStrategy, run: Run) -> Run:
    """The run after one more step."""
    state = strategy.step(run.state)
    steps = run.steps + 1
    # The best point is never left provisional when a final one has come to replace it.
    released = run.state.provisional & ~state.provisional & jnp.isfinite(state.residual)
    better = (state.residual <= run.residual) | jnp.isnan(run.residual)
    better |= released | run.state.pending
    point, residual = select(
        better, (state.point, state.residual), (run.point, run.residual)
    )
    history = run.history and run.history._after(steps, state.residual, state.kind)
    return Run(state, point, residual, steps, history)


def iterate(
    strategy: AbstractStrategy, start: Any, limits: Limits, needed: Flag | bool = True
) -> Run:
    """Step from `start` until the run has a status. Unless `needed`, take no step."""
    return jax.lax.while_loop(
        lambda run: needed & (run.state.pending | (run.status(limits) == RUNNING)),
        lambda run: advance(strategy, run),
        begin(strategy, start, limits),
    )

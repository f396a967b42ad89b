"""Newton's method with full steps and no safeguard, for any square system."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._arrays import Vector, norm
from .._linalg.dense import LU
from .driver import RUNNING, AbstractStrategy, State, code
from .status import Status, StepKind


class FullSteps(AbstractStrategy):
    """`root -= J^-1 F(root)`, with `norm(F)` for the residual.

    A singular J ends the run as `linear_solve_failed`, at the last finite point.
    """

    function: Callable[[Vector], Vector]
    direction: Callable[[Vector, Vector], Vector] | None = None
    """`J^-1 F` from the root and F. The default forms J by forward differentiation."""

    def init(self, start: Vector) -> State:
        value = self.function(start)
        return State(start, norm(value), value)

    def step(self, state: State) -> State:
        if self.direction is None:
            change = LU(jax.jacfwd(self.function)(state.point)).solve(state.memory)
        else:
            change = self.direction(state.point, state.memory)
        finite = jnp.all(jnp.isfinite(change))
        root = jnp.where(finite, state.point - change, state.point)
        value = self.function(root)
        status = jnp.where(finite, RUNNING, code(Status.linear_solve_failed))
        return State(root, norm(value), value, kind=StepKind.newton, status=status)

"""Newton's method with a line search, and least-squares steps where it does not apply."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._arrays import Flag, Scalar, Vector, matmul, norm
from .._backend.lanes import when
from .._linalg.dense import LU, damped_least_squares
from .driver import RUNNING, AbstractStrategy, State, code
from .line_search import backtrack
from .status import Status, StepKind

_WINDOW = 5
"""A step must beat the worst of this many merits, which lets it cross a kink."""
_PATIENCE = 20
"""The run ends after this many steps that do not lower the least merit by 1%."""


class _Memory(eqx.Module):
    value: Vector
    recent: Float[Array, " window"]
    damping: Scalar
    trusted: Flag
    """Whether Newton's direction may be tried."""
    record: Scalar
    idle: Int[Array, ""]


class LeastSquares(AbstractStrategy):
    """Descent on `norm(r)^2` for any system r(u) = 0 whose unknowns are of order 1.

    The direction is Newton's if the system is square, the step is of sane length and the
    last one was not cut short. Otherwise it is Levenberg and Marquardt's, with a damping
    that vanishes like `norm(r)^2`. A run that stops improving ends as `stationary` if the
    gradient is small and r is not, and else as `stalled`.
    """

    function: Callable[[Vector], Vector]
    error: Callable[[Vector], Scalar] | None = None
    """What to compare with the tolerance. The default is `norm(r)`."""

    def init(self, start: Vector) -> State:
        value = self.function(start)
        size = norm(value)
        damping, recent = jnp.full_like(size, 1e-2), jnp.full(_WINDOW, size)
        memory = _Memory(value, recent, damping, jnp.array(True), size, code(0))
        return State(start, self._error(start, size), memory)

    def _error(self, point: Vector, size: Scalar) -> Scalar:
        return size if self.error is None else self.error(point) + 0 * size

    def step(self, state: State) -> State:
        memory: _Memory = state.memory
        point, value, size = state.point, memory.value, memory.recent[0]
        eps = float(jnp.finfo(size.dtype).eps)
        jacobian = jax.jacfwd(self.function)(point)
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)

        direction, newton = jnp.zeros_like(point), jnp.array(False)
        if value.size == point.size:
            direction = LU(jacobian).solve(-value)
            newton = memory.trusted & (norm(direction) <= 10 * (1 + norm(point)))
        damping = memory.damping * size * jnp.minimum(size, 1)
        damping = jnp.maximum(damping, (eps * norm(jacobian)) ** 2)
        direction, _ = when(
            ~newton,
            lambda pair: (damped_least_squares(jacobian, pair[1], damping), pair[1]),
            (direction, -value),
        )

        def evaluate(length: Scalar) -> tuple[Scalar, Vector]:
            value = self.function(point + length * direction)
            return norm(value), value

        gradient = matmul(value / size, jacobian)
        slope = jnp.sum(gradient * direction)
        trial = backtrack(evaluate, jnp.max(memory.recent), slope, tries=12)
        moved = trial.accepted
        point = jnp.where(moved, point + trial.length * direction, point)
        size = jnp.where(moved, trial.merit, size)
        full = moved & (trial.length == 1)
        progress = size < 0.99 * memory.record
        factor = jnp.where(full, 0.25, 2 / trial.length)
        memory = _Memory(
            jnp.where(moved, trial.result, value),
            jnp.append(size, memory.recent[:-1]),
            jnp.where(
                newton, memory.damping, jnp.clip(memory.damping * factor, eps, 1e8)
            ),
            jnp.where(newton, moved & (trial.length > 0.1), full),
            jnp.where(progress, size, memory.record),
            jnp.where(progress, 0, memory.idle + 1),
        )

        flat = (norm(gradient) <= 1e-2 * jnp.maximum(norm(jacobian), 1)) & (
            size > eps**0.5
        )
        reason = jnp.where(flat, code(Status.stationary), code(Status.stalled))
        kind = jnp.where(full, code(StepKind.newton), code(StepKind.damped))
        return State(
            point,
            self._error(point, size),
            memory,
            kind=jnp.where(newton, kind, code(StepKind.regularised)),
            status=jnp.where(memory.idle >= _PATIENCE, reason, RUNNING),
        )

"""Newton's method with a line search, and least-squares steps where it does not apply."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Flag, Scalar, Vector, matmul, norm
from .._backend.lanes import when
from .._linalg.dense import LU, Matrix, damped_least_squares
from .._linalg.tolerances import epsilon, half_precision
from .driver import RUNNING, AbstractStrategy, State, code
from .line_search import Trial, backtrack
from .stall import Progress
from .status import Status, StepKind

_WINDOW = 5
"""A step must beat the worst of this many merits, which lets it cross a kink."""
_GAIN, _PATIENCE = 0.99, 20
"""The run ends after this many steps that do not cut the least merit by this factor."""
_HALVINGS = 12
_LONGEST = 10
"""A Newton step that is this many times longer than the point has a singular cause."""
_SHORTEST = 0.1
"""After a Newton step that was cut to this length, least-squares steps take over."""
_FIRST_DAMPING, _LARGEST_DAMPING = 1e-2, 1e8
_FLAT = 1e-2
"""A gradient of `norm(r)` below this share of the Jacobian's norm counts as zero."""


class _Descent(eqx.Module):
    value: Vector
    recent: Float[Array, " window"]
    """The last few values of `norm(r)`, the latest first."""
    damping: Scalar
    try_newton: Flag
    progress: Progress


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
        descent = _Descent(
            value,
            jnp.full(_WINDOW, size),
            jnp.full_like(size, _FIRST_DAMPING),
            jnp.array(True),
            Progress(size, code(0)),
        )
        return State(start, self._error(start, size), descent)

    def step(self, state: State) -> State:
        descent: _Descent = state.memory
        jacobian = jax.jacfwd(self.function)(state.point)
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
        gradient = matmul(descent.value / descent.recent[0], jacobian)
        direction, newton = _direction(jacobian, state.point, descent)

        def evaluate(length: Scalar) -> tuple[Scalar, Vector]:
            value = self.function(state.point + length * direction)
            return norm(value), value

        slope = jnp.sum(gradient * direction)
        trial = backtrack(evaluate, jnp.max(descent.recent), slope, tries=_HALVINGS)
        point = state.point + jnp.where(trial.accepted, trial.length * direction, 0)
        descent = _after(descent, trial, newton)

        size = descent.recent[0]
        flat = norm(gradient) <= _FLAT * jnp.maximum(norm(jacobian), 1)
        flat &= size > half_precision(size.dtype)
        reason = jnp.where(flat, code(Status.stationary), code(Status.stalled))
        kind = jnp.where(
            trial.length == 1, code(StepKind.newton), code(StepKind.damped)
        )
        return State(
            point,
            self._error(point, size),
            descent,
            kind=jnp.where(newton, kind, code(StepKind.regularised)),
            status=jnp.where(descent.progress.stalled(_PATIENCE), reason, RUNNING),
        )

    def _error(self, point: Vector, size: Scalar) -> Scalar:
        return size if self.error is None else self.error(point) + 0 * size


def _direction(
    jacobian: Matrix, point: Vector, descent: _Descent
) -> tuple[Vector, Flag]:
    """The direction of a step, and whether it is Newton's."""
    size = descent.recent[0]
    direction, newton = jnp.zeros_like(point), jnp.array(False)
    if descent.value.size == point.size:
        direction = LU(jacobian).solve(-descent.value)
        newton = descent.try_newton & (norm(direction) <= _LONGEST * (1 + norm(point)))
    damping = descent.damping * size * jnp.minimum(size, 1)
    damping = jnp.maximum(damping, (epsilon(size.dtype) * norm(jacobian)) ** 2)
    direction, _ = when(
        ~newton,
        lambda pair: (damped_least_squares(jacobian, pair[1], damping), pair[1]),
        (direction, -descent.value),
    )
    return direction, newton


def _after(descent: _Descent, trial: Trial, newton: Flag) -> _Descent:
    """The record after a line search. A step that is cut raises the damping."""
    full = trial.accepted & (trial.length == 1)
    size = jnp.where(trial.accepted, trial.merit, descent.recent[0])
    damping = descent.damping * jnp.where(full, 0.25, 2 / trial.length)
    damping = jnp.clip(damping, epsilon(size.dtype), _LARGEST_DAMPING)
    return _Descent(
        jnp.where(trial.accepted, trial.result, descent.value),
        jnp.append(size, descent.recent[:-1]),
        jnp.where(newton, descent.damping, damping),
        jnp.where(newton, trial.accepted & (trial.length > _SHORTEST), full),
        descent.progress.after(size, _GAIN),
    )

"""The default method: Newton's on the smoothed and regularised normal map.

With p the projection of z smoothed by mu = t^2, it drives (H, t) to zero, where

    H(z, t) = F(p) + z - p + 0.1 t^2 p.

For a monotone F and t > 0 the Jacobian in z is regular and H has exactly one root. Each
step is Newton's for H = 0 and t = target together, as in Qi, Sun and Zhou's method.
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._arrays import Flag, Scalar, Vector, as_count, select
from ..._cones.base import LinearMap
from ..._newton.control import backtrack, when
from ..._newton.driver import RUNNING, AbstractStrategy, Limits, State, code, iterate
from ..._newton.krylov import krylov_solve
from ..._newton.linear import LU
from ..._newton.solution import Start
from ..._newton.status import Status, StepKind
from ..base import AbstractMethod, Outcome, default_method
from .problem import Complementarity
from .scaled import (
    Units,
    answer_at,
    block_norm,
    matrix_of,
    newton_map,
    noise,
    regular_point,
    snap,
)

_REGULARISATION = 0.1
_CUT = 0.3
"""t falls by this factor, or to t^1.5, ..."""
_NEIGHBOURHOOD = 3
"""... once H is within this multiple of t."""
_PATIENCE = 8
"""An attempt ends after this many steps that do not cut the merit by a fifth."""


class SmoothingNewton(AbstractMethod):
    """The default method for `Complementarity`, on any cone.

    It balances the Jacobian, then follows the roots of a smoothed, regularised normal
    map as the smoothing vanishes, and converges superlinearly at a regular solution. A
    singular monotone map is no obstacle. Where a non-monotone one stalls it, it raises
    the smoothing again or jumps to a pseudo-random point, in turn.

    Args:
        restarts: How often it may do so before it ends as `stalled`.
        matrix_free: Solve the Newton systems, and those for derivatives, by GMRES with
            the balancing as preconditioner. None does so above 2,000 unknowns.

    Example:
        >>> problem = jc.Complementarity(lambda x, _: x**3 - 8, jc.Orthant(1))
        >>> jc.solve(problem, jc.SmoothingNewton(restarts=0)).x.round(6).tolist()
        [2.0]
    """

    restarts: int = eqx.field(static=True)
    matrix_free: bool | None = eqx.field(static=True)

    _solves: ClassVar = (Complementarity,)
    _max_steps: ClassVar[int] = 500

    def __init__(self, *, restarts: int = 30, matrix_free: bool | None = None):
        if not isinstance(matrix_free, bool | None):
            raise TypeError(
                f"`matrix_free` must be True, False or None, got {matrix_free!r}."
            )
        self.restarts = as_count("restarts", restarts, least=0)
        self.matrix_free = matrix_free

    def _run(
        self, problem: Complementarity, start: Start | None, limits: Limits
    ) -> Outcome:
        steps = _Steps(problem, self.restarts, problem._matrix_free(self.matrix_free))
        run = iterate(steps, start, limits)
        answer = answer_at(problem._function, run.point)
        return Outcome(answer, run.status(limits), run.steps, run.history)


default_method.register(Complementarity, lambda _: SmoothingNewton())


class _Attempt(eqx.Module):
    """One descent from one starting point."""

    units: Units
    z: Vector
    t: Scalar
    record: Scalar
    """The merit after the last step that made progress."""
    idle: Int[Array, ""]
    """The number of steps since then."""


class _Memory(eqx.Module):
    attempt: _Attempt
    number: Int[Array, ""]
    fresh: Flag
    """Whether the next step begins a new attempt."""
    best: Vector
    least: Scalar
    """The error of `best`."""


class _Steps(AbstractStrategy):
    problem: Complementarity
    restarts: int = eqx.field(static=True)
    matrix_free: bool = eqx.field(static=True)

    def init(self, start: Start) -> State:
        x = self.problem.cone._project(start.x)
        error = self.problem._error(x)
        # F may be undefined on the boundary: the first step then moves inside.
        error = jnp.where(jnp.isfinite(error), error, jnp.finfo(x.dtype).max)
        blank = _Attempt(Units(x, x), x, error, error, code(0))
        return State(x, error, _Memory(blank, code(0), jnp.array(True), x, error))

    def step(self, state: State) -> State:
        memory: _Memory = state.memory
        attempt = when(memory.fresh, lambda a: self._begin(a, memory), memory.attempt)
        attempt, merit, full, solved = self._descend(attempt)

        eps = float(jnp.finfo(merit.dtype).eps)
        x = self.problem.cone._project(attempt.z)
        x = attempt.units.columns * snap(x)
        error = self.problem._error(x)
        error = jnp.where(jnp.isfinite(error), error, jnp.finfo(x.dtype).max)
        best, least = select(
            error < memory.least, (x, error), (memory.best, memory.least)
        )

        stuck = (attempt.idle >= _PATIENCE) | ~jnp.isfinite(merit)
        rounding = (least < 1e3 * eps) & (memory.number >= 1)
        reason = jnp.where(
            solved, code(Status.stalled), code(Status.linear_solve_failed)
        )
        reason = jnp.where(
            least < jnp.finfo(x.dtype).max, reason, code(Status.nonfinite)
        )
        over = stuck & ((memory.number >= self.restarts) | rounding)
        kind = jnp.where(full, code(StepKind.path), code(StepKind.damped))
        return State(
            x,
            error,
            _Memory(attempt, memory.number + stuck, stuck, best, least),
            kind=jnp.where(memory.fresh & (memory.number > 0), StepKind.restart, kind),
            status=jnp.where(over, reason, RUNNING),
        )

    def _size(self, vector: Vector) -> Scalar:
        return block_norm(self.problem.cone, vector)

    def _begin(self, last: _Attempt, memory: _Memory) -> _Attempt:
        """Attempt 0 leaves the start, odd ones reheat the last, and even ones jump."""
        function, cone = self.problem._function, self.problem.cone
        # Depending on `last` keeps XLA from hoisting this out of its branch.
        x = jnp.where(last.idle < 0, last.z, memory.best)
        x = regular_point(function, cone, x)
        units = Units.at(function, cone, x, self.matrix_free)

        x = x / units.columns
        y = units.apply(function)(x)
        near = cone._project(x - y)
        # z = x - y at a solution. Elsewhere only the part of y that holds x down counts.
        z, t = 2 * x - y - near, jnp.minimum(self._size(x - near), 1)

        draw = noise(memory.number, jnp.zeros(x.size + 2, x.dtype))
        # The range of sizes widens, in case the units mislead.
        reach = 0.5 + (1 + memory.number.astype(x.dtype) / 8) * draw[0]
        jump = draw[2:] * jnp.exp(reach), jnp.exp(draw[1])
        heat = jnp.clip(jnp.maximum(10 * last.t, 3 * last.record), max=10)
        reheat = (memory.number % 2 == 1) & jnp.isfinite(last.record)
        again = select(reheat, (last.units, last.z, heat), (units, *jump))
        units, z, t = select(memory.number == 0, (units, z, t), again)
        return _Attempt(units, z, t, jnp.full_like(t, jnp.inf), code(0))

    def _descend(self, attempt: _Attempt) -> tuple[_Attempt, Scalar, Flag, Flag]:
        """One step: also its merit, and whether it was full and its system solved."""
        cone, z = self.problem.cone, attempt.z
        function = attempt.units.apply(self.problem._function)
        eps = float(jnp.finfo(z.dtype).eps)
        t = jnp.maximum(attempt.t, eps)

        def normal(z: Vector, t: Scalar, p: Vector, y: Vector) -> Vector:
            return y + (z - p) + _REGULARISATION * t * t * p

        p, V = cone._linearise(z, t * t)
        y, slope = jax.linearize(function, p)
        error = self._size(normal(z, t, p, y))
        near = error <= _NEIGHBOURHOOD * t
        dt = jnp.where(near, t * jnp.minimum(_CUT, jnp.sqrt(t)) - t, 0)
        dp = jax.jvp(lambda t: cone._project(z, t * t), (t,), (dt,))[1]
        rhs = normal(z, t, p + dp, y + slope(dp)) + 2 * _REGULARISATION * t * dt * p
        dz, solved = self._solve(newton_map(slope, V, _REGULARISATION * t * t), -rhs)

        def evaluate(length: Scalar) -> tuple[Scalar, None]:
            z_new, t_new = z + length * dz, t + length * dt
            p = cone._project(z_new, t_new * t_new)
            error = self._size(normal(z_new, t_new, p, function(p)))
            return jnp.hypot(error, t_new), None

        merit = jnp.hypot(error, t)
        # If no length is accepted the shortest is taken: it may cross a kink of F.
        trial = backtrack(evaluate, merit, -merit, tries=10)
        length = trial.length
        progress = trial.merit < 0.8 * attempt.record
        moved = _Attempt(
            attempt.units,
            jnp.where(jnp.isfinite(trial.merit), z + length * dz, z),
            t + length * dt,
            jnp.where(progress, trial.merit, attempt.record),
            jnp.where(progress, 0, attempt.idle + 1),
        )
        return moved, trial.merit, length == 1, solved

    def _solve(self, apply: LinearMap, rhs: Vector) -> tuple[Vector, Flag]:
        if self.matrix_free:
            step, error = krylov_solve(apply, rhs, 1e-2, max_products=400)
            return step, error < 0.5
        step = LU(matrix_of(apply, rhs)).solve(rhs)
        return step, jnp.array(True)

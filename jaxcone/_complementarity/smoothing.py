"""The default method: Newton's on the smoothed and regularised normal map.

With p the projection of z smoothed by mu = t^2, it drives (H, t) to zero, where

    H(z, t) = F(p) + z - p + 0.1 t^2 p.

For a monotone F and t > 0 the Jacobian in z is regular and H has exactly one root. Each
step is Newton's for H = 0 and t = target together, as in Qi, Sun and Zhou's method.

A *proximal* step from p0 adds `weight (p - p0)` to H, which leaves the roots alone. It
is bounded along the null space of a singular Jacobian, and may raise the merit, so that
a few blocks at their kinks do not hold up all the others.
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._arrays import Flag, LinearMap, Scalar, Vector, as_choice, as_count, select
from .._backend.lanes import when
from .._linalg.dense import LU
from .._linalg.krylov import krylov_solve, stabilised_solve
from .._newton.driver import RUNNING, AbstractStrategy, Limits, State, code, iterate
from .._newton.line_search import backtrack
from .._newton.solution import Start
from .._newton.status import Status, StepKind
from .._problem.base import AbstractMethod, Outcome
from .._problem.sizes import noise
from .problem import Complementarity
from .scaled import (
    Units,
    answer_at,
    block_norm,
    matrix_of,
    newton_map,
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
_LEEWAY = 4
"""The factor by which a proximal step may raise the merit."""


class SmoothingNewton(AbstractMethod):
    """The default method for `Complementarity`, on any cone.

    It balances the Jacobian, then follows the roots of a smoothed, regularised normal
    map as the smoothing vanishes, and converges superlinearly at a regular solution. A
    singular monotone map is no obstacle. Where a non-monotone one stalls it, it goes on
    with more smoothing and a proximal term, or jumps to a pseudo-random point, in turn.

    Args:
        restarts: How often it may do so before it ends as `stalled`.
        matrix_free: Solve the Newton systems, and those for derivatives, by Krylov
            methods with the balancing as preconditioner. None does so above 2,000
            unknowns.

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
        self.restarts = as_count("restarts", restarts, least=0)
        self.matrix_free = as_choice("matrix_free", matrix_free)

    def _run(
        self, problem: Complementarity, start: Start | None, limits: Limits
    ) -> Outcome:
        steps = _Steps(problem, self.restarts, problem._matrix_free(self.matrix_free))
        run = iterate(steps, start, limits)
        answer = answer_at(problem._function, run.point)
        return Outcome(answer, run.status(limits), run.steps, run.history)


class _Attempt(eqx.Module):
    """One descent from one starting point."""

    units: Units
    z: Vector
    t: Scalar
    weight: Scalar
    """The weight of the proximal term, or 0 for an attempt without one."""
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
        blank = _Attempt(Units(x, x), x, error, error, error, code(0))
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

        # The more blocks there are, the longer some of them keep crossing their kinks.
        patience = _PATIENCE + jnp.where(attempt.weight > 0, x.size // 20, 0)
        stuck = (attempt.idle >= patience) | ~jnp.isfinite(merit)
        stuck |= ~solved & (attempt.weight == 0) & (memory.number < self.restarts)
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
        """Attempt 0 leaves the start, odd ones go on proximally, and even ones jump."""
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
        weight = jnp.where(reheat, 0.1 * jnp.minimum(t, 1), 0)
        return _Attempt(units, z, t, weight, jnp.full_like(t, jnp.inf), code(0))

    def _descend(self, attempt: _Attempt) -> tuple[_Attempt, Scalar, Flag, Flag]:
        """One step: also its merit, and whether it was full and its system solved."""
        cone, z, weight = self.problem.cone, attempt.z, attempt.weight
        function = attempt.units.apply(self.problem._function)
        eps = float(jnp.finfo(z.dtype).eps)
        t = jnp.maximum(attempt.t, eps)

        def normal(z: Vector, t: Scalar, p: Vector, y: Vector) -> Vector:
            return y + (z - p) + _REGULARISATION * t * t * p

        p, V = cone._linearise(z, t * t)
        y, slope = jax.linearize(function, p)
        error = self._size(normal(z, t, p, y))
        near = error <= _NEIGHBOURHOOD * t
        cut = jnp.where(weight > 0, _CUT, jnp.minimum(_CUT, jnp.sqrt(t)))
        dt = jnp.where(near, t * cut - t, 0)
        dp = jax.jvp(lambda t: cone._project(z, t * t), (t,), (dt,))[1]
        rhs = normal(z, t, p + dp, y + slope(dp) + weight * dp)
        rhs += 2 * _REGULARISATION * t * dt * p
        shift = _REGULARISATION * t * t + weight
        dz, solved = self._solve(newton_map(slope, V, shift), -rhs, weight > 0)

        def evaluate(length: Scalar) -> tuple[Scalar, Scalar]:
            """The merit with the proximal term, and without."""
            z_new, t_new = z + length * dz, t + length * dt
            p_new = cone._project(z_new, t_new * t_new)
            H = normal(z_new, t_new, p_new, function(p_new))
            pair = jnp.stack([H + weight * (p_new - p), H])
            return tuple(jnp.hypot(jax.vmap(self._size)(pair), t_new))

        bar = jnp.hypot(error, t) * jnp.where(weight > 0, _LEEWAY, 1)
        # If no length is accepted the shortest is taken: it may cross a kink of F.
        trial = backtrack(evaluate, bar, -bar, tries=10)
        length, merit = trial.length, trial.result
        progress = merit < 0.8 * attempt.record
        factor = jnp.where(solved & (length >= 0.5), jnp.where(length == 1, 0.6, 1), 2)
        moved = _Attempt(
            attempt.units,
            jnp.where(jnp.isfinite(merit), z + length * dz, z),
            t + length * dt,
            jnp.where(weight > 0, jnp.clip(factor * weight, eps, 1), 0),
            jnp.where(progress, merit, attempt.record),
            jnp.where(progress, 0, attempt.idle + 1),
        )
        return moved, merit, length == 1, solved

    def _solve(
        self, apply: LinearMap, rhs: Vector, proximal: Flag
    ) -> tuple[Vector, Flag]:
        if not self.matrix_free:
            return LU(matrix_of(apply, rhs)).solve(rhs), jnp.array(True)
        # BiCGStab is safe with a proximal term, whose weight rises if it fails.
        step, error = jax.lax.cond(
            proximal,
            lambda: stabilised_solve(apply, rhs, 0.03, None, max_steps=400),
            lambda: krylov_solve(apply, rhs, 0.01, max_products=400),
        )
        return step, error < jnp.where(proximal, 0.3, 0.05)

"""Newton's method on the smoothed and regularised normal map, in fixed units.

With p the projection of z smoothed by mu = t^2, it drives (H, t) to zero, where

    H(z, t) = F(p) + z - p + 0.1 t^2 p.

For a monotone F and t > 0 the Jacobian in z is regular and H has exactly one root. Each
step is Newton's for H = 0 and t = target together, as in Qi, Sun and Zhou's method.

A *proximal* step from p0 adds `weight (p - p0)` to H, which leaves the roots alone. It
is bounded along the null space of a singular Jacobian, and may raise the merit, so that
a few blocks at their kinks do not hold up all the others.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._arrays import Flag, Scalar, Vector
from .._backend.lanes import in_lanes
from .._linalg.tolerances import epsilon
from .._newton.driver import Limits, code
from .._newton.line_search import backtrack
from .._newton.solution import History
from .._newton.stall import Progress
from .._newton.status import StepKind
from .normal_map import newton_map, newton_solve
from .problem import AbstractComplementarity
from .residual import natural_residual, snap
from .scales import Units

REGULARISATION = 0.1
"""Tikhonov's term, which gives H a root for a singular monotone F."""
_NEIGHBOURHOOD = 3
"""t falls once H is within this multiple of t, ..."""
_CUT = 0.3
"""... by this factor or, for superlinear convergence, to t^1.5."""
_GAIN, _PATIENCE = 0.8, 8
"""An attempt stalls after this many steps that do not cut the merit by this factor."""
_UNKNOWNS_PER_STEP = 20
"""A proximal attempt waits one more step for this many unknowns: the more blocks there
are, the longer some of them keep crossing their kinks."""
_LEEWAY = 4
"""The factor by which a proximal step may raise the merit."""
_HALVINGS = 10
"""The line search then takes its last length, which may cross a kink of F."""
_ROOM = 0.1
"""Steps aim at this share of the tolerance, as the residual's units differ from theirs."""


class Attempt(NamedTuple):
    """One descent from one starting point."""

    units: Units
    z: Vector
    t: Scalar
    """0 for a point that is only to be assessed."""
    weight: Scalar
    """The weight of the proximal term, or 0 for an attempt without one."""


class Count(NamedTuple):
    """The steps of all attempts."""

    steps: Int[Array, ""]
    history: History | None


class Descent(NamedTuple):
    """An attempt as far as it has gone."""

    attempt: Attempt
    x: Vector
    tally: Count
    progress: Progress
    solved: Flag
    """Whether the last linear system was."""
    near: Flag
    """Whether x solves the problem in the attempt's units."""
    stuck: Flag


class Steps(eqx.Module):
    """The data of the steps."""

    problem: AbstractComplementarity
    matrix_free: bool = eqx.field(static=True)
    limits: Limits

    def run(self, attempt: Attempt, x: Vector, count: Count, finest: Flag) -> Descent:
        """Steps until the point is near a solution, or they stop gaining.

        x is the point that the attempt stands for if it takes no step. With `finest`,
        only rounding ends the steps.
        """
        idle, no = attempt.t == 0, jnp.array(False)
        start = Descent(attempt, x, count, Progress.start(attempt.t), ~no, idle, no)
        return jax.lax.while_loop(
            lambda d: ~(d.near | d.stuck) & (d.tally.steps < self.limits.max_steps),
            lambda d: self._step(d, finest),
            in_lanes(start),
        )

    def _step(self, descent: Descent, finest: Flag) -> Descent:
        problem, (units, z, t, weight) = self.problem, descent.attempt
        within, function = (
            problem._set.over(units.columns),
            units.apply(problem._function),
        )
        t, proximal = jnp.maximum(t, epsilon(t.dtype) ** 1.5), weight > 0

        def normal_map(z: Vector, t: Scalar, p: Vector, y: Vector) -> Vector:
            return y + (z - p) + REGULARISATION * t * t * p

        p, rate, V = jax.jvp(
            lambda t: within.linearise(z, t * t),
            (t,),
            (jnp.ones_like(t),),
            has_aux=True,
        )
        y, slope = jax.linearize(function, p)
        error = within.rms(normal_map(z, t, p, y))
        cut = jnp.where(proximal, _CUT, jnp.minimum(_CUT, jnp.sqrt(t)))
        dt = jnp.where(error <= _NEIGHBOURHOOD * t, t * cut - t, 0)

        # H + (dH / dt) dt + (dH / dz) dz = 0
        dp = dt * rate
        rhs = normal_map(z, t, p + dp, y + slope(dp) + weight * dp)
        rhs += 2 * REGULARISATION * t * dt * p
        jacobian = newton_map(slope, V, REGULARISATION * t * t + weight)
        dz, solved = newton_solve(jacobian, -rhs, self.matrix_free, proximal)

        def merits(length: Scalar) -> tuple[Scalar, Scalar]:
            """With the proximal term, and without."""
            z_new, t_new = z + length * dz, t + length * dt
            p_new = within.project(z_new, t_new * t_new)
            H = normal_map(z_new, t_new, p_new, function(p_new))
            pair = jnp.stack([H + weight * (p_new - p), H])
            return tuple(jnp.hypot(jax.vmap(within.rms)(pair), t_new))

        bar = jnp.hypot(error, t) * jnp.where(proximal, _LEEWAY, 1)
        trial = backtrack(merits, bar, -bar, tries=_HALVINGS, at_once=_HALVINGS)
        finite = jnp.isfinite(trial.merit)
        z, t = jnp.where(finite, z + trial.length * dz, z), t + trial.length * dt
        weight = _next_weight(weight, jnp.where(solved, trial.length, 0))

        x = snap(problem._set, problem._set.project(units.columns * z), units, finest)
        natural = natural_residual(problem._function, problem._set, x, units)
        progress = descent.progress.after(trial.result, _GAIN)
        patience = _PATIENCE + jnp.where(proximal, z.size // _UNKNOWNS_PER_STEP, 0)
        stuck = ~finite | (~solved & ~proximal) | progress.stalled(patience)
        aim = jnp.where(finest, 0, max(_ROOM * self.limits.tol, 4 * epsilon(t.dtype)))
        near = natural <= jnp.where(progress.stalled(1), self.limits.tol, aim)

        steps, history = descent.tally.steps + 1, descent.tally.history
        kind = jnp.where(trial.length == 1, code(StepKind.path), code(StepKind.damped))
        count = Count(steps, history and history._after(steps, natural, kind))
        return Descent(
            Attempt(units, z, t, weight), x, count, progress, solved, near, stuck
        )


def _next_weight(weight: Scalar, length: Scalar) -> Scalar:
    """Less proximal weight after a full step, and more after a short one."""
    factor = jnp.where(length == 1, 0.6, jnp.where(length >= 0.5, 1, 2 + 0 * length))
    return jnp.where(weight > 0, jnp.clip(factor * weight, epsilon(weight.dtype), 1), 0)

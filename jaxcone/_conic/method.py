"""The default method for conic programs."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._arrays import Scalar, as_real, divide, is_traced, select
from .._cones.lifting import lift
from .._newton.driver import Limits, iterate
from .._newton.solution import Answer, Start
from .._newton.status import Status
from .._problem.base import AbstractMethod, Outcome
from .._problem.matrices import is_dense, times
from .lifted import Lifted
from .problem import ConicProgram
from .reduction import Reduction, worth_reducing
from .scaled import Scaled
from .steps import PathThenNewton


def fits_in_memory(problem: ConicProgram) -> bool:
    """Whether A and the KKT matrix have 5e7 entries at most, or ten times the data."""
    n, m = problem.q.size, problem.b.size
    matrices = [problem.A] if problem.P is None else [problem.A, problem.P]
    stored = n * (m if problem.P is None else m + n) * all(map(is_dense, matrices))
    return n * (n + m) <= max(5e7, 10 * stored)


class PathFollowing(AbstractMethod):
    """The default for a `ConicProgram`: an interior-point path, then Newton steps.

    The path converges from anywhere or finds a certificate. Semismooth Newton steps on
    the projection equations then give exact complementarity. A warm start, or a strictly
    convex objective, tries Newton steps first.

    Args:
        smoothing: None for exact derivatives. With a number mu > 0, in the units of the
            objective, the solution is still exact, but its derivatives are those of the
            point where `s o y = mu e`. They do not vanish at inactive constraints.

    Example:
        >>> def nearest(b, method):  # to 0, with x <= b
        ...     problem = jc.ConicProgram([0.0], [[1.0]], b[None], jc.Orthant(1), [[1.0]])
        ...     return jc.solve(problem, method).x[0]
        >>> slope = jax.grad(nearest)(jnp.array(1.0), jc.PathFollowing(smoothing=0.75))
        >>> round(float(slope), 6)
        0.25
    """

    smoothing: Scalar | None
    _solves: ClassVar = (ConicProgram,)
    _max_steps: ClassVar = 200

    def __init__(self, *, smoothing: ArrayLike | None = None):
        self.smoothing = mu = (
            None if smoothing is None else as_real("smoothing", smoothing)
        )
        if mu is not None and (
            mu.ndim or not (is_traced(mu) or 0 <= float(mu) < jnp.inf)
        ):
            raise ValueError(
                f"`smoothing` must be a number >= 0 or None, got {smoothing}."
            )

    def _run(
        self, problem: ConicProgram, start: Start | None, limits: Limits
    ) -> Outcome:
        lifting = lift(problem.cone)
        if lifting is None:
            return self._run_symmetric(problem, start, limits)
        lifted = Lifted(problem, lifting)
        start = None if start is None else lifted.start(start)
        outcome = self._run_symmetric(lifted.program()._prepare(None)[0], start, limits)
        answer = lifted.answer(outcome.answer, outcome.status == int(Status.unbounded))
        return Outcome(answer, outcome.status, outcome.steps, outcome.history)

    def _run_symmetric(
        self, problem: ConicProgram, start: Start | None, limits: Limits
    ) -> Outcome:
        units, guess = problem._units, None
        if start is not None:
            y = jnp.zeros_like(problem.b) if start.y is None else start.y
            guess = start.x / units.variable, y / units.multiplier
        data = Scaled(problem)
        reduction = Reduction(data) if worth_reducing(data) else None
        strategy = PathThenNewton(data, reduction, limits.tol, warm=start is not None)
        run = iterate(strategy, guess, limits)
        status = run.status(limits)
        infeasible = status == int(Status.infeasible)
        unbounded = status == int(Status.unbounded)
        x, y, s = units.unscale(*run.point.normalised())
        s = jnp.where(units.far, problem.b - times(problem.A, x), s)
        value = problem._answer(x, y, s).value

        ray, certificate, ray_slack = units.unscale(*run.state.point.normalised())
        price = jnp.sum(jnp.where(units.far, 0, problem.b * certificate))
        y = jnp.where(
            infeasible, divide(jnp.where(units.far, 0, certificate), -price), y
        )
        gain = -problem._sign * jnp.sum(problem.q * ray)
        x, s = select(unbounded, (divide(ray, gain), divide(ray_slack, gain)), (x, s))
        value = jnp.where(infeasible, problem._sign * jnp.inf, value)
        value = jnp.where(unbounded, -problem._sign * jnp.inf, value)
        return Outcome(Answer(x, y, s, value), status, run.steps, run.history)

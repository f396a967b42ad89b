"""The default method for conic programs."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._arrays import Scalar, as_choice, as_real, is_traced, select, stop_gradient
from .._cones.lifting import lift
from .._newton.driver import RUNNING, Limits, code, iterate
from .._newton.solution import Start
from .._newton.status import Status
from .._problem.base import AbstractMethod, Outcome
from .certificates import certify, is_certificate
from .convexity import convexity_of
from .kkt import always_fits, choose_kkt
from .lifting import Lifted
from .phases import Phases
from .problem import ConicProgram

_WHOLE_UP_TO = 600
"""Beyond this order, eliminating the cone rows saves more than it costs in accuracy."""


class PathFollowing(AbstractMethod):
    """The default for a `ConicProgram`: an interior-point path, then Newton steps.

    The path converges from anywhere or finds a certificate. Semismooth Newton steps on
    the projection equations then give exact complementarity. A warm start, or a strictly
    convex objective, tries Newton steps first.

    Args:
        smoothing: None for exact derivatives. With a number mu > 0, in the units of the
            objective, the solution is still exact, but its derivatives are those of the
            point where `s o y = mu e`. They do not vanish at inactive constraints.
        sparse: Whether to factor the KKT systems as sparse matrices. None does so where
            the data are sparse and that is predicted to be faster.

    Example:
        >>> def nearest(b, method):  # to 0, with x <= b
        ...     problem = jc.ConicProgram([0.0], [[1.0]], b[None], jc.Orthant(1), [[1.0]])
        ...     return jc.solve(problem, method).x[0]
        >>> slope = jax.grad(nearest)(jnp.array(1.0), jc.PathFollowing(smoothing=0.75))
        >>> round(float(slope), 6)
        0.25
    """

    smoothing: Scalar | None
    sparse: bool | None = eqx.field(static=True)
    _solves: ClassVar = (ConicProgram,)
    _max_steps: ClassVar = 200

    def __init__(
        self, *, smoothing: ArrayLike | None = None, sparse: bool | None = None
    ):
        self.sparse = as_choice("sparse", sparse)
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
            return self._run_directly(problem, start, limits)
        lifted = Lifted(problem, lifting)
        start = None if start is None else lifted.start(start)
        outcome = self._run_directly(lifted.program()._prepare(None)[0], start, limits)
        answer, claim = lifted.answer(outcome.answer), outcome.status
        # A certificate of the lifted program counts once it holds for the caller's.
        status, proof = certify(
            problem._form, problem._scales, answer.x, answer.y, limits.tol
        )
        proved = is_certificate(claim) & (status != RUNNING)
        status = jnp.where(
            proved,
            status,
            jnp.where(is_certificate(claim), code(Status.stalled), claim),
        )
        answer = problem._reported(select(proved, proof, answer), status)
        return Outcome(answer, status, outcome.steps, outcome.history)

    def _run_directly(
        self, problem: ConicProgram, start: Start | None, limits: Limits
    ) -> Outcome:
        scales, guess = problem._scales, None
        if start is not None:
            guess = start.x, jnp.zeros_like(problem.b) if start.y is None else start.y
        form, *kkts = choose_kkt(problem._form, scales, self.sparse, _WHOLE_UP_TO)
        convexity = None if form.P is None else convexity_of(form.P, scales)
        warm = jnp.array(guess is not None and jnp.isfinite(jnp.sum(guess[0])))
        phases = Phases(form, scales, kkts, convexity, limits.tol, warm)
        run = iterate(phases, guess, limits)
        status = run.status(limits)
        point = select(is_certificate(status), run.state.point, run.point).normalised()
        answer = problem._reported(point, status)
        if convexity is not None:
            status = problem._unless_saddle(
                answer, status, ~convexity.exact, limits.tol
            )
        return Outcome(answer, status, run.steps, run.history)


def usual_start(problem: ConicProgram, start: Start | None) -> Start | None:
    """Outside `jit`, a start of one form, so that warm and cold solves compile once.

    `PathFollowing` takes NaN for no start.
    """
    n, m, dtype = problem.q.size, problem.b.size, problem.q.dtype
    if not always_fits(n, m) or (
        is_traced(problem) and is_traced(stop_gradient(problem))
    ):
        return start
    if start is None:
        return Start(np.full(n, np.nan, dtype), np.zeros(m, dtype))
    return Start(start.x, np.zeros(m, dtype) if start.y is None else start.y)

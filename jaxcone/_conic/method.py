"""The default method for conic programs."""

import dataclasses
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import ArrayLike

from .._arrays import Scalar, as_choice, as_real, is_traced, select, stop_gradient
from .._backend.lanes import when
from .._cones.lifting import lift
from .._cones.rows import Rows
from .._linalg.tolerances import epsilon
from .._newton.driver import RUNNING, Limits, code
from .._newton.solution import Start
from .._newton.status import Status
from .._problem.base import AbstractMethod, Outcome
from .admm import admm_start
from .certificates import Certificate, certify, is_certificate
from .chordal import SOLVES, Decomposed, decomposed
from .convexity import convexity_of, is_saddle
from .form import Form, Point
from .interior_point import CentralPath
from .kkt import AbstractKKT, always_fits, with_kkt
from .lifting import Lifted
from .loop import Loop
from .passes import run_passes
from .problem import ConicProgram
from .residuals import Terms, verify


class PathFollowing(AbstractMethod):
    """The default for a `ConicProgram`: interior-point steps, then Newton steps.

    The former converge from anywhere or find a certificate. Semismooth Newton steps on
    the projection equations then give exact complementarity. A warm start, or a strictly
    convex objective, tries Newton steps first.

    Args:
        smoothing: None for exact derivatives. With a number mu > 0, in the units of the
            objective, the solution is still exact, but its derivatives are those of the
            point where `s o y = mu e`. They do not vanish at inactive constraints.
        sparse: Whether to factor the KKT systems as sparse matrices. None does so where
            the data are sparse and that is predicted to be faster.
        dtype: The arithmetic, float32 or float64. None is float64 for any data, except
            on a TPU. The results keep the data's dtype.
        chordal: Whether to split sparse semidefinite blocks along the cliques of their
            patterns. None does so where that is predicted to be much faster.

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
    dtype: np.dtype | None = eqx.field(static=True)
    chordal: bool | None = eqx.field(static=True)
    _solves: ClassVar = (ConicProgram,)
    _max_steps: ClassVar = 200

    def __init__(
        self,
        *,
        smoothing: ArrayLike | None = None,
        sparse: bool | None = None,
        dtype: DTypeLike | None = None,
        chordal: bool | None = None,
    ):
        self.chordal = as_choice("chordal", chordal)
        self.sparse, self.dtype = as_choice("sparse", sparse), _as_arithmetic(dtype)
        self.smoothing = mu = (
            None if smoothing is None else as_real("smoothing", smoothing)
        )
        if mu is not None and (
            mu.ndim or not (is_traced(mu) or 0 <= float(mu) < jnp.inf)
        ):
            raise ValueError(
                f"`smoothing` must be a number >= 0 or None, got {smoothing}."
            )

    def _with_smoothing(self, smoothing: ArrayLike | None) -> "PathFollowing":
        settings = {"sparse": self.sparse, "dtype": self.dtype, "chordal": self.chordal}
        return PathFollowing(smoothing=smoothing, **settings)

    def _run(
        self, problem: ConicProgram, start: Start | None, limits: Limits
    ) -> Outcome:
        if (lifting := lift(problem.cone)) is not None:
            return self._run_lifted(Lifted(problem, lifting), start, limits)
        if (split := decomposed(problem, self.chordal)) is not None:
            return self._run_lifted(split, start, limits)
        return self._run_directly(problem, start, limits)

    def _run_lifted(
        self, lifted: Lifted | Decomposed, start: Start | None, limits: Limits
    ) -> Outcome:
        problem, start = lifted.original, None if start is None else lifted.start(start)
        program = lifted.program()._equilibrated(problem._scales.precision)
        if isinstance(lifted, Lifted):
            outcome = self._run(program, start, limits)
        else:
            # The errors of the cliques add up in the caller's block.
            tol = max(limits.tol / 10, 4 * epsilon(problem._scales.precision))
            finer = dataclasses.replace(limits, tol=tol)
            outcome = self._run_directly(program, start, finer, SOLVES)
        point, claim = lifted.answer(outcome.answer), outcome.status

        def check(claimed: Certificate) -> Certificate:
            x, y, _ = claimed.point.parts()[0]
            return certify(problem._form, problem._scales, x, y, limits.tol)

        # A certificate of the lifted program counts once it holds for the caller's.
        found = when(
            is_certificate(claim), check, Certificate(code(RUNNING), Point(*point))
        )
        holds = found.status != RUNNING
        status = jnp.where(is_certificate(claim), code(Status.stalled), claim)
        status = jnp.where(holds, found.status, status)
        answer = problem._reported(select(holds, found.point.parts()[0], point), status)
        return Outcome(answer, status, outcome.steps, outcome.history)

    def _run_directly(
        self,
        problem: ConicProgram,
        start: Start | None,
        limits: Limits,
        solves: int | None = None,
    ) -> Outcome:
        run = partial(self._run_with, problem, start, limits, solves)
        return with_kkt(run, problem._form, problem._scales, self.sparse)

    def _run_with(
        self,
        problem: ConicProgram,
        start: Start | None,
        limits: Limits,
        solves: int | None,
        form: Form,
        kkt: AbstractKKT,
    ) -> Outcome:
        scales = problem._scales
        guess = jnp.zeros_like(form.q), jnp.zeros_like(form.b)
        started = convex = jnp.array(True)
        if start is None:
            started = jnp.array(False)
        else:
            guess = start.x, guess[1] if start.y is None else start.y
            started = jnp.isfinite(jnp.sum(start.x))
        convexity = None if form.P is None else convexity_of(form.P, scales)
        if convexity is not None:
            convex = convexity.tolerated
            # A nonsymmetric projection costs about as much as an interior-point step.
            if not Rows(form.cone).nonsymmetric.any():
                cold = convexity.strict & ~started
                guess = when(cold, lambda at: admm_start(form, scales, kkt, *at), guess)
                started |= cold

        loop = Loop(form, scales, kkt, CentralPath.of(form, scales), limits, solves)
        result = run_passes(loop, guess, started, convex)
        progress, certificate = result.progress, result.certificate
        certified = certificate.status != RUNNING
        point = select(certified, certificate.point, progress.best).normalised()
        # The steps measure all but the distances from the cones: 0 on linear rows.
        if limits.max_steps and not Rows(form.cone).curved.any():
            residual, balance = (
                progress.residual,
                Terms.of(form, scales, point).balance(form),
            )
        else:
            residual, balance = verify(form, scales, point)

        status = jnp.where(
            progress.score < jnp.inf, code(Status.stalled), code(Status.nonfinite)
        )
        status = jnp.where(
            (progress.steps < limits.max_steps) | result.stalled,
            status,
            code(Status.max_steps),
        )
        if convexity is not None:
            doubtful = ~convexity.exact & (residual <= limits.tol**0.5)
            convex &= ~is_saddle(form, scales, balance, point, doubtful)
            status = jnp.where(convex, status, code(Status.nonconvex))
        status = jnp.where(certified, certificate.status, status)
        answer = problem._reported(point, status)
        return Outcome(
            answer, status, progress.steps, progress.history, (residual, balance)
        )


def _as_arithmetic(dtype: Any) -> np.dtype | None:
    if dtype is None:
        return None
    for allowed in map(np.dtype, (np.float32, np.float64)):
        if isinstance(dtype, str | type | np.dtype) and dtype in (
            allowed,
            allowed.name,
        ):
            return allowed
    raise TypeError(f"`dtype` must be float32, float64 or None, got {dtype!r}.")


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

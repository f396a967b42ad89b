"""The default method for complementarity problems."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._arrays import Scalar, Vector, as_choice, as_count, as_real, is_traced, select
from .._newton.driver import Limits, code
from .._newton.implicit import AbstractEquation
from .._newton.solution import Answer, Start
from .._newton.status import Status
from .._problem.base import AbstractMethod, Outcome
from .attempts import run_attempts
from .normal_map import answer_at
from .problem import (
    AbstractComplementarity,
    Complementarity,
    MixedComplementarity,
    is_matrix_free,
)
from .sets import Box
from .smoothing import Steps


class SmoothingNewton(AbstractMethod):
    """The default method for `Complementarity` and `MixedComplementarity`.

    It scales each block, then follows the roots of a smoothed, regularised normal map as
    the smoothing vanishes, and converges superlinearly at a regular solution. A singular
    monotone map is no obstacle. When it stalls or diverges, it goes on with new scales
    and a proximal term, or jumps to another point, in turn.

    Args:
        restarts: How often it may do so before it ends as `stalled`.
        matrix_free: Solve the Newton systems, and those for derivatives, by Krylov
            methods with the scaling as preconditioner. None does so above 2,000
            unknowns.
        smoothing: None for exact derivatives. With a number mu > 0, in the units of
            `<x, y>`, the solution is still exact, but its derivatives are those of the
            point where `x o y = mu e`, or with bounds where
            `y = mu / (x - lower) - mu / (upper - x)`. They are NaN if there is none.

    Example:
        >>> def force(gap, method):
        ...     problem = jc.Complementarity(lambda x, gap: x + gap, jc.Orthant(1), gap)
        ...     return jc.solve(problem, method).x[0]
        >>> slope = jax.grad(force)(jnp.array(1.0), jc.SmoothingNewton(smoothing=0.75))
        >>> round(float(slope), 6)
        -0.25
    """

    restarts: int = eqx.field(static=True)
    matrix_free: bool | None = eqx.field(static=True)
    smoothing: Scalar | None

    _solves: ClassVar = (Complementarity, MixedComplementarity)
    _max_steps: ClassVar[int] = 500

    def __init__(
        self,
        *,
        restarts: int = 30,
        matrix_free: bool | None = None,
        smoothing: ArrayLike | None = None,
    ):
        self.restarts = as_count("restarts", restarts, least=0)
        self.matrix_free = as_choice("matrix_free", matrix_free)
        self.smoothing = None if smoothing is None else as_real("smoothing", smoothing)
        if self.smoothing is not None and (
            self.smoothing.ndim
            or not (is_traced(smoothing) or 0 <= float(smoothing) < jnp.inf)  # pyright: ignore[reportArgumentType]
        ):
            raise ValueError(
                f"`smoothing` must be a number >= 0 or None, got {smoothing}."
            )

    def _run(
        self, problem: AbstractComplementarity, start: Start | None, limits: Limits
    ) -> Outcome:
        assert start is not None
        matrix_free = is_matrix_free(self.matrix_free, start.x)
        centred = problem._centred()
        steps = Steps(centred, matrix_free, limits)
        search = run_attempts(steps, centred._enter(start.x), self.restarts)
        answer = answer_at(problem._function, centred._leave(search.best))
        status = jnp.where(
            jnp.isfinite(search.residual), search.status, code(Status.nonfinite)
        )
        if isinstance(box := problem._set, Box):
            # The certificate is the amount by which the bounds cross.
            overlap = jnp.where(box.lower > box.upper, box.lower - box.upper, 0)
            certificate = Answer(answer.x, overlap, answer.s, answer.value)
            answer = select(jnp.any(overlap > 0), certificate, answer)
            status = jnp.where(jnp.any(overlap > 0), code(Status.infeasible), status)
        return Outcome(answer, status, *search.tally, search.residual)

    def _equation(
        self, problem: AbstractComplementarity, answer: Answer
    ) -> tuple[AbstractEquation, Vector]:
        mu = self.smoothing
        mu = None if mu is None else jax.lax.stop_gradient(mu.astype(answer.x.dtype))
        matrix_free = is_matrix_free(self.matrix_free, answer.x)
        return problem._normal_map(answer, mu, matrix_free)

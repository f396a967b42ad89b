"""`follow`: one eigenpair along a family of problems, by predictor-corrector steps.

The secant predicts, and a few Newton steps correct. A step stands only if the correction
is small beside the prediction and the determinant of the Newton system keeps its sign.
Two eigenpairs that meet in a fold have opposite signs, as have neighbours at an avoided
crossing. At a kink or a true crossing those tests fail however short the step, so a step
also stands if its correction is too small to be a jump.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from .._arrays import Flag, Scalar, Vector, as_vector, select, stop_gradient
from .._backend import lapack
from .._backend.sharding import auto_sharded
from .._backend.tracing import jit, trace
from .._linalg.tolerances import epsilon
from .._newton.driver import Limits, code
from .._newton.solution import Answer, Solution, Start, as_start
from .._newton.status import Status
from .._problem.base import Outcome, choose_limits
from .._problem.functions import as_function, with_current_operators
from .._problem.matrices import dtype_of
from .arguments import as_eigenproblem
from .flow import Flow
from .problem import Eigenproblem, NormalMap
from .pseudo_transient import PseudoTransient, run_flow
from .scaling import length

Family = Callable[[Scalar], Eigenproblem]

_MAX_STEPS = 10_000
"""Newton steps between two parameters. Locating a kink or an end takes a few hundred."""
_CORRECTIONS = 8
"""From a good prediction Newton's method needs three or four steps, even across a kink."""
_LARGEST_CORRECTION = 0.01
"""For a unit eigenvector. It keeps the branch near its secant between two steps."""
_LARGEST_SHARE = 0.25
"""The correction over the prediction: the branch may turn by 14 degrees in a step."""
_LEAST_STEPS = 16
"""A branch is sampled at least so often, however straight it seems."""


def follow(
    family: Family,
    parameters: ArrayLike,
    *,
    start: ArrayLike | Start | Solution | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
) -> Solution:
    """Follow one eigenpair of `family(t)` as t runs through `parameters`.

    Between two parameters it takes as many smaller steps as it needs to stay on one
    continuous branch. It passes the kinks where the eigenvector changes its face. Where
    the branch turns back or ends, that entry and all later ones have the status
    `branch_ended`, and hold the last point of the branch.

    It works under `jit`, and under `vmap` over starts. Each solved entry is differentiable
    in its parameter and in the arrays that `family` closes over.

    Args:
        family: A function that JAX can trace, from a scalar to an `Eigenproblem`. The
            problem must depend continuously on the scalar.
        parameters: A vector of values of t, in the order in which to visit them.
        start: As in `solve`, which finds the first eigenpair from it.
        tol: The error allowed, as in `solve`.
        max_steps: The limit on steps from one parameter to the next, by default 10,000.

    Returns:
        A `Solution` with one entry for each parameter.

    Example:
        >>> def family(t):
        ...     return jc.Eigenproblem(jnp.array([[0, -1], [t, 1]]), jc.Orthant(2))
        >>> branch = jc.follow(family, jnp.array([1.0, -2.0]), start=jnp.array([1, 0]))
        >>> branch.value.round(4).tolist()
        [0.0, -1.0]
    """
    function = as_function("family", family, "t")
    parameters = as_vector("parameters", parameters)
    if not parameters.size:
        raise ValueError("`parameters` must not be empty.")

    def problem_at(t: Scalar) -> Eigenproblem:
        return with_current_operators(as_eigenproblem("family(t)", function(t)))

    traced = trace(problem_at, jax.ShapeDtypeStruct((), parameters.dtype))
    # NumPy scalars would be traced, and these two shape the program.
    limits: list[Any] = [
        v.item() if isinstance(v, np.generic) else v for v in (tol, max_steps)
    ]
    return _follow(traced, parameters, as_start(start), limits[0], limits[1])


class _Point(NamedTuple):
    """The branch at one parameter, and how to go on from there."""

    t: Scalar
    answer: Answer
    secant: Answer
    """The change of the answer over that of t, in the last step."""
    orientation: Scalar
    step: Scalar
    """The length of the next step in t."""
    status: Int[Array, ""]
    steps: Int[Array, ""]


@jit
@auto_sharded
@jax.default_matmul_precision("highest")
def _follow(
    family: Family,
    parameters: Vector,
    start: Start | None,
    tol: float | None,
    max_steps: int | None,
) -> Solution:
    frozen, grid, start = stop_gradient((family, parameters, start))
    problem = frozen(grid[0])
    max_steps = _MAX_STEPS if max_steps is None else max_steps
    limits = choose_limits(PseudoTransient(), dtype_of(problem.A), tol, max_steps)
    continuation = _Continuation(frozen, limits, jnp.ptp(grid))
    first = continuation.begin(problem, grid[0], problem._prepare(start)[1])

    def visit(point: _Point, target: Scalar) -> tuple[_Point, tuple]:
        point = continuation.advance(point, target)
        entry = point.answer.x, point.answer.value, point.status, point.steps
        return point._replace(steps=code(0)), entry

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def solution(entry: tuple) -> Solution:
        t, x, value, status, steps = entry
        problem = family(t)
        answer = stop_gradient(problem)._answer(x, value)
        equation, root = NormalMap.at(problem, answer, problem._is_matrix_free(None))
        return equation.solution(root, Outcome(answer, status, steps, None), limits.tol)

    return jax.lax.map(solution, (parameters, *jax.lax.scan(visit, first, grid)[1]))


class _Continuation(NamedTuple):
    family: Family
    limits: Limits
    span: Scalar

    @property
    def negligible(self) -> float:
        """A correction that is no jump: the tolerance leaves this much open at a fold."""
        return self.limits.tol**0.5

    def begin(self, problem: Eigenproblem, t: Scalar, start: Start | None) -> _Point:
        """The first point, as `solve` finds it."""
        method = PseudoTransient()
        outcome = method._run(
            problem, start, Limits(self.limits.tol, method._max_steps)
        )
        answer = outcome.answer
        verified = problem._residual(answer) <= self.limits.tol
        status = jnp.where(verified, code(Status.solved), outcome.status)
        still = jax.tree.map(jnp.zeros_like, answer)
        # With no secant the first step stands only by being negligible, whatever its sign.
        step, orientation = self.negligible * self.span, jnp.zeros_like(answer.value)
        return _Point(t, answer, still, orientation, step, status, outcome.steps)

    def advance(self, point: _Point, target: Scalar) -> _Point:
        """The point at the target, or the last one before it."""
        status = jnp.where(
            jnp.isfinite(self.span), point.status, code(Status.nonfinite)
        )
        return jax.lax.while_loop(
            lambda point: (point.t != target) & (point.status == int(Status.solved)),
            lambda point: self._step(point, target),
            point._replace(status=status),
        )

    def _step(self, point: _Point, target: Scalar) -> _Point:
        # Equal parts leave no sliver before the target, whose secant would be noise.
        parts = jnp.ceil(jnp.abs(target - point.t) / point.step)
        t = jnp.where(parts <= 1, target, point.t + (target - point.t) / parts)
        dt = (t - point.t).astype(point.answer.value.dtype)
        predicted = jax.tree.map(lambda a, b: a + dt * b, point.answer, point.secant)

        problem = self.family(t)
        outcome, converged = self._correct(problem, predicted)
        orientation, continuous = self._compare(
            problem, point, t, predicted, outcome.answer
        )
        accepted = converged & continuous

        secant = jax.tree.map(lambda a, b: (a - b) / dt, outcome.answer, point.answer)
        longer = jnp.minimum(2 * point.step, self.span / _LEAST_STEPS)
        ahead = _Point(t, outcome.answer, secant, orientation, longer, *point[-2:])
        point = select(accepted, ahead, point._replace(step=jnp.abs(t - point.t) / 4))

        # A shorter step would change t in its last few digits only.
        eps = epsilon(t.dtype)
        shortest = eps**0.75 * self.span + 4 * eps * jnp.abs(t)
        steps = point.steps + outcome.steps + 1
        spent = (steps >= self.limits.max_steps) & (point.t != target)
        status = jnp.where(spent, code(Status.max_steps), point.status)
        ended = ~accepted & (point.step <= shortest)
        status = jnp.where(ended, code(Status.branch_ended), status)
        return point._replace(
            step=jnp.maximum(point.step, shortest), status=status, steps=steps
        )

    def _correct(self, problem: Eigenproblem, guess: Answer) -> tuple[Outcome, Flag]:
        tol = self.limits.tol
        flow = Flow(PseudoTransient()._pencil(problem), None, tol)
        # Past a kink the predicted y leaves its cone, and must move x only a little.
        typical = jnp.median(flow.pencil.balanced.weights)
        attempt = flow.attempt_at(Start(guess.x, guess.y, guess.value), typical)
        outcome = run_flow(problem, flow, attempt, Limits(tol, _CORRECTIONS))
        return outcome, problem._residual(outcome.answer) <= tol

    def _compare(
        self,
        problem: Eigenproblem,
        last: _Point,
        t: Scalar,
        predicted: Answer,
        found: Answer,
    ) -> tuple[Scalar, Flag]:
        """The orientation at the new point, and whether it lies on the same branch."""
        equation, root = NormalMap.at(problem, found, matrix_free=True)
        guess = equation.root(predicted)
        correction = length(root - guess)
        prediction = length(guess - equation.root(last.answer))
        orientation = jnp.ones_like(correction)
        if not problem._is_matrix_free(None):
            orientation = _sign_of_determinant(jax.jacfwd(equation.residual)(root))
        smooth = correction <= jnp.minimum(
            _LARGEST_SHARE * prediction, _LARGEST_CORRECTION
        )
        regular = smooth & (orientation == last.orientation)
        # Where entries of A pass through zero, y has no steady scale. But y and a linear
        # problem's lambda are continuous in x, so over a short step x alone shows a jump.
        x, expected = (equation.balanced.enter(a.x, a.y)[0] for a in (found, predicted))
        jump = length(x - expected) + (
            0 if problem.C is None else jnp.abs(root - guess)[-1]
        )
        short = jnp.abs(t - last.t) <= self.negligible * self.span
        return orientation, regular | (
            jnp.where(short, jump, correction) <= self.negligible
        )


def _sign_of_determinant(matrix: Array) -> Scalar:
    factors, pivots = lapack.lu_factor(matrix)
    signs = jnp.sign(jnp.diagonal(factors))
    return jnp.prod(
        jnp.where(pivots == jnp.arange(len(matrix), dtype=pivots.dtype), signs, -signs)
    )

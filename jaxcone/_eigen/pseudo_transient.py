"""The default method for eigenproblems."""

import dataclasses
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from .._arrays import Flag, Vector, as_choice, select
from .._backend.platforms import by_platform, pool_width
from .._newton.driver import Limits, Run, code, iterate
from .._newton.implicit import AbstractEquation
from .._newton.pool import iterate_many
from .._newton.solution import Answer, History, Start
from .._newton.status import Status, StepKind
from .._problem.base import Outcome
from .._problem.sizes import noise
from .flow import Attempt, Flow
from .merge import Pairs
from .method import AbstractEigenMethod, AbstractSampler
from .pencils import AbstractPencil, DensePencil, MatrixFreePencil
from .problem import Eigenproblem, NormalMap
from .reduced import ArrowPencil, DiagonalisedPencil, Reduction, is_reducible
from .starts import Draw, Starts


class PseudoTransient(AbstractEigenMethod):
    """The default for eigenproblems: damped Newton steps on the normal equation.

    With x = project(z) and V the projection's Jacobian, it solves
    `F = A x - lambda B x + z - x = 0` for scaled data, adding `norm(F) V` to the
    Jacobian. A run that stalls starts afresh from a random point. It ends when the
    residual and the estimated error of the eigenvalue both meet the tolerance.

    The damping favours stable eigenvalues, so in `search` each start first takes a few
    steps with no damping or a negative one. The step limit, restarts included, is 1000
    for each start.

    Args:
        matrix_free: Solve for steps and derivatives by a Krylov method, forming no
            matrix. None does so if A is sparse or an operator, of order above 1000.

    Example:
        >>> problem = jc.Eigenproblem(lambda x: jnp.arange(1, 4) * x, jc.Lorentz(3))
        >>> sol = jc.solve(problem, jc.PseudoTransient(matrix_free=True))
        >>> round(float(sol.value), 6)
        1.0
    """

    matrix_free: bool | None = eqx.field(static=True, default=None, kw_only=True)

    _max_steps: ClassVar = 1000

    def __check_init__(self):
        as_choice("matrix_free", self.matrix_free)

    def _pencil(self, problem: Eigenproblem) -> AbstractPencil:
        matrix_free = problem._is_matrix_free(self.matrix_free)
        return (MatrixFreePencil if matrix_free else DensePencil)(problem._balanced())

    def _run(
        self, problem: Eigenproblem, start: Start | None, limits: Limits
    ) -> Outcome:
        flow = _restarting(self._pencil(problem), limits.tol)
        if start is not None:
            return run_flow(problem, flow, flow.attempt_at(start), limits)
        assert flow.starts is not None
        # The noise breaks any symmetry, and gives the free entries a value.
        z = flow.starts.centre + noise(0, flow.starts.centre) / 14
        zero = jnp.zeros((), z.dtype)
        attempt = flow.attempt_from(Draw(z, code(0), zero, zero + 1))
        return run_flow(problem, flow, attempt, limits)

    def _equation(
        self, problem: Eigenproblem, answer: Answer
    ) -> tuple[AbstractEquation, Vector]:
        return NormalMap.at(problem, answer, problem._is_matrix_free(self.matrix_free))

    def _sampler(self, problem: Eigenproblem, limits: Limits) -> AbstractSampler:
        def sampler(pencil: AbstractPencil) -> AbstractSampler:
            return _Sampler(_restarting(pencil, limits.tol), limits)

        pencil = self._pencil(problem)
        if not (isinstance(pencil, DensePencil) and is_reducible(pencil.balanced)):
            return sampler(pencil)
        reduction = Reduction.of(pencil.balanced)
        tail = reduction.tail()
        arrow, diagonal = (
            ArrowPencil(reduction, *tail),
            DiagonalisedPencil(reduction, *tail),
        )
        general = _Either(diagonal.usable, sampler(diagonal), sampler(pencil))
        return _Shortcut(arrow.usable, sampler(arrow), general)


def run_flow(
    problem: Eigenproblem, flow: Flow, attempt: Attempt, limits: Limits
) -> Outcome:
    """One run from an attempt, in the caller's units."""
    run = iterate(flow, (attempt, jnp.uint32(0)), _with_first_look(limits))
    x, value = run.point
    status = run.status(_with_first_look(limits))
    failing = (status == int(Status.max_steps)) & (run.state.memory.failures > 0)
    history = run.history
    if history is not None:
        kinds = history.kind[1:].at[0].set(code(StepKind.start))
        history = History(history.residual[1:], kinds)
    return Outcome(
        problem._answer(flow.pencil.restore(x), value * flow.pencil.balanced.unit),
        jnp.where(failing, code(Status.linear_solve_failed), status),
        jnp.maximum(run.steps - 1, 0),
        history,
    )


def polish(
    problem: Eigenproblem,
    vectors: Float[Array, "rows n"],
    values: Float[Array, " rows"],
    limits: Limits,
) -> Pairs:
    """Newton's method from each approximate pair, with one hit where it settles.

    A row that holds a NaN takes no step.
    """
    flow = Flow(PseudoTransient()._pencil(problem), None, limits.tol)
    attempts = jax.vmap(lambda x, value: flow.attempt_at(Start(x, None, value)))(
        vectors, values
    )
    seeds = jnp.zeros(len(values), jnp.uint32)
    return _settle(flow, (attempts, seeds), len(values), limits)


class _Sampler(AbstractSampler):
    flow: Flow
    limits: Limits

    @property
    def work(self) -> float:
        return self.flow.pencil.work

    def __call__(self, keys: PRNGKeyArray, count: Int[Array, ""]) -> Pairs:
        seeds = jax.vmap(lambda key: jax.random.bits(key, dtype=jnp.uint32))(keys)
        return _settle(self.flow, (None, seeds), count, self.limits)


class _Either(AbstractSampler):
    """One of two samplers, as the data decide."""

    use_first: Flag
    first: AbstractSampler
    second: AbstractSampler

    @property
    def work(self) -> float:
        return max(self.first.work, self.second.work)

    def decided(self) -> AbstractSampler:
        return (self.first if self.use_first else self.second).decided()

    def __call__(self, keys: PRNGKeyArray, count: Int[Array, ""]) -> Pairs:
        # Unlike a branch under `vmap`, an empty queue costs nothing.
        share = jnp.where(self.use_first, count, 0)
        first, second = self.first(keys, share), self.second(keys, count - share)
        return select(self.use_first, first, second)


class _Shortcut(_Either):
    """The first sampler only saves arithmetic, so an accelerator does without it."""

    def __call__(self, keys: PRNGKeyArray, count: Int[Array, ""]) -> Pairs:
        either, second = partial(_Either.__call__, self), self.second.__call__
        return by_platform(keys, count, cpu=either, accelerator=second)


def _with_first_look(limits: Limits) -> Limits:
    """The flow's first step only evaluates the start, so it is not counted."""
    return dataclasses.replace(limits, max_steps=limits.max_steps + 1)


def _restarting(pencil: AbstractPencil, tol: float) -> Flow:
    balanced = pencil.balanced
    return Flow(pencil, Starts(balanced.cone, balanced.unit.dtype), tol)


def _settle(flow: Flow, starts: PyTree, count: ArrayLike, limits: Limits) -> Pairs:
    """Run a queue of starts, and return their pairs in the caller's units."""

    def report(run: Run) -> Vector:
        # One row is written by one scatter.
        state = run.state
        radius = jnp.where(state.provisional, -1, state.memory.radius)
        return jnp.append(
            state.point[0], jnp.stack([state.point[1], radius, state.residual])
        )

    width = partial(pool_width, flow.pencil.work)
    table = iterate_many(
        flow, starts, _with_first_look(limits), report, width=width, count=count
    )
    values, radii = table[:, -3:-1].T * flow.pencil.balanced.unit
    errors = radii * (1 + table[:, -1] / limits.tol)
    hits = (table[:, -2] > 0).astype(jnp.int32)
    vectors = jax.vmap(flow.pencil.restore)(table[:, :-3])
    return Pairs(values, vectors, values - radii, values + radii, errors, hits)

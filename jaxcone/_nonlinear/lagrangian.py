"""The default method for nonlinear programs: multipliers first, then Newton's method."""

import dataclasses
from operator import itemgetter
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from .._arrays import Flag, Scalar, Vector, as_choice, as_count, select
from .._conic.problem import ConicProgram
from .._newton.driver import Limits, Run, code, iterate
from .._newton.implicit import AbstractEquation
from .._newton.solution import Answer, Start
from .._newton.status import Status
from .._problem.base import AbstractMethod, Outcome
from .descent import Descent
from .equations import scaled_equations
from .problem import NonlinearProgram
from .views import Program, as_program, first_point


class AugmentedLagrangian(AbstractMethod):
    """Descend on an augmented Lagrangian, and polish by semismooth Newton steps.

    Between updates of the multiplier y and the penalty rho, regularised Newton steps
    with a line search minimise

        f(x) + norm(project_dual(y - rho g(x)))^2 / (2 rho).

    They follow negative curvature away from saddles and maxima, and are shortened where
    a function is not defined. After each update, Newton steps on the projection
    equations take over for as long as they converge, which they do quadratically.

    Args:
        matrix_free: Solve the Newton systems, and those of the derivatives, by
            preconditioned conjugate gradients. None does so above 1,500 variables.
        max_products: The limit on products in one such solve.

    Example:
        >>> problem = jc.NonlinearProgram(lambda x, _: jnp.sum(x - jnp.log(x)))
        >>> method = jc.AugmentedLagrangian(matrix_free=True)
        >>> jc.solve(problem, method, start=jnp.array([5.0])).x.round(6).tolist()
        [1.0]
    """

    matrix_free: bool | None = eqx.field(static=True)
    max_products: int = eqx.field(static=True)

    _solves: ClassVar = (NonlinearProgram, ConicProgram)
    _max_steps: ClassVar[int] = 500

    def __init__(self, *, matrix_free: bool | None = None, max_products: int = 2000):
        self.matrix_free = as_choice("matrix_free", matrix_free)
        self.max_products = as_count("max_products", max_products, least=1)

    def _strategy(
        self, problem: Program, limits: Limits, weight: Scalar | float = 1.0
    ) -> Descent:
        program = as_program(problem)
        products = self.max_products if program.is_large(self.matrix_free) else None
        return Descent(program, limits.tol, products, weight)

    def _run(self, problem: Program, start: Start | None, limits: Limits) -> Outcome:
        """Minimise; and after a ray, which proves little alone, seek a feasible point."""
        start = first_point(problem, start)

        def phase(needed: Flag, weight: Scalar) -> tuple[Flag, Outcome]:
            strategy = self._strategy(problem, limits, weight)
            outcome = _outcome(iterate(strategy, start, limits, needed), limits)
            return outcome.status == int(Status.unbounded), outcome

        # As one loop, the two phases are compiled once.
        weights = jnp.array([1, 0], start.x.dtype)
        both = jax.lax.scan(phase, jnp.array(True), weights)[1]
        first, second = (jax.tree.map(itemgetter(i), both) for i in (0, 1))
        feasible = second.status == int(Status.solved)
        outcome = select(
            (first.status == int(Status.unbounded)) & ~feasible, second, first
        )
        if isinstance(problem, ConicProgram) and problem.P is not None:
            claim = outcome.answer, outcome.status, limits.tol
            outcome = dataclasses.replace(
                outcome, status=problem._unless_saddle(*claim)
            )
        return outcome

    def _equation(
        self, problem: Program, answer: Answer
    ) -> tuple[AbstractEquation, Vector]:
        program = as_program(problem)
        if program.is_large(self.matrix_free):
            return scaled_equations(program, answer, matrix_free=True)
        return problem._equation(answer, self)


def _outcome(run: Run, limits: Limits) -> Outcome:
    """The best point, or the one that the status speaks of."""
    status = run.status(limits)

    def among(*statuses: Status) -> Flag:
        return jnp.any(status == jnp.array(statuses, jnp.int32))

    last = among(Status.infeasible, Status.unbounded, Status.stationary)
    failed = among(Status.stalled, Status.max_steps) & ~run.state.memory.accurate
    status = jnp.where(failed, code(Status.linear_solve_failed), status)
    answer = select(last, run.state.point, run.point)
    return Outcome(answer, status, run.steps, run.history)

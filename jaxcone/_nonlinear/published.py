"""The two published Newton methods for programs, which go to any KKT point."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from .._arrays import Scalar, Vector, norm
from .._backend.lanes import when
from .._conic.problem import ConicProgram
from .._linalg.dense import LU, damped_least_squares
from .._newton.driver import RUNNING, AbstractStrategy, Limits, State, code, iterate
from .._newton.line_search import backtrack
from .._newton.solution import Start
from .._newton.status import Status, StepKind
from .._newton.steps import FullSteps
from .._problem.base import AbstractMethod, Outcome
from .problem import NonlinearProgram
from .systems import AbstractSystem, FullSystem, NaturalSystem, ReducedSystem
from .views import Program, as_program, first_point


class ProjectionEquations(AbstractMethod):
    """Algorithm 1 of Armijo, Bello-Cruz and Haeser, on the conic projection equations.

    With `y = project_dual(z)` it solves `H = (grad f - Dg' y, g - y + z) = 0` by Newton
    steps and Armijo's search on `theta = norm(H)^2 / 2`. Where the Jacobian is singular
    it takes a regularised step, and where theta is stationary a step towards
    feasibility. If that is impossible too, the point is strongly stationary and the
    status is `stationary`. The problem is not scaled, and all matrices are dense.

    Args:
        reduced: Write x as a projection onto the `domain`, which gives their smaller
            systems (3.11) and (3.13)-(3.14). If False, the domain is one more constraint.
        as_printed: Search on theta after a step towards feasibility too, although that
            step lowers only the infeasibility.

    Example:
        >>> c = jnp.array([0.0, 3.0, 4.0])
        >>> distance = lambda x, _: jnp.sum((x - c) ** 2) / 2
        >>> problem = jc.NonlinearProgram(distance, domain=jc.Lorentz(3))
        >>> jc.solve(problem, jc.ProjectionEquations()).x.round(6).tolist()
        [2.5, 1.5, 2.0]
    """

    reduced: bool = eqx.field(static=True, default=True, kw_only=True)
    as_printed: bool = eqx.field(static=True, default=False, kw_only=True)

    _solves: ClassVar = (NonlinearProgram, ConicProgram)

    def __check_init__(self):
        for name in ("reduced", "as_printed"):
            if not isinstance(value := getattr(self, name), bool):
                raise TypeError(f"`{name}` must be True or False, got {value!r}.")

    def _run(self, problem: Program, start: Start | None, limits: Limits) -> Outcome:
        system = (ReducedSystem if self.reduced else FullSystem)(as_program(problem))
        steps = _Armijo(system, self.as_printed)
        return _Judged(system, steps).run(first_point(problem, start), limits)


class NaturalKKT(AbstractMethod):
    """Full Newton steps on the natural residual: (5.1)-(5.2) of Kong, Tuncel and Xiu.

    The system is `grad f - Dg' y - w = 0`, `g = project(g - y)` and
    `x = project_domain(x - w)`. Theirs is the case of linear equalities g. The method is
    local: it converges quadratically from near a regular solution, and ends as
    `linear_solve_failed` at a singular Jacobian.

    Example:
        >>> problem = jc.NonlinearProgram(
        ...     lambda x, _: x @ x,
        ...     lambda x, _: jnp.sum(x) - 1,
        ...     jc.Zero(1),
        ...     domain=jc.Orthant(2),
        ... )
        >>> jc.solve(problem, jc.NaturalKKT()).x.round(6).tolist()
        [0.5, 0.5]
    """

    _solves: ClassVar = (NonlinearProgram, ConicProgram)

    def _run(self, problem: Program, start: Start | None, limits: Limits) -> Outcome:
        system = NaturalSystem(as_program(problem))
        return _Judged(system, FullSteps(system)).run(
            first_point(problem, start), limits
        )


class _Judged(AbstractStrategy):
    """Steps on a system, with the problem's own residual to say when to stop."""

    system: AbstractSystem
    steps: AbstractStrategy

    def run(self, start: Start, limits: Limits) -> Outcome:
        run = iterate(self, start, limits)
        return Outcome(run.point, run.status(limits), run.steps, run.history)

    def init(self, start: Start) -> State:
        return self._judge(self.steps.init(self.system.root(start)))

    def step(self, state: State) -> State:
        return self._judge(self.steps.step(state.memory))

    def _judge(self, inner: State) -> State:
        answer = self.system.answer(inner.point)
        residual = self.system.program.problem._residual(answer)
        return State(answer, residual, inner, kind=inner.kind, status=inner.status)


class _Armijo(AbstractStrategy):
    """Algorithm 1, with the constants of the paper's section 5.1."""

    system: AbstractSystem
    as_printed: bool = eqx.field(static=True)

    def init(self, start: Vector) -> State:
        value = self.system(start)
        return State(start, norm(value), value)

    def step(self, state: State) -> State:
        root, H = state.point, state.memory
        J = jax.jacfwd(self.system)(root)
        eps = float(jnp.finfo(root.dtype).eps)
        feasibility = jnp.arange(root.size) >= self.system.program.domain.dim

        def vanishes(part: Vector) -> jax.Array:
            """Whether the gradient of `norm(part)^2 / 2` is zero, to working accuracy."""
            return norm(part @ J) <= eps**0.5 * norm(jnp.abs(H) @ jnp.abs(J))

        newton = -LU(J).solve(H)
        # In floating point a singular J shows as a step that does not solve the system.
        regular = norm(J @ newton + H) <= eps**0.25 * state.residual
        regular &= norm(newton) > eps * norm(root)
        escaping = ~regular & vanishes(H)
        stuck = escaping & vanishes(feasibility * H)
        target = jnp.where(escaping, feasibility * H, H)
        direction = when(
            ~regular,
            lambda rhs: damped_least_squares(J, rhs, state.residual / 2**0.5),
            jnp.where(regular, newton, -target),
        )

        counted = feasibility | ~escaping | self.as_printed

        def merit(H: Vector) -> Scalar:
            return jnp.sum(jnp.square(counted * H)) / 2

        def evaluate(length: Scalar) -> tuple[Scalar, Vector]:
            value = self.system(root + length * direction)
            return merit(value), value

        # As in the paper, the last trial is taken even if the search fails.
        slope = (counted * H) @ J @ direction
        trial = backtrack(evaluate, merit(H), slope, decrease=0.1, tries=21)
        moved = ~stuck & jnp.isfinite(trial.merit)
        H = jnp.where(moved, trial.result, H)
        kind = jnp.select(
            [escaping, ~regular, trial.length < 1],
            [code(StepKind.escape), code(StepKind.regularised), code(StepKind.damped)],
            code(StepKind.newton),
        )
        status = jnp.select(
            [stuck, ~moved],
            [code(Status.stationary), code(Status.stalled)],
            code(RUNNING),
        )
        root = jnp.where(moved, root + trial.length * direction, root)
        return State(root, norm(H), H, kind=kind, status=status)

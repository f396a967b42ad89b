"""The iteration of the augmented Lagrangian method: rounds of descent, and polishing.

A round minimises the augmented Lagrangian for the multiplier and in the scaling of a
*checkpoint*, and its last point is the next checkpoint. Polishing starts from there, and
returns there if it does not converge.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .._arrays import Flag, Scalar, Vector, largest, select
from .._backend.lanes import when
from .._linalg.tolerances import growth_limit, half_precision
from .._newton.driver import RUNNING, AbstractStrategy, State, code
from .._newton.solution import Answer, Start
from .._newton.stall import Progress
from .._newton.status import Status, StepKind
from .model import LocalModel
from .newton_system import Derivatives
from .rays import descent_ray
from .residual import kkt_residual
from .scaling import Point, Scaled, Scaling, equilibrate
from .smooth import AbstractProgram, Code
from .step import Request, Step, take_step

_PENALTY_GROWTH = 10
"""The first penalty, and its factor after a round whose violation falls too slowly."""

_CONTRACTION = 0.3
"""The share of the violation that may remain after a round without a larger penalty."""

_FORCING = 0.01
"""A round ends when its gradient is this share of the change in the multiplier."""

_ROUND_STEPS = 25
"""After so many steps a round ends anyway, since its scaling may be out of date."""

_IDLE_ROUNDS = 15
"""So many rounds without a gain are a stall. They let the penalty reach its limit."""


class _Assessment(NamedTuple):
    """A point with the scaling that suits it, and its errors in that scaling."""

    point: Point
    scaling: Scaling
    error: Scalar
    violation: Scalar
    residual: Scalar


class DescentMemory(NamedTuple):
    latest: _Assessment
    checkpoint: _Assessment
    polishing: Flag
    penalty: Scalar
    radius: Scalar
    steps: Code
    """The steps of this round."""
    rounds: Progress
    accurate: Flag


class Descent(AbstractStrategy):
    """Rounds of descent, each followed by an attempt to polish."""

    program: AbstractProgram
    tol: float = eqx.field(static=True)
    max_products: int | None = eqx.field(static=True)
    """The limit for conjugate gradients, or None to factorise."""
    weight: Scalar | float = 1.0
    """The factor of the objective. With 0, any feasible point is a solution."""

    def init(self, start: Start) -> State:
        program = self.program
        x = program.domain._project(start.x)
        y = program.stacked_multiplier(Start(x, start.y))
        s = program.stacked_cone._project(program.stacked(x))
        first, answer = self._assess(Point(x, y, s), complementary=False)
        one, residual = jnp.ones_like(first.error), first.residual
        memory = DescentMemory(
            latest=first,
            checkpoint=first,
            polishing=(start.y is not None) & (first.error < 0.3),
            penalty=_PENALTY_GROWTH * one,
            radius=one,
            steps=code(0),
            rounds=Progress.start(one),
            accurate=jnp.array(True),
        )
        if program.convex:
            flawed = program.is_nonconvex()
            status = jnp.where(flawed, code(Status.nonconvex), RUNNING)
            return State(answer, residual, memory, status=status, provisional=flawed)
        return State(answer, residual, memory, provisional=residual <= self.tol)

    def step(self, state: State) -> State:
        old: DescentMemory = state.memory
        scaled = Scaled(self.program, old.checkpoint.scaling)
        origin = old.latest.point._replace(y=old.checkpoint.point.y)
        origin, request = scaled.scaling.apply(origin), self._request(old)
        step = take_step(scaled, origin, request, self.max_products)
        # A solved point is left only for a clearly lower one that is not close by.
        far = scaled.x_norm(step.point.x - origin.x) > self.tol**0.5
        final = request.testing & ~(step.accepted & (step.indefinite | far))
        point = select(final, old.latest.point, scaled.scaling.undo(step.point))
        latest, answer = self._assess(point)
        new = old._replace(latest=latest, accurate=step.accurate)
        new = select(
            request.polishing,
            self._after_polishing(new, step),
            self._after_descent(new, step, scaled, origin),
        )
        met, drift = latest.residual <= self.tol, point.y - old.checkpoint.point.y
        claim, proof = self._certificate(scaled, origin, step, answer, drift)
        certified = (claim != RUNNING) & ~met
        return State(
            select(certified, proof, answer),
            # A trial point whose residual is not finite does not end the run.
            jnp.where(
                jnp.isfinite(latest.residual), latest.residual, state.residual + 1
            ),
            new,
            kind=_kind(request, step, ended=new.steps == 0),
            status=jnp.where(certified, claim, self._stall(scaled, old, new)),
            provisional=met & ~final & (not self.program.convex),
        )

    def _request(self, memory: DescentMemory) -> Request:
        """Polishing, and the second-order test, use a penalty as large as 10 / error."""
        testing, error = memory.latest.residual <= self.tol, memory.latest.error
        # Conjugate gradients pay for a large penalty, where a factorisation does not.
        most = (
            jnp.inf if self.max_products is None else _PENALTY_GROWTH * memory.penalty
        )
        large = _capped(jnp.clip(10 / error, memory.penalty, most))
        penalty = jnp.where(memory.polishing | testing, large, memory.penalty)
        return Request(
            memory.polishing & ~testing, testing, penalty, memory.radius, error
        )

    def _assess(
        self, point: Point, complementary: bool = True
    ) -> tuple[_Assessment, Answer]:
        """The point's errors, and the answer that it stands for."""
        program = self.program
        answer = self._answer(point)
        model = LocalModel(program, answer, self.weight)
        scaled = Scaled(program, equilibrate(model))
        x, y, s = scaled.scaling.apply(point)
        if not complementary:
            y, s, _ = scaled.split(y - s)
        violation = scaled.violation(scaled.g(x), s)
        error = jnp.maximum(scaled.x_norm(scaled.gradient(x, y)), violation)
        if program.convex:
            own = program.problem._residual(answer)
            residual = jnp.where(self.weight == 0, violation, own)
        else:
            residual = kkt_residual(model)
        point = scaled.scaling.undo(Point(x, y, s))
        return _Assessment(point, scaled.scaling, error, violation, residual), answer

    def _answer(self, point: Point) -> Answer:
        program, m = self.program, self.program.cone.dim
        x = point.x
        if program.confined:
            # The slack of x lies in the domain exactly, but on its edge f may be NaN.
            x = jnp.where(jnp.isfinite(program.f(point.s[m:])), point.s[m:], x)
        # Where f is level, 0 is a multiplier, which the iteration would only approach.
        level = largest(self.weight * program.gradient(x, 0 * point.y[:m])) == 0
        return program.answer(x, jnp.where(level, 0, point.y[:m]), point.s[:m])

    def _after_polishing(self, memory: DescentMemory, step: Step) -> DescentMemory:
        """Go on while the residual clearly falls, and else return to the checkpoint."""
        latest, checkpoint = memory.latest, memory.checkpoint
        gained = step.accepted & (latest.residual < 0.7 * checkpoint.residual)
        gained |= latest.residual <= self.tol
        best = select(gained, latest, checkpoint)
        return memory._replace(latest=best, checkpoint=best, polishing=gained)

    def _after_descent(
        self, memory: DescentMemory, step: Step, scaled: Scaled, origin: Point
    ) -> DescentMemory:
        """Go on with the round, end it, or begin it again with a larger penalty."""
        latest, checkpoint = memory.latest, memory.checkpoint
        distance = scaled.x_norm(step.point.x - origin.x)
        grown = jnp.maximum(memory.radius, 4 * distance)
        shrunk = jnp.maximum(2 * distance, memory.radius / 16)
        radius = jnp.where(step.length == 1, grown, shrunk)
        raised = checkpoint.point.y + step.raised * checkpoint.scaling.rows
        within = memory._replace(
            checkpoint=checkpoint._replace(point=checkpoint.point._replace(y=raised)),
            polishing=jnp.array(False),
            radius=radius,
            steps=memory.steps + 1,
        )

        change = jnp.maximum(
            scaled.y_norm(step.point.y - origin.y), checkpoint.error / 10
        )
        converged = ~step.indefinite & (
            step.gradient <= _FORCING * jnp.minimum(change, 1)
        )
        overdue = memory.steps >= _ROUND_STEPS
        ended = (converged | ~step.accepted | overdue) & ~jnp.any(step.raised != 0)
        larger = _capped(_PENALTY_GROWTH * memory.penalty)
        slow = converged & (step.violation > _CONTRACTION * checkpoint.violation)
        # A failed attempt to polish costs little with a factorisation.
        near = latest.error < (0.1 if self.max_products is None else 1e-3)
        rounds = memory.rounds.after(latest.error, 0.9)
        updated = memory._replace(
            checkpoint=latest,
            polishing=near & step.accurate,
            penalty=jnp.where(slow, larger, memory.penalty),
            radius=jnp.clip(radius, 0.25, 4),
            steps=code(0),
            rounds=select(overdue, Progress.start(radius), rounds),
        )

        # With too small a penalty the subproblem may be unbounded below.
        escaped = step.violation > 2 + 10 * checkpoint.violation
        again = updated._replace(
            latest=checkpoint,
            checkpoint=checkpoint,
            polishing=jnp.array(False),
            penalty=larger,
            radius=jnp.minimum(memory.radius, 1),
            rounds=memory.rounds.after(jnp.full_like(radius, jnp.inf), 1),
        )
        solved = latest.residual <= self.tol
        return select(escaped & ~solved, again, select(ended | solved, updated, within))

    def _certificate(
        self, scaled: Scaled, origin: Point, step: Step, answer: Answer, drift: Vector
    ) -> tuple[Code, Answer]:
        """A convex program's certificate, or the ray that a very long step may be."""
        if self.program.convex:
            return self.program.certificate(answer, drift, self.tol)
        move = step.point.x - origin.x
        long = scaled.x_norm(move) > growth_limit(move.dtype)
        ray = when(
            long,
            lambda move: descent_ray(scaled, origin.x, move, self.tol),
            jnp.where(long, move, 0),
        )
        claim = jnp.where(jnp.any(ray != 0), code(Status.unbounded), RUNNING)
        lowest = jnp.full_like(answer.value, -jnp.inf)
        return claim, Answer(ray, answer.y, answer.s, lowest)

    def _stall(self, scaled: Scaled, old: DescentMemory, new: DescentMemory) -> Code:
        """`stationary` if no move lowers `norm(g - s)^2`; else `stalled` or `RUNNING`."""
        x, _, s = scaled.scaling.apply(new.latest.point)
        at = Derivatives(scaled, x)
        gap = at.g - s
        slope = jnp.abs(at.transposed(gap)) @ scaled.scaling.x_size
        stationary = slope <= self.tol**0.5 * (gap @ gap)
        stationary &= (scaled.violation(at.g, s) > self.tol) & ~old.polishing
        # A convex program waits for its certificate.
        stationary &= new.rounds.stalled(_IDLE_ROUNDS if self.program.convex else 3)
        status = jnp.where(
            new.rounds.stalled(_IDLE_ROUNDS), code(Status.stalled), RUNNING
        )
        return jnp.where(stationary & (new.steps == 0), code(Status.stationary), status)


def _capped(penalty: Scalar) -> Scalar:
    """Beyond this, rounding errors in the penalty would swamp the objective."""
    return jnp.minimum(penalty, 1 / half_precision(penalty.dtype))


def _kind(request: Request, step: Step, ended: Flag) -> Code:
    kinds = [StepKind.newton, StepKind.escape, StepKind.multiplier, StepKind.damped]
    conditions = [request.polishing, step.indefinite, ended, step.length < 1]
    return jnp.select(conditions, list(map(code, kinds)), code(StepKind.regularised))

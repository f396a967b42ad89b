"""The iteration of the augmented Lagrangian method: rounds of descent, and polishing.

A round minimises the augmented Lagrangian for the multiplier and in the scaling of a
*checkpoint*, and its last point is the next checkpoint. Polishing starts from there, and
returns there if it does not converge. Penalties cannot resolve light terms beside a heavy
one, so a point with a small backward error but a large forward error is replaced by the
solution of the linearised conditions.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .._arrays import Flag, Scalar, Vector, divide, largest, select
from .._backend.lanes import when
from .._linalg.tolerances import growth_limit, half_precision
from .._newton.driver import RUNNING, AbstractStrategy, State, code
from .._newton.solution import Answer, Start
from .._newton.stall import Progress
from .._newton.status import Status, StepKind
from .model import LocalModel
from .newton_system import Derivatives
from .rays import descent_ray
from .residual import Errors, kkt_errors
from .scaling import Point, Scaled, Scaling, equilibrate
from .smooth import AbstractProgram, Code
from .step import Request, Step, take_step

_PENALTY_GROWTH = 10
"""The penalty's factor after a round whose violation falls too slowly. It is also the
first penalty for conjugate gradients, which pay for a large one. A factorisation starts
from its square, so that the first rounds do not stray far from the constraints."""

_CONTRACTION = 0.3
"""The share of the violation that may remain after a round without a larger penalty."""

_FORCING = 0.01
"""A round ends when its gradient is this share of the change in the multiplier."""

_ROUND_STEPS = 25
"""After so many steps a round ends anyway, since its scaling may be out of date."""

_NEARLY_FEASIBLE = 1e-3
"""The violation over the gradient, below which an overdue round lowers the penalty."""

_IDLE_ROUNDS = 15
"""So many rounds without a gain are a stall. They let the penalty reach its limit."""

_WORTH_CORRECTING = 10
"""A forward error of this many tolerances is worth one more step."""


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
    fresh: Flag
    """The latest point is a start or a correction, which the next step only assesses."""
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
        one, (xs, ys) = jnp.ones((), x.dtype), map(jnp.ones_like, (x, y))
        first = _Assessment(Point(x, y, s), Scaling(one, xs, ys, xs, ys), one, one, one)
        memory = DescentMemory(
            latest=first,
            checkpoint=first,
            fresh=jnp.array(True),
            polishing=jnp.array(start.y is not None),
            penalty=_PENALTY_GROWTH ** (2 if self.max_products is None else 1) * one,
            radius=one,
            steps=code(0),
            rounds=Progress.start(one),
            accurate=jnp.array(True),
        )
        m = program.cone.dim
        status = jnp.where(program.is_nonconvex(), code(Status.nonconvex), RUNNING)
        return State.unassessed(Answer(x, y[:m], s[:m], one), x, memory, status)

    def step(self, state: State) -> State:
        old: DescentMemory = state.memory
        scaled = Scaled(self.program, old.checkpoint.scaling)
        origin = old.latest.point._replace(y=old.checkpoint.point.y)
        origin, request = scaled.scaling.apply(origin), self._request(old)
        step = when(
            ~old.fresh,
            lambda step: take_step(scaled, step.point, request, self.max_products),
            Step.none(origin),
        )
        # A solved point is left only for a clearly lower one that is not close by.
        far = scaled.x_norm(step.point.x - origin.x) > self.tol**0.5
        final = request.testing & ~(step.accepted & (step.indefinite | far))
        point = select(final, old.latest.point, scaled.scaling.undo(step.point))
        latest, answer, correction = self._assess(point, state)

        new = old._replace(latest=latest, accurate=step.accurate)
        polished = self._after_polishing(new, step)
        descended = self._after_descent(new, step, scaled, origin)
        new = select(
            old.fresh, _resumed(new), select(request.polishing, polished, descended)
        )
        if correction is not None:
            wanted, point = correction
            new = select(wanted, _corrected(new, latest, point), new)
            final &= ~wanted

        met, drift = (
            latest.residual <= self.tol,
            latest.point.y - old.checkpoint.point.y,
        )
        claim, proof = self._certificate(scaled, origin, step, answer, drift)
        certified = (claim != RUNNING) & ~met & ~old.fresh
        status = jnp.where(certified, claim, self._stall(scaled, old, new))
        flawed = state.status == int(Status.nonconvex)
        # A trial point whose residual is not finite does not end the run.
        usable = jnp.isfinite(latest.residual) | state.pending
        return State(
            select(certified, proof, answer),
            jnp.where(usable, latest.residual, state.residual + 1),
            new,
            kind=_kind(state, request, step, ended=new.steps == 0),
            status=jnp.where(state.pending, state.status, status),
            provisional=flawed if self.program.convex else met & ~final,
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
        self, point: Point, last: State
    ) -> tuple[_Assessment, Answer, tuple[Flag, Point] | None]:
        """The point's errors, its answer, and whether to correct it, and to what."""
        program = self.program
        answer = self._answer(point)
        model = LocalModel(program, answer, self.weight)
        scaled = Scaled(program, equilibrate(model))
        x, y, s = scaled.scaling.apply(point)
        # The y and s of a start need not be complementary.
        y, s = select(last.pending, scaled.split(y - s)[:2], (y, s))
        violation = scaled.violation(scaled.g(x), s)
        error = jnp.maximum(scaled.x_norm(scaled.gradient(x, y)), violation)
        correction = None
        if program.convex:
            own = program.problem._residual(answer)
            residual = jnp.where(self.weight == 0, violation, own)
        else:
            errors = kkt_errors(model, self._is_check_due(last))
            residual = errors.residual
            if errors.correction is not None:
                correction = self._is_misled(errors, last.memory), errors.correction
        point = scaled.scaling.undo(Point(x, y, s))
        found = _Assessment(point, scaled.scaling, error, violation, residual)
        return found, answer, correction

    def _is_check_due(self, last: State) -> Flag:
        """The forward error costs an inverse, so it waits for the last step or a delay."""
        unsolved = (last.residual > self.tol) & _is_idle(last.memory)
        # In a batch, a lane that has ended still steps, and must not ask for the work.
        return (last.provisional | unsolved) & (last.status == RUNNING) & ~last.pending

    def _is_misled(self, errors: Errors, memory: DescentMemory) -> Flag:
        """Whether only the forward error is left, and descent will not remove it."""
        idle = _is_idle(memory) & (errors.backward < errors.residual)
        large = errors.forward > _WORTH_CORRECTING * self.tol
        large &= (errors.residual > self.tol) | ~memory.rounds.stalled(3)
        return errors.settled & large & (idle | (errors.backward <= self.tol))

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
        slow = converged & (step.violation > _CONTRACTION * checkpoint.violation)
        # A failed attempt to polish costs little with a factorisation.
        near = latest.error < (0.1 if self.max_products is None else 1e-3)
        rounds = memory.rounds.after(latest.error, 0.9)
        # Slow steps at a nearly feasible point mean a needlessly large penalty.
        nearly_feasible = step.violation < _NEARLY_FEASIBLE * step.gradient
        lower = jnp.maximum(memory.penalty / _PENALTY_GROWTH, _PENALTY_GROWTH)
        kept = jnp.where(overdue & ~converged & nearly_feasible, lower, memory.penalty)
        updated = memory._replace(
            checkpoint=latest,
            polishing=near & step.accurate,
            penalty=jnp.where(slow, _next_penalty(memory, scaled, step), kept),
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
            penalty=_capped(_PENALTY_GROWTH * memory.penalty),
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
        """`stationary` if no move lowers `dist(g, K)^2`; else `stalled` or `RUNNING`."""
        at = Derivatives(scaled, scaled.scaling.apply(new.latest.point).x)
        # The point's own slack stays at 0 while a multiplier that is too large runs down.
        s = self.program.stacked_cone._project(at.g)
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


def _is_idle(memory: DescentMemory) -> Flag:
    """Whether the last round gained nothing, or this one drags on."""
    return memory.rounds.stalled(1) | (memory.steps >= _ROUND_STEPS // 4)


def _resumed(memory: DescentMemory) -> DescentMemory:
    """A fresh point, once assessed, is the checkpoint. It is polished only if near."""
    return memory._replace(
        checkpoint=memory.latest,
        fresh=jnp.array(False),
        polishing=memory.polishing & (memory.latest.error < 0.3),
    )


def _corrected(
    memory: DescentMemory, latest: _Assessment, point: Point
) -> DescentMemory:
    """Go on from the solution of the linearised conditions. That counts as a round."""
    latest = latest._replace(point=point, residual=jnp.ones_like(latest.residual))
    return memory._replace(
        latest=latest,
        checkpoint=latest,
        fresh=jnp.array(True),
        polishing=jnp.array(True),
        steps=code(0),
        rounds=memory.rounds.after(jnp.full_like(latest.error, jnp.inf), 1),
    )


def _next_penalty(memory: DescentMemory, scaled: Scaled, step: Step) -> Scalar:
    """The rho at which `rho norm(rows (g - s))^2` is ten times as large in the next round.

    A row's factor grows with its multiplier, which does part of that work. Counting it
    twice would leave a penalty that costs conjugate gradients dearly, and never falls.
    """
    gap = scaled.g(step.point.x) - step.point.s
    rescaled = gap * memory.latest.scaling.rows / scaled.scaling.rows
    growth = jnp.clip(divide(rescaled @ rescaled, gap @ gap), 1, _PENALTY_GROWTH)
    return _capped(_PENALTY_GROWTH / growth * memory.penalty)


def _capped(penalty: Scalar) -> Scalar:
    """Beyond this, rounding errors in the penalty would swamp the objective."""
    return jnp.minimum(penalty, 1 / half_precision(penalty.dtype))


def _kind(last: State, request: Request, step: Step, ended: Flag) -> Code:
    kind = code(StepKind.regularised)
    for holds, other in [
        (step.length < 1, StepKind.damped),
        (ended, StepKind.multiplier),
        (step.indefinite, StepKind.escape),
        (request.polishing, StepKind.newton),
        (last.pending, StepKind.start),
    ]:
        kind = jnp.where(holds, code(other), kind)
    return kind

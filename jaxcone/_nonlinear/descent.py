"""When the augmented Lagrangian method descends, updates, finishes and gives up."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._arrays import Flag, Scalar, largest, select
from .._backend.lanes import when
from .._newton.driver import RUNNING, AbstractStrategy, Run, State, code
from .._newton.solution import Answer, Start
from .._newton.status import Status, StepKind
from .smooth import AbstractProgram, Code, Scaled, Scales
from .step import Point, Request, Step, take_step, violation

_IDLE_ROUNDS = 15
"""The most updates in a row that may fail to lower the error."""


class _Memory(NamedTuple):
    point: Point
    """In a round of descent, y stays the multiplier that the round began with."""
    error: Scalar
    anchor: Point
    """Where to return if a round runs away, or finishing steps do not converge."""
    anchor_error: Scalar
    scales: Scales
    finishing: Flag
    penalty: Scalar
    boost: Scalar
    """The most by which a finishing step may multiply the penalty."""
    radius: Scalar
    violation: Scalar
    """The error in the constraints at the end of the last round."""
    outset: Scalar
    """That error again, in the units of this round."""
    record: Scalar
    """The least error at the end of a round."""
    gate: Scalar
    """The error below which to try finishing."""
    tries: Code
    """The steps of this round, or the finishing steps in a row that did not help."""
    idle: Code
    accurate: Flag


class Descent(AbstractStrategy):
    """Rounds of descent, each followed by an attempt to finish."""

    program: AbstractProgram
    tol: float = eqx.field(static=True)
    max_products: int | None = eqx.field(static=True)
    """The limit for conjugate gradients, or None to factorise."""

    def init(self, start: Start) -> State:
        program = self.program
        start = Start(program.domain._project(start.x), start.y)
        scales = Scales(program, start.x)
        scaled = Scaled(program, scales)
        x = start.x / scales.lengths
        y = program.stacked_multiplier(start) / scales.prices
        y, s, _ = scaled.split(y - scaled.g(x))
        if start.y is None:
            y = jnp.zeros_like(y)
        point = Point(x, y, s).from_units(scales)
        error, apart, answer = self._assess(point, scales)
        residual = program.problem._residual(answer)
        one = jnp.ones_like(error)
        memory = _Memory(
            point=point,
            error=error,
            anchor=point,
            anchor_error=error,
            scales=scales,
            finishing=(start.y is not None) & (error < 0.3),
            penalty=(3 if program.convex else 10) * one,
            # Conjugate gradients pay for a stiff matrix, where a factorisation does not.
            boost=(jnp.inf if self.max_products is None else 1) * one,
            radius=one,
            violation=apart,
            outset=apart,
            record=jnp.inf * one,
            gate=(0.1 if self.max_products is None else 1e-3) * one,
            tries=code(0),
            idle=code(0),
            accurate=jnp.array(True),
        )
        if program.convex:
            flawed = program.is_nonconvex()
            status = jnp.where(flawed, code(Status.nonconvex), RUNNING)
            return State(answer, residual, memory, status=status, provisional=flawed)
        return State(answer, residual, memory, provisional=residual <= self.tol)

    def step(self, state: State) -> State:
        old: _Memory = state.memory
        program, descending = self.program, ~old.finishing
        inspecting = state.residual <= self.tol
        stiff = _capped(jnp.clip(10 / old.error, old.penalty, old.boost * old.penalty))
        penalty = jnp.where(old.finishing, stiff, old.penalty)
        request = Request(old.finishing, penalty, old.radius, old.error, inspecting)
        scaled, point = Scaled(program, old.scales), old.point.in_units(old.scales)
        step = take_step(scaled, point, request, self.max_products)

        leash = 2 + 10 * jnp.maximum(old.violation, old.outset)
        runaway = descending & step.accepted & (step.violation > leash)
        ended = step.settled | ~step.accepted | self._overdue(old)
        ended = descending & ended & ~runaway & ~jnp.any(step.push != 0)
        kept = step.accepted & ~runaway & (descending | (step.distance <= 2))
        kept &= ~inspecting | step.bent
        point = step.point.from_units(old.scales)
        if program.confined:
            inside = point.s[program.cone.dim :]
            point = point._replace(x=jnp.where(old.finishing, inside, point.x))
        point = select(kept, point, old.point)
        scales, _ = when(
            ended,
            lambda carry: (Scales(program, carry[1]), carry[1]),
            (old.scales, point.x),
        )
        error, apart, answer = self._assess(point, scales)
        residual = program.problem._residual(answer)
        met = residual <= self.tol

        new = old._replace(
            point=point,
            error=error,
            scales=scales,
            accurate=step.accurate,
            outset=jnp.where(ended, apart, old.outset),
        )
        new = select(
            old.finishing,
            self._after_finishing(old, new, kept, met),
            self._after_descent(old, new, step, ended | met, runaway),
        )
        status = jnp.where(new.idle >= _IDLE_ROUNDS, code(Status.stalled), RUNNING)
        claim, proof = program.disprove(answer, point.y - old.point.y, self.tol)
        disproved = (claim != RUNNING) & ~met
        # A solved point is final once its curvature is known, or leads nowhere.
        seen = inspecting | (~step.hidden & (self.max_products is None))
        sure = (seen & ~step.bent) | (inspecting & descending & ~kept)
        return State(
            select(disproved, proof, answer),
            # The answer lies on the edge of the domain, where f may have no value.
            jnp.where(jnp.isfinite(residual), residual, jnp.maximum(state.residual, 1)),
            new,
            kind=_kind(old.finishing, step, ended),
            status=jnp.where(disproved, claim, status),
            provisional=met & ~sure & (not program.convex),
        )

    def _after_finishing(
        self, old: _Memory, new: _Memory, kept: Flag, met: Flag
    ) -> _Memory:
        better = kept & (met | (new.error < 0.7 * old.anchor_error))
        # One step may go up: it is often the one that finds the active constraints.
        patient = kept & (old.tries < 1) & new.accurate & jnp.isfinite(new.error)
        hopeful = better | patient
        wary = ~hopeful & (self.max_products is not None)
        slow = (new.error > 0.2 * old.error) & (old.boost < 100) & ~met
        anchor, anchor_error = select(
            better, (new.point, new.error), (old.anchor, old.anchor_error)
        )
        return new._replace(
            point=select(hopeful, new.point, anchor),
            error=jnp.where(hopeful, new.error, anchor_error),
            anchor=anchor,
            anchor_error=anchor_error,
            finishing=hopeful,
            boost=jnp.where(slow, 10 * old.boost, old.boost),
            gate=jnp.where(wary, anchor_error / 100, old.gate),
            tries=jnp.where(hopeful & ~better, old.tries + 1, 0),
        )

    def _after_descent(
        self, old: _Memory, new: _Memory, step: Step, ended: Flag, runaway: Flag
    ) -> _Memory:
        grown = jnp.maximum(old.radius, 4 * step.distance)
        shrunk = jnp.maximum(2 * step.distance, old.radius / 16)
        radius = jnp.where(step.length == 1, grown, shrunk)
        stiffer = _capped((5 if self.program.convex else 10) * old.penalty)
        y = old.point.y + step.push * old.scales.prices
        within = new._replace(
            point=new.point._replace(y=y), radius=radius, tries=old.tries + 1
        )
        again = old._replace(
            point=old.anchor,
            error=old.anchor_error,
            penalty=stiffer,
            radius=jnp.minimum(old.radius, 1),
            tries=code(0),
            idle=old.idle + 1,
        )
        enough = 0.3 if self.program.convex else 0.1
        slow = step.accepted & (step.violation > enough * old.violation)
        penalty = jnp.where(slow, stiffer, old.penalty)
        # A long round that stays nearly feasible is crawling along too narrow a valley.
        overdue = self._overdue(old)
        crawling = (step.violation < 0.01) & (not self.program.convex)
        softer = jnp.where(crawling, old.penalty / 10, old.penalty)
        progress = (new.error < 0.9 * old.record) | overdue
        updated = new._replace(
            anchor=new.point,
            anchor_error=new.error,
            finishing=(new.error < old.gate) & step.accurate,
            penalty=jnp.where(overdue, softer, penalty),
            radius=jnp.clip(radius, 0.25, 4),
            violation=jnp.where(step.accepted, step.violation, old.violation),
            record=jnp.minimum(new.error, old.record),
            tries=code(0),
            idle=jnp.where(progress, 0, old.idle + 1),
        )
        return select(runaway, again, select(ended, updated, within))

    def _assess(self, point: Point, scales: Scales) -> tuple[Scalar, Scalar, Answer]:
        """The scaled error, the part of it in the constraints, and the answer."""
        scaled = Scaled(self.program, scales)
        x, y, s = point.in_units(scales)
        apart = violation(scaled.g(x), s)
        error = jnp.maximum(largest(scaled.gradient(x, y)), apart)
        # Where f is level, 0 is a multiplier, which the iteration would only approach.
        level = largest(jax.grad(scaled.f)(x)) == 0
        y = jnp.where(level, 0, point.y)
        return error, apart, self.program.unstack(point.x, y, point.s)

    def _overdue(self, memory: _Memory) -> Flag:
        """Whether a round has gone on so long that its units may be out of date."""
        return memory.tries >= (60 if self.program.convex else 25)

    def conclude(self, run: Run, status: Code) -> tuple[Answer, Code]:
        """The answer to report, and the reason for a failure."""
        memory: _Memory = run.state.memory

        def among(*statuses: Status) -> Flag:
            return jnp.any(status == jnp.array(statuses, jnp.int32))

        apart = among(Status.stalled) & (memory.violation > self.tol**0.5)
        failed = among(Status.stalled, Status.max_steps) & ~memory.accurate
        proved = among(Status.infeasible, Status.unbounded)
        status = jnp.where(apart, code(Status.stationary), status)
        status = jnp.where(failed, code(Status.linear_solve_failed), status)
        return select(proved, run.state.point, run.point), status


def _capped(penalty: Scalar) -> Scalar:
    """Beyond this, rounding errors in the penalty would swamp the objective."""
    return jnp.minimum(penalty, float(jnp.finfo(penalty.dtype).eps) ** -0.5)


def _kind(finishing: Flag, step: Step, ended: Flag) -> Code:
    kind = jnp.where(
        step.length == 1, code(StepKind.regularised), code(StepKind.damped)
    )
    kind = jnp.where(ended, code(StepKind.multiplier), kind)
    kind = jnp.where(step.bent, code(StepKind.escape), kind)
    return jnp.where(finishing, code(StepKind.newton), kind)

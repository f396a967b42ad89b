"""When the augmented Lagrangian method descends, updates, finishes and gives up."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._arrays import Flag, Scalar, largest, select
from ..._newton.control import when
from ..._newton.driver import RUNNING, AbstractStrategy, Run, State, code
from ..._newton.solution import Answer, Start
from ..._newton.status import Status, StepKind
from .smooth import AbstractProgram, Scaled, Scales
from .step import Point, Request, Step, take_step

_FIRST_PENALTY = 10.0
_ROUND_STEPS = 25
"""The most steps of descent between two updates of the multiplier."""
_IDLE_ROUNDS = 12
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
    radius: Scalar
    violation: Scalar
    """The error in the constraints at the end of the last round."""
    record: Scalar
    """The least error at the end of a round."""
    tries: Int[Array, ""]
    """The steps of this round, or the finishing steps in a row that did not help."""
    idle: Int[Array, ""]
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
        error, violation, answer = self._assess(point, scales)
        residual = program.problem._residual(answer)
        one = jnp.ones_like(error)
        memory = _Memory(
            point=point,
            error=error,
            anchor=point,
            anchor_error=error,
            scales=scales,
            finishing=(start.y is not None) & (error < 0.3),
            penalty=_FIRST_PENALTY * one,
            radius=one,
            violation=violation,
            record=jnp.inf * one,
            tries=code(0),
            idle=code(0),
            accurate=jnp.array(True),
        )
        unsure = (residual <= self.tol) & (not program.convex)
        return State(answer, residual, memory, provisional=unsure)

    def step(self, state: State) -> State:
        old: _Memory = state.memory
        inspecting = state.residual <= self.tol
        stiff = jnp.clip(10 / old.error, old.penalty, self._most_penalty(old))
        penalty = jnp.where(old.finishing, stiff, old.penalty)
        request = Request(old.finishing, penalty, old.radius, old.error, inspecting)
        scaled = Scaled(self.program, old.scales)
        step = take_step(
            scaled, old.point.in_units(old.scales), request, self.max_products
        )

        descending = ~old.finishing
        runaway = descending & step.accepted & (step.violation > 2 + 10 * old.violation)
        ended = step.settled | ~step.accepted | (old.tries >= _ROUND_STEPS)
        ended = descending & ended & ~runaway
        kept = step.accepted & ~runaway & (descending | (step.distance <= 2))
        point = select(kept, step.point.from_units(old.scales), old.point)
        scales = when(
            ended,
            lambda carry: (Scales(self.program, carry[1]), carry[1]),
            (old.scales, point.x),
        )[0]
        error, _, answer = self._assess(point, scales)
        residual = self.program.problem._residual(answer)
        met = residual <= self.tol

        new = old._replace(
            point=point, error=error, scales=scales, accurate=step.accurate
        )
        new = select(
            old.finishing,
            self._after_finishing(old, new, kept, met),
            self._after_descent(old, new, step, ended | met, runaway),
        )
        # A solved point is final once its curvature is known, or leads nowhere.
        seen = inspecting | (self.max_products is None)
        sure = (seen & ~step.bent) | (inspecting & descending & ~kept)
        provisional = met & ~sure & (not self.program.convex)
        return State(
            answer,
            jnp.where(kept & ~jnp.isfinite(residual), 1, residual),
            new,
            kind=_kind(old.finishing, step, ended),
            status=jnp.where(self._hopeless(new), code(Status.stalled), RUNNING),
            provisional=provisional,
        )

    def _after_finishing(
        self, old: _Memory, new: _Memory, kept: Flag, met: Flag
    ) -> _Memory:
        better = kept & (met | (new.error < 0.7 * old.anchor_error))
        # One step may go up: it is often the one that finds the active constraints.
        hopeful = better | (kept & (old.tries < 1) & jnp.isfinite(new.error))
        anchor, anchor_error = select(
            better, (new.point, new.error), (old.anchor, old.anchor_error)
        )
        return new._replace(
            point=select(hopeful, new.point, anchor),
            error=jnp.where(hopeful, new.error, anchor_error),
            anchor=anchor,
            anchor_error=anchor_error,
            finishing=hopeful,
            tries=jnp.where(hopeful & ~better, old.tries + 1, 0),
        )

    def _after_descent(
        self, old: _Memory, new: _Memory, step: Step, ended: Flag, runaway: Flag
    ) -> _Memory:
        grown = jnp.maximum(old.radius, 4 * step.distance)
        shrunk = jnp.maximum(2 * step.distance, old.radius / 16)
        radius = jnp.where(step.length == 1, grown, shrunk)
        stiffer = jnp.minimum(10 * old.penalty, self._most_penalty(old))
        within = new._replace(
            point=new.point._replace(y=old.point.y), radius=radius, tries=old.tries + 1
        )
        again = old._replace(
            point=old.anchor,
            error=old.anchor_error,
            penalty=stiffer,
            radius=jnp.minimum(old.radius, 1),
            tries=code(0),
            idle=old.idle + 1,
        )
        slow = step.accepted & (step.violation > 0.1 * old.violation)
        timeout = old.tries >= _ROUND_STEPS
        # A long round that stays nearly feasible is crawling along too narrow a valley.
        softer = jnp.where(step.violation < 0.01, old.penalty / 10, old.penalty)
        progress = (new.error < 0.9 * old.record) | timeout
        updated = new._replace(
            anchor=new.point,
            anchor_error=new.error,
            finishing=new.error < (0.1 if self.max_products is None else 1e-3),
            penalty=jnp.where(timeout, softer, jnp.where(slow, stiffer, old.penalty)),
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
        violation = largest(scaled.g(x) - s)
        error = jnp.maximum(largest(scaled.gradient(x, y)), violation)
        # Where f is level, 0 is a multiplier, which the iteration would only approach.
        level = largest(jax.grad(scaled.f)(x)) == 0
        y = jnp.where(level, 0, point.y)
        return error, violation, self.program.unstack(point.x, y, point.s)

    def _most_penalty(self, memory: _Memory) -> float:
        return float(jnp.finfo(memory.error.dtype).eps) ** -0.5

    def _hopeless(self, memory: _Memory) -> Flag:
        return (memory.idle >= _IDLE_ROUNDS) | self._diverged(memory)

    def _diverged(self, memory: _Memory) -> Flag:
        x = memory.point.x
        return largest(x) > float(jnp.finfo(x.dtype).eps) ** -1.5

    def conclude(
        self, run: Run, status: Int[Array, ""]
    ) -> tuple[Answer, Int[Array, ""]]:
        """The answer to report, and the reason for a failure."""
        memory: _Memory = run.state.memory
        stopped = (status == int(Status.stalled)) | (status == int(Status.max_steps))
        status = jnp.where(
            stopped & ~memory.accurate, code(Status.linear_solve_failed), status
        )
        return run.point, status


def _kind(finishing: Flag, step: Step, ended: Flag) -> Int[Array, ""]:
    kind = jnp.where(
        step.length == 1, code(StepKind.regularised), code(StepKind.damped)
    )
    kind = jnp.where(ended, code(StepKind.multiplier), kind)
    kind = jnp.where(step.bent, code(StepKind.escape), kind)
    return jnp.where(finishing, code(StepKind.newton), kind)

"""The attempts that a problem may need, as a table, and the outer loop that runs them.

A turn of the loop takes the steps of one attempt, and then evaluates the residual, once.
A point that is near a solution is polished in its own units. Otherwise the next row of
the table says where to start again.
"""

import enum
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._arrays import Flag, Scalar, Vector, select
from .._backend.lanes import any_lane, when, when_lane
from .._linalg.tolerances import epsilon
from .._newton.driver import RUNNING, code
from .._newton.solution import History
from .._newton.status import Status, StepKind
from .._problem.sizes import noise
from .bracket import bracket
from .problem import AbstractComplementarity
from .residual import Errors, Scalings, regular_point
from .scales import Units
from .smoothing import REGULARISATION, Attempt, Count, Descent, Steps


class _Restart(enum.IntEnum):
    """Where an attempt starts, after one that failed."""

    linearised = enum.auto()
    """At the solution of the linearised problem if that is badly conditioned, and else as
    `onwards`. Where heavy terms cancel, a solution lies too far out for damped steps."""
    onwards = enum.auto()
    """At the same point, with new units, more smoothing and a proximal term."""
    bracketed = enum.auto()
    """At sizes found from the signs of F."""
    random = enum.auto()
    """At a pseudo-random point, in the units of the start."""
    wide = enum.auto()
    """The same, in units that let it use up the slacks."""


_CYCLE = [
    *(_Restart.linearised, _Restart.wide, _Restart.onwards, _Restart.random),
    *(_Restart.onwards, _Restart.wide, _Restart.onwards, _Restart.random),
]
_POLISHES = 4
"""The attempts that may follow one that came near: on to rounding, in new units, and then
in fine ones, which settle small blocks that are coupled to large ones."""
_ROUNDING_LEVEL = 1e3
"""A stall within this many rounding units of a solution counts as near."""
_LANES = 64
"""The problems of a batch that a CPU takes at a time."""


def _table(restarts: int) -> np.ndarray:
    table = np.array(
        [*itertools.islice(itertools.cycle(_CYCLE), restarts + 2)], np.int32
    )
    table[1] = _Restart.bracketed
    return table


class Search(NamedTuple):
    """Where the attempts have got to."""

    attempt: Attempt
    x: Vector
    best: Vector
    residual: Scalar
    status: Int[Array, ""]
    tally: Count
    restarts: Int[Array, ""]
    """-1 until the start has been assessed."""
    polishes: Int[Array, ""]
    first_units: Scalings


def run_attempts(steps: Steps, start: Vector, restarts: int) -> Search:
    """Attempts until one has solved the problem, or the table or the steps are used up."""
    problem, limits = steps.problem, steps.limits
    x = regular_point(problem._function, problem._set, problem._set.project(start))
    zero, units = jnp.zeros((), x.dtype), Units(jnp.ones_like(x), jnp.ones_like(x))
    history = History._begun(zero, limits.max_steps) if limits.history else None
    search = Search(
        Attempt(units, x, zero, zero),
        x,
        x,
        zero + jnp.inf,
        code(RUNNING),
        Count(code(0), history),
        code(-1),
        code(0),
        Scalings(units, units, units),
    )

    def turn(steps: Steps, search: Search) -> Search:
        return _turn(steps, search, restarts)

    return jax.lax.while_loop(
        lambda search: any_lane(search.status == RUNNING),
        lambda search: when_lane(search.status == RUNNING, turn, steps, search, _LANES),
        search,
    )


def _turn(steps: Steps, search: Search, most: int) -> Search:
    problem, tol, first = steps.problem, steps.limits.tol, search.restarts < 0
    descent = steps.run(search.attempt, search.x, search.tally, search.polishes == 1)
    row = jnp.asarray(_table(most))[jnp.maximum(search.restarts, 0)]
    at = problem._expand(descent.x)
    found = problem._errors(at, descent.stuck & (row == _Restart.linearised))
    units = problem._scalings(at)
    first_units = select(first, units, search.first_units)

    # Polishing never costs a solution.
    met = found.residual <= tol
    better = met | first | (found.residual < search.residual)
    best, residual = select(
        better, (at.x, found.residual), (search.best, search.residual)
    )
    near = found.residual < _ROUNDING_LEVEL * epsilon(at.x.dtype)
    near |= met | (found.correctable & (found.backward <= tol))
    near |= descent.near & ~found.diverged & ~first & jnp.isfinite(found.residual)
    polishing = near & (search.polishes < _POLISHES)
    restarts = search.restarts + code(~polishing | first)

    status = jnp.where(
        descent.solved, code(Status.stalled), code(Status.linear_solve_failed)
    )
    status = jnp.where(restarts > most, status, RUNNING)
    spent = descent.tally.steps >= steps.limits.max_steps
    status = jnp.where(spent, code(Status.max_steps), status)
    done = (residual <= tol) & (spent | ~polishing | (found.strict <= tol))
    status = jnp.where(done, code(Status.solved), status)

    x = jnp.where(found.correctable & ~first, found.correction, at.x)
    attempt = _going_on(
        problem, descent, x, found, units, search.polishes, polishing | first
    )
    further = polishing & ~first & (search.polishes == 0) & ~found.correctable
    attempt = select(further & (descent.attempt.t > 0), descent.attempt, attempt)
    usable = found.correctable | (jnp.isfinite(found.residual) & ~found.diverged)
    stays = polishing | first | ((row <= _Restart.onwards) & usable)
    attempt = select(stays, attempt, _jump(restarts, row, first_units))
    due = ~stays & (row == _Restart.bracketed) & (status == RUNNING)
    attempt, x = when(due, lambda pair: _bracketed(problem, *pair), (attempt, x))

    count, history = descent.tally
    if history is not None:
        kind = jnp.where(stays, history.kind[count], code(StepKind.restart))
        history = history._after(count, found.residual, kind)
    polishes = jnp.where(polishing & ~first, search.polishes + 1, 0)
    return Search(
        attempt,
        x,
        best,
        residual,
        status,
        Count(count, history),
        restarts,
        polishes,
        first_units,
    )


def _going_on(
    problem: AbstractComplementarity,
    descent: Descent,
    x: Vector,
    found: Errors,
    scalings: Scalings,
    polishes: Int[Array, ""],
    near: Flag,
) -> Attempt:
    """An attempt from x, whose t is the natural residual there. Unless `near`, proximal."""
    units = select(
        near & (polishes > 1) & ~found.correctable, scalings.fine, scalings.usual
    )
    within = problem._set.over(units.columns)
    u, y = x / units.columns, units.rows * problem._function(x)
    inside = within.project(u - y)
    t = jnp.minimum(within.rms(u - inside), 1)
    wider = jnp.minimum(jnp.maximum(10 * descent.attempt.t, 3 * t), 10)
    t = jnp.where(near, jnp.maximum(t, epsilon(t.dtype) ** 2), wider)
    weight = jnp.where(near, 0, REGULARISATION * jnp.minimum(wider, 1))
    # A correction is assessed before a step can spoil it.
    t = jnp.where(jnp.any(x != descent.x), 0, t)
    # z = x - y at a solution. Elsewhere only the part of y that holds x down counts.
    return Attempt(units, 2 * u - y - inside, t, weight)


def _jump(number: Int[Array, ""], row: Int[Array, ""], first: Scalings) -> Attempt:
    """An attempt from a pseudo-random point, whose size varies more with each jump."""
    units = select(row == _Restart.wide, first.wide, first.usual)
    draw = noise(number, jnp.zeros(units.rows.size + 2, units.rows.dtype))
    size = jnp.exp(0.5 + (1 + number.astype(draw.dtype) / 8) * draw[0])
    t = jnp.exp(draw[1])
    return Attempt(units, size * draw[2:], t, 0 * t)


def _bracketed(
    problem: AbstractComplementarity, attempt: Attempt, x: Vector
) -> tuple[Attempt, Vector]:
    """A point to assess, so that the next attempt takes its units from there."""
    # Without the barrier, XLA would hoist this work out of its branch.
    (units, z, t, _), x = jax.lax.optimization_barrier((attempt, x))
    z = bracket(units.apply(problem._function), problem._set.over(units.columns), z)
    return Attempt(units, z, 0 * t, 0 * t), units.columns * z

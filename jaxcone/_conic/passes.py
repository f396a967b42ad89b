"""The passes that a program may need, as a table, and the outer loop that runs them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._arrays import Flag, Vector, select
from .._backend.lanes import any_lane, when, when_lane
from .._cones.rows import Rows
from .._linalg.tolerances import epsilon
from .._newton.driver import RUNNING, code
from .._newton.solution import History
from .certificates import Certificate, certify
from .form import Point
from .loop import Loop, Progress
from .residuals import Assessment, worst

_NEAR = 1e-4
"""From this residual Newton's method mostly converges on a curved cone, where
interior-point steps gain only a digit each."""
_COLD = 2
"""The first pass of a program that has no start."""
_PROXIMAL = 4


class _Pass(NamedTuple):
    """A row of the table. `Settings` describes the columns from `aim` on."""

    start: float
    """The share of the start in the first point; the rest is the path's origin. All of
    it asks for Newton steps alone, and NaN goes on from the last interior point."""
    enough: float
    """The score at which this pass is the last."""
    aim: float
    certificate_aim: float
    patience: float = 3
    proximal: float = 0
    objective: float = 1


def _table(loop: Loop) -> list[_Pass]:
    aim, _, exact, enough = loop.accuracy
    curved, tol = Rows(loop.form.cone).curved.any(), loop.limits.tol
    ray, last, solved = tol ** (2 / 3), aim, enough
    if not curved:
        # Polishing fails only for want of the active set, which further steps reveal. So
        # at first only a polished point's score is enough.
        enough, last = enough * epsilon(loop.form.q.dtype), exact / 100
    return [
        _Pass(1, enough, aim, ray),
        # Skajaa, Andersen and Ye, "Warmstarting the homogeneous and self-dual interior
        # point method for linear and conic quadratic problems".
        _Pass(0.99, enough, aim, ray),
        _Pass(0, enough, max(aim, _NEAR), ray, 1)
        if curved
        else _Pass(0, enough, aim, ray),
        # What looked like a certificate may be the way to a huge solution.
        _Pass(np.nan, solved, last, 0),
        # Where the dual has no solution, x drifts off and the steps tend to neither a
        # solution nor a certificate. The proximal term holds x.
        _Pass(0, tol**0.5, aim, ray, proximal=1),
        # An objective can hide that the constraints are infeasible.
        _Pass(0, np.inf, aim, tol / 100, objective=0),
    ]


class Result(NamedTuple):
    """Where the passes have got to."""

    progress: Progress
    certificate: Certificate
    row: Int[Array, ""]
    """That of the next pass."""
    running: Flag

    @property
    def stalled(self) -> Flag:
        """Whether the steps had stopped gaining, so that the last passes were tried."""
        return self.row > _PROXIMAL


def run_passes(
    loop: Loop, start: tuple[Vector, Vector], started: Flag, needed: Flag
) -> Result:
    """Passes until one is enough. The start counts only if `started`."""
    form, limits, origin = loop.form, loop.limits, loop.path.origin
    x, y = start
    y, s = form.by_row(y), form.b - form.times_A(x)
    s, excess = Rows(form.cone).repaired(s, y)
    first = Point(x, y + excess, s)
    started &= jnp.isfinite(jnp.vdot(first.entries, first.entries))
    first = select(started, first, origin)

    history, unknown = None, jnp.full_like(x[0], jnp.inf)
    if limits.history:
        errors = Assessment.of(form, loop.scales, first.parts()[0]).errors
        history = History._begun(worst(errors), limits.max_steps)
    progress = Progress(origin, first, unknown, unknown, code(0), history)
    index = jnp.where(started, code(0), code(_COLD))
    result = Result(progress, Certificate(code(RUNNING), first), index, needed)
    return jax.lax.while_loop(
        lambda result: any_lane(result.running),
        lambda result: when_lane(
            result.running, _one_pass, (loop, first), result, loop.kkt.lanes
        ),
        result,
    )


def _one_pass(data: tuple[Loop, Point], result: Result) -> Result:
    (loop, start), old, index = data, result.progress, result.row
    table = jnp.asarray(np.array(_table(loop), start.entries.dtype))
    row = table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    share, enough = row[0], row[1]
    polishing, origin = share == 1, loop.path.origin
    blend = jax.tree.map(lambda a, b: share * a + (1 - share) * b, start, origin)
    interior = select(share < 1, blend, old.interior)
    point = select(polishing, start, interior)
    new, ray = loop.run(old._replace(interior=interior), point, polishing, row[2:])

    def check(certificate: Certificate) -> Certificate:
        points = jax.tree.map(
            lambda *each: jnp.stack(each), certificate.point, new.interior
        )
        (x, y, _), *_ = jax.vmap(Point.parts)(points)
        return certify(loop.form, loop.scales, x, y, loop.limits.tol)

    unsolved = ~polishing & ~(new.score <= loop.limits.tol)
    certificate = when(unsolved, check, Certificate(code(RUNNING), ray))
    # Data that are not finite break the first cold step.
    running = (new.score > enough) & ((new.score < jnp.inf) | (index < _COLD))
    running &= (certificate.status == RUNNING) & (new.steps < loop.limits.max_steps)
    return Result(new, certificate, index + 1, running)

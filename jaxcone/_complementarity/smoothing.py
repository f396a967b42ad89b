"""The default method: Newton's on the smoothed and regularised normal map.

With p the projection of z smoothed by mu = t^2, it drives (H, t) to zero, where

    H(z, t) = F(p) + z - p + 0.1 t^2 p.

For a monotone F and t > 0 the Jacobian in z is regular and H has exactly one root. Each
step is Newton's for H = 0 and t = target together, as in Qi, Sun and Zhou's method.

A *proximal* step from p0 adds `weight (p - p0)` to H, which leaves the roots alone. It
is bounded along the null space of a singular Jacobian, and may raise the merit, so that
a few blocks at their kinks do not hold up all the others.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, PyTree

from .._arrays import (
    Flag,
    Scalar,
    Vector,
    as_choice,
    as_count,
    as_real,
    is_traced,
    select,
)
from .._backend.lanes import when
from .._linalg.tolerances import epsilon
from .._newton.driver import RUNNING, AbstractStrategy, Limits, State, code, iterate
from .._newton.implicit import AbstractEquation
from .._newton.line_search import backtrack
from .._newton.solution import Answer, Start
from .._newton.stall import Progress
from .._newton.status import Status, StepKind
from .._problem.base import AbstractMethod, Outcome
from .._problem.sizes import noise
from .bracket import bracket
from .normal_map import answer_at, newton_map, newton_solve
from .problem import (
    AbstractComplementarity,
    Complementarity,
    MixedComplementarity,
    is_matrix_free,
)
from .residual import Errors, Scalings, natural_residual, regular_point, snap
from .scales import Units
from .sets import Box

_REGULARISATION = 0.1
"""Tikhonov's term, which gives H a root for a singular monotone F."""
_NEIGHBOURHOOD = 3
"""t falls once H is within this multiple of t, ..."""
_CUT = 0.3
"""... by this factor or, for superlinear convergence, to t^1.5."""
_GAIN, _PATIENCE = 0.8, 8
"""An attempt stalls after this many steps that do not cut the merit by this factor."""
_UNKNOWNS_PER_STEP = 20
"""A proximal attempt waits one more step for this many unknowns: the more blocks there
are, the longer some of them keep crossing their kinks."""
_LEEWAY = 4
"""The factor by which a proximal step may raise the merit."""
_HALVINGS = 10
"""The line search then takes its last length, which may cross a kink of F."""
_POLISHING_STEPS, _REFINE_AFTER = 10, 2
"""At most this many steps follow a solution that relies on the residual's floor, the
later ones in fine units. They settle small blocks that are coupled to large ones."""
_BRACKETED_RESTART = 2
"""The first jump is not random, but to sizes found from the signs of F."""
_LINEARISE_EVERY = 8
"""After the first stall, and after so many more, the linearised problem is tried. Where
heavy terms cancel, the solution lies too far out in the first units for damped steps."""
_ROUNDING_LEVEL = 1e3
"""A stall within this many rounding units of a solution calls for fine units."""


class SmoothingNewton(AbstractMethod):
    """The default method for `Complementarity` and `MixedComplementarity`.

    It scales each block, then follows the roots of a smoothed, regularised normal map as
    the smoothing vanishes, and converges superlinearly at a regular solution. A singular
    monotone map is no obstacle. When it stalls or diverges, it goes on with new scales
    and a proximal term, or jumps to another point, in turn.

    Args:
        restarts: How often it may do so before it ends as `stalled`.
        matrix_free: Solve the Newton systems, and those for derivatives, by Krylov
            methods with the scaling as preconditioner. None does so above 2,000
            unknowns.
        smoothing: None for exact derivatives. With a number mu > 0, in the units of
            `<x, y>`, the solution is still exact, but its derivatives are those of the
            point where `x o y = mu e`, or with bounds where
            `y = mu / (x - lower) - mu / (upper - x)`. They are NaN if there is none.

    Example:
        >>> def force(gap, method):
        ...     problem = jc.Complementarity(lambda x, gap: x + gap, jc.Orthant(1), gap)
        ...     return jc.solve(problem, method).x[0]
        >>> slope = jax.grad(force)(jnp.array(1.0), jc.SmoothingNewton(smoothing=0.75))
        >>> round(float(slope), 6)
        -0.25
    """

    restarts: int = eqx.field(static=True)
    matrix_free: bool | None = eqx.field(static=True)
    smoothing: Scalar | None

    _solves: ClassVar = (Complementarity, MixedComplementarity)
    _max_steps: ClassVar[int] = 500

    def __init__(
        self,
        *,
        restarts: int = 30,
        matrix_free: bool | None = None,
        smoothing: ArrayLike | None = None,
    ):
        self.restarts = as_count("restarts", restarts, least=0)
        self.matrix_free = as_choice("matrix_free", matrix_free)
        self.smoothing = None if smoothing is None else as_real("smoothing", smoothing)
        if self.smoothing is not None and (
            self.smoothing.ndim
            or not (is_traced(smoothing) or 0 <= float(smoothing) < jnp.inf)  # pyright: ignore[reportArgumentType]
        ):
            raise ValueError(
                f"`smoothing` must be a number >= 0 or None, got {smoothing}."
            )

    def _run(
        self, problem: AbstractComplementarity, start: Start | None, limits: Limits
    ) -> Outcome:
        assert start is not None
        matrix_free = is_matrix_free(self.matrix_free, start.x)
        steps = _SmoothingSteps(problem, self.restarts, matrix_free, limits.tol)
        run = iterate(steps, start, limits)
        answer, status = answer_at(problem._function, run.point), run.status(limits)
        undefined = run.residual == jnp.finfo(run.residual.dtype).max
        status = jnp.where(undefined, code(Status.nonfinite), status)
        if isinstance(box := problem._set, Box):
            # The certificate is the amount by which the bounds cross.
            overlap = jnp.where(box.lower > box.upper, box.lower - box.upper, 0)
            certificate = Answer(answer.x, overlap, answer.s, answer.value)
            answer = select(jnp.any(overlap > 0), certificate, answer)
            status = jnp.where(jnp.any(overlap > 0), code(Status.infeasible), status)
        return Outcome(answer, status, run.steps, run.history)

    def _equation(
        self, problem: AbstractComplementarity, answer: Answer
    ) -> tuple[AbstractEquation, Vector]:
        mu = self.smoothing
        mu = None if mu is None else jax.lax.stop_gradient(mu.astype(answer.x.dtype))
        matrix_free = is_matrix_free(self.matrix_free, answer.x)
        return problem._normal_map(answer, mu, matrix_free)


class _Attempt(eqx.Module):
    """One descent from one starting point, in fixed units."""

    units: Units
    z: Vector
    t: Scalar
    """0 if z may be a solution already. It is then assessed before a step can spoil it."""
    weight: Scalar
    """The weight of the proximal term, or 0 for an attempt without one."""
    progress: Progress

    def stalled(self) -> Flag:
        extra = jnp.where(self.weight > 0, self.z.size // _UNKNOWNS_PER_STEP, 0)
        return self.progress.stalled(_PATIENCE + extra)


class _Move(NamedTuple):
    """An attempt after a step."""

    attempt: _Attempt
    length: Scalar
    solved: Flag
    """Whether the linear system was."""
    stuck: Flag


class _Search(eqx.Module):
    """The attempt under way, and what came before it."""

    attempt: _Attempt
    restarts: Int[Array, ""]
    polished: Int[Array, ""]
    """The number of steps taken since a solution was found."""
    first_units: Scalings


class _SmoothingSteps(AbstractStrategy):
    problem: AbstractComplementarity
    restarts: int = eqx.field(static=True)
    matrix_free: bool = eqx.field(static=True)
    tol: float = eqx.field(static=True)

    def init(self, start: Start) -> State:
        within = self.problem._set
        x = regular_point(self.problem._function, within, within.project(start.x))
        zero, units = jnp.zeros((), x.dtype), Units(jnp.ones_like(x), jnp.ones_like(x))
        attempt = _Attempt(units, x, zero, zero, Progress.start(zero))
        search = _Search(attempt, code(0), code(0), Scalings(units, units, units))
        return State.unassessed(x, x, search)

    def step(self, state: State) -> State:
        search: _Search = state.memory
        t = search.attempt.t
        attempt = eqx.tree_at(lambda a: a.t, search.attempt, jnp.maximum(t, _least(t)))
        stay = _Move(attempt, jnp.ones_like(t), jnp.array(True), jnp.array(False))
        moves = ~state.pending & (t != 0)
        move = when(moves, lambda move: self._newton_step(move.attempt), stay)
        x, found, units = self._assess(state, move)
        first = _Search(self._attempt_from(x, units.usual), code(0), code(0), units)
        return select(
            state.pending,
            State(x, _capped(found.residual), first),
            self._decide(state, move, x, found, units),
        )

    def _decide(
        self, state: State, move: _Move, x: Vector, found: Errors, units: Scalings
    ) -> State:
        """Go on with the attempt, polish its solution, or begin another."""
        search: _Search = state.memory
        met = found.residual <= self.tol
        polishing = (met | state.provisional) & (found.strict > self.tol)
        polishing &= search.polished < _POLISHING_STEPS
        # The merit cannot see light terms beside a heavy one, so it would not lead on.
        misled = (
            found.correctable & (found.backward <= self.tol) & (found.strict > self.tol)
        )
        ended = (move.stuck | found.diverged | misled) & ~polishing
        restarts = search.restarts + code(ended)
        polished = search.polished + code(polishing)
        search = _Search(move.attempt, restarts, polished, search.first_units)
        renewed = ended | misled | (polishing & (polished == _REFINE_AFTER + 1))
        search = select(renewed, self._restart(search, x, found, units, misled), search)
        unsolved = jnp.minimum(state.residual, found.residual) > self.tol
        due = ended & unsolved & (restarts == _BRACKETED_RESTART) & (polished == 0)
        search = when(due & ~misled & ~state.pending, self._bracketed, search)

        # Polishing never costs a solution.
        kept = state.provisional & ~met
        kind = jnp.where(move.length == 1, code(StepKind.path), code(StepKind.damped))
        return State(
            *select(kept, (state.point, state.residual), (x, _capped(found.residual))),
            search,
            kind=jnp.where(ended, code(StepKind.restart), kind),
            status=jnp.where(
                ended, self._verdict(restarts, found, move.solved), RUNNING
            ),
            provisional=polishing,
        )

    def _newton_step(self, attempt: _Attempt) -> _Move:
        """One step, with a line search."""
        within = self.problem._set.over(attempt.units.columns)
        function = attempt.units.apply(self.problem._function)
        z, t, weight, proximal = (
            attempt.z,
            attempt.t,
            attempt.weight,
            attempt.weight > 0,
        )

        def normal_map(z: Vector, t: Scalar, p: Vector, y: Vector) -> Vector:
            return y + (z - p) + _REGULARISATION * t * t * p

        p, V = within.linearise(z, t * t)
        y, slope = jax.linearize(function, p)
        error = within.rms(normal_map(z, t, p, y))
        cut = jnp.where(proximal, _CUT, jnp.minimum(_CUT, jnp.sqrt(t)))
        dt = jnp.where(error <= _NEIGHBOURHOOD * t, t * cut - t, 0)

        # H + (dH / dt) dt + (dH / dz) dz = 0
        dp = jax.jvp(lambda t: within.project(z, t * t), (t,), (dt,))[1]
        rhs = normal_map(z, t, p + dp, y + slope(dp) + weight * dp)
        rhs += 2 * _REGULARISATION * t * dt * p
        jacobian = newton_map(slope, V, _REGULARISATION * t * t + weight)
        dz, solved = newton_solve(jacobian, -rhs, self.matrix_free, proximal)

        def merits(length: Scalar) -> tuple[Scalar, Scalar]:
            """With the proximal term, and without."""
            z_new, t_new = z + length * dz, t + length * dt
            p_new = within.project(z_new, t_new * t_new)
            H = normal_map(z_new, t_new, p_new, function(p_new))
            pair = jnp.stack([H + weight * (p_new - p), H])
            return tuple(jnp.hypot(jax.vmap(within.rms)(pair), t_new))

        bar = jnp.hypot(error, t) * jnp.where(proximal, _LEEWAY, 1)
        trial = backtrack(merits, bar, -bar, tries=_HALVINGS)
        moved = _Attempt(
            attempt.units,
            jnp.where(jnp.isfinite(trial.merit), z + trial.length * dz, z),
            t + trial.length * dt,
            _next_weight(weight, jnp.where(solved, trial.length, 0)),
            attempt.progress.after(trial.result, _GAIN),
        )
        failed = ~jnp.isfinite(trial.merit) | (~solved & ~proximal)
        return _Move(moved, trial.length, solved, failed | moved.stalled())

    def _assess(self, last: State, move: _Move) -> tuple[Vector, Errors, Scalings]:
        """The x of an attempt, its errors, and the units that suit it.

        That costs a Jacobian, so while it is large the natural residual stands in for it.
        """
        problem, units, no = self.problem, move.attempt.units, jnp.array(False)
        x = problem._set.project(units.columns * move.attempt.z)
        x = jnp.where(last.pending, last.point, snap(problem._set, x, units))
        natural = natural_residual(problem._function, problem._set, x, units)
        estimate = Errors(natural, natural, natural, no, no, x)

        # In a batch, a lane that has ended still steps, and must not ask for the work.
        unsolved = (last.residual > self.tol) & (last.status == RUNNING)
        stuck = unsolved & move.stuck
        needed = (unsolved & ~(natural > self.tol**0.5)) | stuck | last.provisional
        due = stuck & (last.memory.restarts % _LINEARISE_EVERY == 0)

        def assess(carry: tuple) -> tuple[Vector, Errors, Scalings]:
            at = problem._expand(_pinned(carry)[0])
            return at.x, problem._errors(at, needed, due), problem._scalings(at)

        return when(needed, assess, (x, estimate, last.memory.first_units))

    def _attempt_from(self, x: Vector, units: Units) -> _Attempt:
        """An attempt whose t is the natural residual at x."""
        within = self.problem._set.over(units.columns)
        x, y = x / units.columns, units.rows * self.problem._function(x)
        near = within.project(x - y)
        t = jnp.minimum(within.rms(x - near), 1)
        # z = x - y at a solution. Elsewhere only the part of y that holds x down counts.
        return _Attempt(units, 2 * x - y - near, t, 0 * t, Progress.start(t))

    def _restart(
        self, search: _Search, x: Vector, found: Errors, units: Scalings, misled: Flag
    ) -> _Search:
        """Go on from x or its correction, or jump, in turn.

        Going on is proximal unless the point is close.
        """
        close = (search.polished > 0) | _at_rounding(found.residual)
        x = jnp.where(found.correctable, found.correction, x)
        fine = close & ~found.correctable
        here = self._attempt_from(x, select(fine, units.fine, units.usual))
        here = select(
            close | found.correctable, here, _proximal(here, search.attempt.t)
        )
        here = eqx.tree_at(lambda a: a.t, here, jnp.where(found.correctable, 0, here.t))
        usable = found.correctable | (jnp.isfinite(found.residual) & ~found.diverged)
        stay = (search.restarts % 2 == 1) & usable
        stay |= (search.polished > 0) | misled
        attempt = select(stay, here, _jump(search.restarts, search.first_units))
        return _Search(attempt, search.restarts, search.polished, search.first_units)

    def _bracketed(self, search: _Search) -> _Search:
        """An attempt of one step, so that the next takes its units from where that ends."""
        search = _pinned(search)
        units, zero = search.first_units.usual, jnp.zeros_like(search.attempt.t)
        within = self.problem._set.over(units.columns)
        z = bracket(units.apply(self.problem._function), within, search.attempt.z)
        attempt = _Attempt(
            units, z, _least(zero), zero, Progress(zero, code(_PATIENCE))
        )
        return eqx.tree_at(lambda search: search.attempt, search, attempt)

    def _verdict(
        self, restarts: Int[Array, ""], found: Errors, solved: Flag
    ) -> Int[Array, ""]:
        """The status at the end of an attempt: `RUNNING` if another is to follow."""
        last = (restarts > self.restarts) | (
            _at_rounding(found.strict) & (restarts > 2)
        )
        reason = jnp.where(
            solved, code(Status.stalled), code(Status.linear_solve_failed)
        )
        return jnp.where(last, reason, RUNNING)


def _pinned(carry: PyTree) -> PyTree:
    """Ties the leaves together. XLA would hoist work on unchanged ones out of `when`."""
    return jax.lax.optimization_barrier(carry)


def _least(t: Scalar) -> Scalar:
    """The least t of a step, whose square is positive and moves nothing."""
    return jnp.full_like(t, epsilon(t.dtype) ** 1.5)


def _at_rounding(residual: Scalar) -> Flag:
    return residual < _ROUNDING_LEVEL * epsilon(residual.dtype)


def _proximal(attempt: _Attempt, last_t: Scalar) -> _Attempt:
    """The attempt with a proximal term, and more smoothing than where it stalled."""
    t = jnp.minimum(jnp.maximum(10 * last_t, 3 * attempt.t), 10)
    weight = _REGULARISATION * jnp.minimum(t, 1)
    return _Attempt(attempt.units, attempt.z, t, weight, attempt.progress)


def _jump(number: Int[Array, ""], first: Scalings) -> _Attempt:
    """An attempt from a pseudo-random point, whose size varies more with each jump."""
    units = select(number % 4 == 0, first.usual, first.wide)
    draw = noise(number, jnp.zeros(units.rows.size + 2, units.rows.dtype))
    size = jnp.exp(0.5 + (1 + number.astype(draw.dtype) / 8) * draw[0])
    t = jnp.exp(draw[1])
    return _Attempt(units, size * draw[2:], t, 0 * t, Progress.start(t))


def _next_weight(weight: Scalar, length: Scalar) -> Scalar:
    """Less proximal weight after a full step, and more after a short one."""
    factor = jnp.where(length == 1, 0.6, jnp.where(length >= 0.5, 1, 2 + 0 * length))
    return jnp.where(weight > 0, jnp.clip(factor * weight, epsilon(weight.dtype), 1), 0)


def _capped(residual: Scalar) -> Scalar:
    """The largest number for a point where F is undefined, so that the run goes on."""
    return jnp.fmin(residual, jnp.finfo(residual.dtype).max)

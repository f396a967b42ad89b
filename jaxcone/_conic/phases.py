"""The order of the steps: Newton from a start, the interior point, and polishing."""

import dataclasses
import enum
import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._arrays import Flag, Scalar, Vector, largest, select
from .._backend.lanes import when, when_lane
from .._cones.rows import Rows
from .._linalg.tolerances import epsilon, rounding
from .._newton.driver import RUNNING, AbstractStrategy, State, code
from .._newton.stall import Progress
from .._newton.status import Status, StepKind
from .admm import admm_start
from .certificates import certify, is_certificate
from .convexity import Convexity
from .equilibration import Scales
from .form import Form, Point
from .interior_point import initial_point, interior_point_step, path_weights
from .kkt import AbstractKKT
from .polish import nearest_complementary, polishing_step
from .residuals import Assessment, Balance, assess, typical_balance

_PROXIMAL = 0.01
"""The share of `tol` by which the proximal term moves the gradient at a typical x."""
_DECISIVE = 1e-7
"""The path aims below a looser tolerance: it tells an active row from a slack one only
to the square root of its residual, and polishing needs to know."""
_NEAR = 1e-4
"""From this residual Newton's method mostly converges on a curved cone, where the path
gains only a digit a step."""
_GAIN = 0.5
_CURVED_NEWTON_LANES = 8
"""On a curved cone, the problems of a batch leave the path a few at a time."""
_NEWTON_PATIENCE = 3
"""The Newton steps in a row that may fail to halve the error, while active sets settle."""
_PATH_PATIENCE = 10
"""The interior-point steps in a row that may fail to halve the gap or the error."""


class _Phase(enum.IntEnum):
    """In order. The odd ones take interior-point steps, and the even ones Newton steps."""

    approach = 1
    """The first part of the path, which gives a curved cone a start if it has none."""
    start = 2
    interior = 3
    polish = 4
    proximal = 5
    """The path again, with a tiny multiple of `norm(x)^2` added to the objective.

    Where the dual has no solution, x drifts off and the path tends to neither a solution
    nor a certificate. The term holds x, and changes the gradient by less than `tol`.
    """
    proximal_polish = 6
    done = 8


class _Iterate(NamedTuple):
    """The memory of `Phases`."""

    point: Point
    balance: Balance
    phase: Int[Array, ""]
    errors: Progress
    gaps: Progress
    least: Scalar
    """The least residual in this phase."""
    best: Scalar
    """The least residual of all."""
    fallback: tuple[Point, Balance] | None
    """Where the path resumes if Newton's method fails after the approach."""

    @property
    def on_path(self) -> Flag:
        return self.phase % 2 == 1

    def is_in(self, phase: _Phase) -> Flag:
        return self.phase == int(phase)


class Phases(AbstractStrategy):
    """Newton steps from a start; failing that, the central path and Newton steps again."""

    form: Form
    scales: Scales
    interior_kkt: AbstractKKT
    newton_kkt: AbstractKKT
    convexity: Convexity | None
    tol: float = eqx.field(static=True)
    warm: Flag
    """Whether the caller gave a start, and so wants few steps before extra digits."""
    origin: tuple[Point, Balance]
    """Where the path begins."""
    weights: Vector

    def __init__(
        self,
        form: Form,
        scales: Scales,
        kkts: Sequence[AbstractKKT],
        convexity: Convexity | None,
        tol: float,
        warm: Flag,
    ):
        self.form, self.scales, self.convexity = form, scales, convexity
        self.interior_kkt, self.newton_kkt = kkts
        self.tol, self.warm = tol, warm
        self.origin = initial_point(form, scales), typical_balance(form, scales)
        self.weights = path_weights(form, scales)[0]

    def init(self, start: tuple[Vector, Vector] | None) -> State:
        form, scales, convexity = self.form, self.scales, self.convexity
        roles = Rows(form.cone)
        point, started = self.origin[0], self.warm
        # A nonsymmetric projection costs about as much as a step along the path.
        if convexity is not None and not roles.nonsymmetric.any():
            started |= convexity.strict
            start = when(
                convexity.strict & ~self.warm,
                lambda start: admm_start(form, scales, self.newton_kkt, *start),
                start or (jnp.zeros_like(form.q), jnp.zeros_like(form.b)),
            )
        if start is not None:
            guess = nearest_complementary(form, self.origin[1], *start)
            started &= jnp.isfinite(jnp.sum(guess.entries**2))
            point = select(started, guess, point)
        residual, _, balance = assess(form, scales, point.normalised(), in_cones=True)

        status = jnp.where(residual <= self._exact, code(Status.solved), RUNNING)
        if convexity is not None:
            status = jnp.where(convexity.tolerated, status, code(Status.nonconvex))
        status = jnp.where(jnp.isnan(residual), code(Status.nonfinite), status)
        curved = roles.curved.any()
        path = _Phase.approach if curved else _Phase.interior
        phase = jnp.where(started, code(_Phase.start), code(path))
        phase = jnp.where(status == RUNNING, phase, code(_Phase.done))
        memory = _entering(
            phase, point, balance, residual, self.origin if curved else None
        )
        return State(point, residual, memory, status=status, provisional=True)

    def step(self, state: State) -> State:
        old: _Iterate = state.memory
        point, ok = self._take_step(old)
        assessment = assess(self.form, self.scales, point.normalised(), in_cones=True)
        new = self._record(old, point, assessment)
        residual, sound = assessment.residual, jnp.isfinite(assessment.residual)
        over = ~sound | jnp.where(
            old.on_path,
            self._path_ends(new, residual, ok),
            self._newton_ends(old, new, residual),
        )
        status = jnp.where(over, self._outcome(new, ok), RUNNING)
        status, proof = self._certify(old, new, residual, status)

        # A step that broke down is not taken.
        point, residual = select(
            sound, (point, residual), (state.point, state.residual)
        )
        new = select(over, self._next_phase(new, old, sound), new)
        phase = jnp.where(status == RUNNING, new.phase, code(_Phase.done))
        # An exactly complementary point beats the path's, even by a larger residual.
        final = sound & (residual <= jnp.minimum(self.tol, 10 * old.least))
        return State(
            select(is_certificate(status), proof, point),
            residual,
            new._replace(phase=phase),
            kind=jnp.where(old.on_path, code(StepKind.path), code(StepKind.newton)),
            status=status,
            provisional=~final | (status == RUNNING),
        )

    def _take_step(self, old: _Iterate) -> tuple[Point, Flag]:
        """The step of each lane's own kind, and whether its systems were solved."""
        form, scales, lanes = self.form, self.scales, self.newton_kkt.lanes
        ridge = _PROXIMAL * self.tol * scales.least_gradient / scales.least_x
        held = dataclasses.replace(
            form, ridge=jnp.where(old.is_in(_Phase.proximal), ridge, 0)
        )
        result = when_lane(
            old.on_path,
            lambda data, result: interior_point_step(*data, point=result[0]),
            (held, self.interior_kkt, old.balance, self.weights),
            (old.point, jnp.array(True)),
            lanes,
        )
        return when_lane(
            ~old.on_path & ~old.is_in(_Phase.done),
            lambda data, result: polishing_step(*data, point=result[0]),
            (form, self.newton_kkt, old.balance),
            result,
            _CURVED_NEWTON_LANES if Rows(form.cone).curved.any() else lanes,
        )

    def _record(self, old: _Iterate, point: Point, assessment: Assessment) -> _Iterate:
        """The iterate after a step."""
        residual, merit, balance = assessment
        errors, gaps = (
            old.errors.after(merit, _GAIN),
            old.gaps.after(self._gap(point), _GAIN),
        )
        least, best = jnp.fmin(old.least, residual), jnp.fmin(old.best, residual)
        return _Iterate(
            point, balance, old.phase, errors, gaps, least, best, old.fallback
        )

    def _gap(self, point: Point) -> Scalar:
        """`s'y + tau kappa` for the point normalised, down to the level of rounding."""
        (x, y, s), tau, kappa = point.parts()
        first = self.origin[0].parts()[0].y
        typical = jnp.append(self.scales.x, jnp.where(first == 0, jnp.inf, first))
        size = tau + largest(jnp.append(x, y) / typical)
        gap = (jnp.sum(s * y) + tau * kappa) / size**2
        return jnp.maximum(gap, epsilon(y.dtype) * self._lightest)

    def _path_ends(self, new: _Iterate, residual: Scalar, ok: Flag) -> Flag:
        """Whether interior-point steps have reached their aim, or stopped gaining."""
        tol = self.tol
        reached = residual <= min(tol, max(tol / 100, _DECISIVE))
        reached |= new.is_in(_Phase.approach) & (residual <= _NEAR)
        stalled = new.errors.stalled(_PATH_PATIENCE) & new.gaps.stalled(_PATH_PATIENCE)
        stalled |= (residual <= tol) & new.errors.stalled(1)
        return reached | stalled | (~ok & (residual <= tol**0.5))

    def _newton_ends(self, old: _Iterate, new: _Iterate, residual: Scalar) -> Flag:
        """Whether Newton steps have reached their aim, stopped gaining or gone astray."""
        tol, starting = self.tol, old.is_in(_Phase.start)
        # One more step doubles the digits, so they go on past the tolerance.
        reached = (residual <= self._exact) | (jnp.maximum(residual, old.least) <= tol)
        reached |= self.warm & starting & (residual <= tol / 100)
        stalled = new.errors.stalled(jnp.where(new.least <= tol, 1, _NEWTON_PATIENCE))
        if old.fallback is None:
            return reached | stalled
        # A degenerate solution throws the steps far off.
        astray = starting & (old.best <= _NEAR) & (residual > _NEAR**0.5)
        return reached | stalled | astray

    def _outcome(self, new: _Iterate, ok: Flag) -> Int[Array, ""]:
        """The status at the end of a phase, which is `RUNNING` if another follows."""
        near = new.is_in(_Phase.polish) & (new.best <= self.tol**0.5)
        failure = jnp.where(ok, code(Status.stalled), code(Status.linear_solve_failed))
        status = jnp.where(near | new.is_in(_Phase.proximal_polish), failure, RUNNING)
        return jnp.where(
            ~new.on_path & (new.best <= self.tol), code(Status.solved), status
        )

    def _next_phase(self, new: _Iterate, old: _Iterate, sound: Flag) -> _Iterate:
        """Newton steps begin at the path's last sound point, and the path anew."""
        end = select(sound, (new.point, new.balance), (old.point, old.balance))
        begin, fallback = self.origin, old.fallback
        if fallback is not None:
            begin = select(old.is_in(_Phase.start), fallback, begin)
            fallback = select(old.is_in(_Phase.approach), end, fallback)
        begin = select(old.on_path, end, begin)
        return _entering(old.phase + 1, *begin, new.best, fallback)

    def _certify(
        self, old: _Iterate, new: _Iterate, residual: Scalar, status: Int[Array, ""]
    ) -> tuple[Int[Array, ""], Point]:
        """The status and the certificate, if the step has found one.

        The path tends to a certificate while kappa / tau grows. A Newton system that
        has no solution has one for its step, which helps where rounding stops the path.
        """
        _, tau, kappa = new.point.parts()
        _, old_tau, old_kappa = old.point.parts()
        least = jnp.maximum(self._lightest, _GAIN * old_kappa / old_tau)
        diverging = old.on_path & (kappa > tau * least)
        # Only a step that gains nothing is worth the check; from a start, only one that
        # has gone far astray.
        polishing = (
            ~old.on_path & ~old.is_in(_Phase.done) & ~(residual < _GAIN * old.best)
        )
        polishing &= ~old.is_in(_Phase.start) | (residual > self.tol**-0.5)
        step = jax.tree.map(jnp.subtract, new.point, old.point)
        return when_lane(
            (diverging | polishing) & ~(new.best <= self.tol),
            functools.partial(_certified, tol=self.tol),
            (self.form, self.scales),
            (status, select(polishing, step, new.point)),
        )

    @property
    def _lightest(self) -> Scalar:
        """The least share of the objective that any variable has."""
        return jnp.min(self.scales.least_x * self.scales.least_gradient)

    @property
    def _exact(self) -> float:
        """The residual below which another step adds nothing of use."""
        return max(1e-4 * self.tol, min(self.tol, rounding(self.form.q.dtype)))


def _entering(
    phase: Int[Array, ""],
    point: Point,
    balance: Balance,
    best: Scalar,
    fallback: tuple[Point, Balance] | None,
) -> _Iterate:
    fresh = Progress.start(point.entries[0])
    return _Iterate(point, balance, phase, fresh, fresh, fresh.record, best, fallback)


def _certified(
    data: tuple[Form, Scales], claim: tuple[Int[Array, ""], Point], tol: float
) -> tuple[Int[Array, ""], Point]:
    (x, y, _), *_ = claim[1].parts()
    status, certificate = certify(*data, x, y, tol)
    return jnp.where(status == RUNNING, claim[0], status), Point(*certificate)

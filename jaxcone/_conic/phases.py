"""The order of the steps: Newton from a start, the interior point, and polishing."""

import enum
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._arrays import Flag, Scalar, Vector, largest, select
from .._backend.lanes import when, when_lane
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

_GAIN = 0.5
_NEWTON_PATIENCE = 3
"""The Newton steps in a row that may fail to halve the error, while active sets settle."""
_PATH_PATIENCE = 10
"""The interior-point steps in a row that may fail to halve the gap or the error."""


class _Phase(enum.IntEnum):
    start = 0
    interior = 1
    polish = 2
    done = 3


class _Iterate(NamedTuple):
    """The memory of `Phases`."""

    point: Point
    balance: Balance
    phase: Int[Array, ""]
    errors: Progress
    gaps: Progress
    least: Scalar
    """The least residual in this phase."""
    met: Flag
    """Whether any point has met the tolerance."""


class Phases(AbstractStrategy):
    """Newton steps from a start; failing that, the central path and Newton steps again."""

    form: Form
    scales: Scales
    interior_kkt: AbstractKKT
    newton_kkt: AbstractKKT
    convexity: Convexity | None
    tol: float = eqx.field(static=True)
    warm: bool = eqx.field(static=True)
    """Whether the caller gave a start, and so wants few steps before extra digits."""

    def init(self, start: tuple[Vector, Vector] | None) -> State:
        form, scales, convexity = self.form, self.scales, self.convexity
        point, started = initial_point(form, scales), jnp.array(start is not None)
        if start is None and convexity is not None:
            started = convexity.strict
            start = when(
                started,
                lambda blank: admm_start(form, scales, self.newton_kkt, *blank),
                (jnp.zeros_like(form.q), jnp.zeros_like(form.b)),
            )
        if start is not None:
            guess = nearest_complementary(form, typical_balance(form, scales), *start)
            started &= jnp.isfinite(jnp.sum(guess.entries))
            point = select(started, guess, point)
        residual, _, balance = assess(form, scales, point.normalised(), in_cones=True)

        status = jnp.where(residual <= self._exact, code(Status.solved), RUNNING)
        if convexity is not None:
            status = jnp.where(convexity.tolerated, status, code(Status.nonconvex))
        status = jnp.where(jnp.isnan(residual), code(Status.nonfinite), status)
        phase = jnp.where(started, code(_Phase.start), code(_Phase.interior))
        phase = jnp.where(status == RUNNING, phase, code(_Phase.done))
        memory = _entering(phase, point, balance, residual <= self.tol)
        return State(point, residual, memory, status=status, provisional=True)

    def step(self, state: State) -> State:
        old: _Iterate = state.memory
        interior = old.phase == int(_Phase.interior)
        newton = ~interior & (old.phase != int(_Phase.done))
        point, ok = self._take_step(old, interior, newton)
        assessment = assess(self.form, self.scales, point.normalised(), in_cones=True)
        new, over = self._progress(old, point, assessment, ok)

        last = over & newton & (new.met | (old.phase == int(_Phase.polish)))
        failure = jnp.where(ok, code(Status.stalled), code(Status.linear_solve_failed))
        status = jnp.where(
            last, jnp.where(new.met, code(Status.solved), failure), RUNNING
        )
        status, proof = self._certify(old, new, status)

        # A step that broke down is not taken.
        sound, residual = jnp.isfinite(assessment.residual), assessment.residual
        point, residual = select(
            sound, (point, residual), (state.point, state.residual)
        )
        new = select(over, self._next_phase(new, old, sound), new)
        new = new._replace(
            phase=jnp.where(status == RUNNING, new.phase, code(_Phase.done))
        )
        # An exactly complementary point beats the path's, even by a larger residual.
        final = last & sound & (residual <= jnp.minimum(self.tol, 10 * old.least))
        return State(
            select(is_certificate(status), proof, point),
            residual,
            new,
            kind=jnp.where(interior, code(StepKind.path), code(StepKind.newton)),
            status=status,
            provisional=~final,
        )

    def _take_step(
        self, old: _Iterate, interior: Flag, newton: Flag
    ) -> tuple[Point, Flag]:
        """The step of each lane's own kind, and whether its systems were solved."""
        form, result = self.form, (old.point, jnp.array(True))
        weights, _ = path_weights(form, self.scales)
        for needed, step, data in (
            (
                interior,
                interior_point_step,
                (form, self.interior_kkt, old.balance, weights),
            ),
            (newton, polishing_step, (form, self.newton_kkt, old.balance)),
        ):
            result = when_lane(
                needed,
                lambda data, result, step=step: step(*data, result[0]),
                data,
                result,
                self.newton_kkt.lanes,
            )
        return result

    def _progress(
        self, old: _Iterate, point: Point, assessment: Assessment, ok: Flag
    ) -> tuple[_Iterate, Flag]:
        """The iterate after a step, and whether its phase is over."""
        (residual, merit, balance), tol = assessment, self.tol
        interior = old.phase == int(_Phase.interior)
        errors = old.errors.after(merit, _GAIN)
        gaps, met = old.gaps.after(self._gap(point), _GAIN), old.met | (residual <= tol)
        on_path = errors.stalled(_PATH_PATIENCE) & gaps.stalled(_PATH_PATIENCE)
        on_path |= (residual <= tol) | (~ok & (residual <= tol**0.5))
        # One more Newton step doubles the digits, so they go on past the tolerance.
        target = jnp.where(
            self.warm & (old.phase == int(_Phase.start)),
            max(tol / 100, self._exact),
            self._exact,
        )
        exact = (residual <= target.astype(residual.dtype)) | (
            (residual <= tol) & (old.least <= tol)
        )
        by_newton = exact | errors.stalled(jnp.where(met, 1, _NEWTON_PATIENCE))
        over = jnp.where(interior, on_path, by_newton)
        least = jnp.fmin(old.least, residual)
        new = _Iterate(point, balance, old.phase, errors, gaps, least, met)
        return new, over | ~jnp.isfinite(residual)

    def _gap(self, point: Point) -> Scalar:
        """`s'y + tau kappa` for the point normalised, down to the level of rounding."""
        (x, y, s), tau, kappa = point.parts()
        initial = initial_point(self.form, self.scales).parts()[0]
        typical = jnp.append(
            self.scales.x, jnp.where(initial.y == 0, jnp.inf, initial.y)
        )
        size = tau + largest(jnp.append(x, y) / typical)
        gap = (jnp.sum(s * y) + tau * kappa) / size**2
        return jnp.maximum(gap, epsilon(y.dtype) * self._lightest)

    def _next_phase(self, new: _Iterate, old: _Iterate, sound: Flag) -> _Iterate:
        """The path begins afresh, and polishing at the path's last sound point."""
        form, scales = self.form, self.scales
        fresh = initial_point(form, scales), typical_balance(form, scales)
        end = select(sound, (new.point, new.balance), (old.point, old.balance))
        point, balance = select(old.phase == int(_Phase.start), fresh, end)
        return _entering(old.phase + 1, point, balance, new.met)

    def _certify(
        self, old: _Iterate, new: _Iterate, status: Int[Array, ""]
    ) -> tuple[Int[Array, ""], Point]:
        """The status and the certificate, if the step has found one.

        The path tends to a certificate while kappa / tau grows. Where rounding errors
        stop it short, the singular Newton systems that follow have one for their step.
        """
        _, tau, kappa = new.point.parts()
        diverging = (old.phase == int(_Phase.interior)) & (kappa > tau * self._lightest)
        polishing = old.phase == int(_Phase.polish)
        step = jax.tree.map(jnp.subtract, new.point, old.point)
        needed, point = (
            (diverging | polishing) & ~new.met,
            select(polishing, step, new.point),
        )
        return when_lane(
            needed,
            functools.partial(_certified, tol=self.tol),
            (self.form, self.scales),
            (status, point),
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
    phase: Int[Array, ""], point: Point, balance: Balance, met: Flag
) -> _Iterate:
    fresh = Progress.start(point.entries[0])
    return _Iterate(point, balance, phase, fresh, fresh, fresh.record, met)


def _certified(
    data: tuple[Form, Scales], claim: tuple[Int[Array, ""], Point], tol: float
) -> tuple[Int[Array, ""], Point]:
    (x, y, _), *_ = claim[1].parts()
    status, certificate = certify(*data, x, y, tol)
    return jnp.where(status == RUNNING, claim[0], status), Point(*certificate)

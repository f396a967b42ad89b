"""Pseudo-transient steps on the normal equation, with restarts and an error estimate.

An eigenpair is a rest point of the flow dx/dt = -F, F = M(lambda) x - y, on the unit
vectors of the cone. One implicit Euler step of length 1 / norm(F) is a Newton step with
norm(F) V added to the Jacobian: it follows the flow far from a root, and converges
quadratically near one.

Each step evaluates a point and also solves for the next, so the Newton correction of
lambda is known along with the residual. It estimates the error of the eigenvalue.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._arrays import Flag, Scalar, Vector, divide, select
from .._linalg.tolerances import epsilon, rounding
from .._newton.driver import RUNNING, AbstractStrategy, State, code
from .._newton.solution import Start
from .._newton.stall import Progress
from .._newton.status import Status, StepKind
from .pencils import AbstractPencil, NewtonStep, System
from .scaling import Products, length
from .starts import Draw, Seed, Starts

_NO_POINT = 2.0
"""The residual where the projection is zero. That of any other point is cut off at 1."""
_FAILED_SOLVES = 8
"""So many in a row end a run: by then the damping has grown 65,000 times."""
_LEAST_COSINE = 0.1
"""Below this cosine between x and B x, the Rayleigh quotient magnifies errors in x."""
_LARGEST_MULTIPLIER = 16
"""`y / penalty` stays within this multiple of x, or z would lose the digits of x."""
_JORDAN_ORDER = 8
"""At a Jordan block of order k the error is k corrections; this is the most allowed for."""


class Errors(NamedTuple):
    """How far a point is from an eigenpair."""

    residual: Scalar
    """The relative size of F in its worst block."""
    normwise: Scalar
    """The relative size of F as a whole."""
    correction: Scalar
    """The Newton correction of lambda, relative to its resolution."""


class Attempt(NamedTuple):
    """The next point of a run from one start, and what is known of the last."""

    z: Vector
    value: Scalar
    penalty: Scalar
    """The factor in y = penalty (x - z), which keeps x and y / penalty in balance."""
    damping: Scalar
    """The damping over `norm(F)`; after exploring, the pencil sets a floor."""
    progress: Progress
    """Of `norm(F)`. Its count of idle steps is negative while the attempt explores."""
    errors: Errors

    @classmethod
    def new(cls, draw: Draw, value: Scalar, penalty: Scalar) -> "Attempt":
        """An attempt that has not yet looked at its first point."""
        unknown = jnp.full_like(value, _NO_POINT)
        progress = Progress.start(value)._replace(idle=-draw.exploring)
        errors = Errors(unknown, unknown, jnp.zeros_like(value))
        return cls(draw.z, value, penalty, draw.damping, progress, errors)

    @property
    def exploring(self) -> Flag:
        return self.progress.idle < 0


class Lane(NamedTuple):
    """The memory of `Flow`."""

    attempt: Attempt
    seed: Seed
    failures: Int[Array, ""]
    """The number of linear solves in a row that have failed."""
    radius: Scalar
    """A bound on the error of the eigenvalue, once the run has settled."""


class Flow(AbstractStrategy):
    """Its point is (x, lambda) for the balanced pencil. `init` evaluates nothing."""

    pencil: AbstractPencil
    starts: Starts | None
    """None forbids restarts."""
    tol: float = eqx.field(static=True)

    @property
    def patience(self) -> int:
        """An attempt is given up after this many steps that fail to halve `norm(F)`.

        In more dimensions the steps pass through more faces before they find theirs.
        """
        return min(max(self.pencil.balanced.cone.dim, 16), 64)

    def init(self, start: tuple[Attempt | None, Seed]) -> State:
        attempt, seed = start
        balanced = self.pencil.balanced
        if attempt is None:
            # An attempt that is over makes the first step draw one.
            zero, z = jnp.zeros_like(balanced.unit), jnp.zeros_like(balanced.weights)
            attempt = Attempt.new(Draw(z, code(-self.patience), zero, zero), zero, zero)
        sound = balanced.finite & jnp.all(jnp.isfinite(attempt.z))
        residual = jnp.where(sound, attempt.errors.residual, jnp.nan)
        lane = Lane(attempt, seed, code(0), jnp.zeros_like(residual))
        return State((attempt.z, attempt.value), residual, lane, provisional=True)

    def step(self, state: State) -> State:
        lane: Lane = state.memory
        attempt, seed, restarted = self._restart_if_stalled(lane)
        system, residual = self._linearise(attempt)
        newton = self.pencil.solve(system)

        resolution = self._resolution(system)
        correction = jnp.abs(newton.dvalue) / resolution
        correction = jnp.where(newton.succeeded, correction, jnp.inf)
        errors = Errors(residual, system.error, correction)
        settled = self._has_settled(system, errors, attempt.errors)
        radius = resolution * self._error_bound(errors)

        attempt = self._advance(attempt, system, newton, errors)
        failures = jnp.where(newton.succeeded, 0, lane.failures + 1)
        failures = jnp.where(residual < _NO_POINT, failures, lane.failures)
        return State(
            (system.x, system.value),
            residual,
            Lane(attempt, seed, failures, radius),
            kind=jnp.where(
                restarted, code(StepKind.restart), code(StepKind.regularised)
            ),
            status=self._status(attempt, failures),
            provisional=~settled,
        )

    def attempt_from(self, draw: Draw) -> Attempt:
        """An attempt from a drawn point, whose side picks a quadratic problem's root."""
        weights = self.pencil.balanced.weights
        far = 0 if self.pencil.balanced.C is None else 1 / epsilon(weights.dtype)
        return Attempt.new(draw, far * draw.side, length(weights) / weights.size**0.5)

    def attempt_at(self, start: Start, least_penalty: Scalar | float = 0) -> Attempt:
        """A damped attempt from z = x - y, given in the caller's units."""
        balanced = self.pencil.balanced
        x, y = balanced.enter(start.x, start.x if start.y is None else start.y)
        products = self.pencil.products(x)
        if start.value is not None:
            value = start.value / balanced.unit
        else:
            # Of the two roots of a quadratic problem, take the one that fits x better.
            far = 1 / epsilon(x.dtype)
            roots = [products.rayleigh(x, jnp.asarray(s, x.dtype)) for s in (far, -far)]
            roots = [jnp.where(jnp.isfinite(root), root, 0) for root in roots]
            value = roots[0]
            if balanced.C is not None:
                misfits = [
                    balanced.residual(x, products.multiplier(r), r) for r in roots
                ]
                value = jnp.where(misfits[1] < misfits[0], roots[1], value)
        y = products.multiplier(value) if start.y is None else y
        penalty = jnp.maximum(self._gap(x, value), length(y) / _LARGEST_MULTIPLIER)
        penalty, zero = jnp.maximum(penalty, least_penalty), jnp.zeros_like(value)
        draw = Draw(x - divide(y, penalty), code(0), zero, zero)
        return Attempt.new(draw, value, penalty)

    def _restart_if_stalled(self, lane: Lane) -> tuple[Attempt, Seed, Flag]:
        stalled = lane.attempt.progress.stalled(self.patience)
        if self.starts is None:
            return lane.attempt, lane.seed, stalled
        seed = jnp.where(stalled, lane.seed + 1, lane.seed)
        fresh = self.attempt_from(self.starts.draw(seed))
        return select(stalled, fresh, lane.attempt), seed, stalled

    def _linearise(self, attempt: Attempt) -> tuple[System, Scalar]:
        """The Newton system at the attempt's point, and the residual there."""
        balanced = self.pencil.balanced
        x, jacobian = balanced.cone._linearise(attempt.z)
        # The projection is homogeneous, so scaling z leaves its Jacobian alone.
        shrink = 1 / length(x)
        x, y = shrink * x, attempt.penalty * shrink * (x - attempt.z)
        products = self.pencil.products(x)
        value = self._eigenvalue(x, products, attempt.value)
        F, terms = products.multiplier(value) - y, balanced.terms(x, value)
        floored = jnp.maximum(attempt.damping, self.pencil.least_damping)
        damping = length(F) * jnp.where(attempt.exploring, attempt.damping, floored)
        residual = jnp.max(balanced.block_norms(F) / terms.y)
        error = length(F) / terms.overall
        slope, gap = products.slope(value), self._gap(x, value)
        return (
            System(
                x, y, slope, F, jacobian, value, damping, attempt.penalty, error, gap
            ),
            jnp.where(jnp.isfinite(error), jnp.minimum(residual, 1), _NO_POINT),
        )

    def _eigenvalue(self, x: Vector, products: Products, newton: Scalar) -> Scalar:
        """The Rayleigh quotient, which steadies the steps; Newton's value if it is wild."""
        if self.pencil.balanced.B is None:
            return jnp.sum(x * products.Ax)
        value = products.rayleigh(x, newton)
        slope = products.slope(value)
        steady = jnp.abs(jnp.sum(x * slope)) > _LEAST_COSINE * length(slope)
        return jnp.where(steady, value, newton)

    def _gap(self, x: Vector, value: Scalar) -> Scalar:
        """The size of M(lambda) on the vectors near x that are normal to it."""
        balanced = self.pencil.balanced
        gap = length(balanced.weights * x)
        if balanced.C is None:
            return gap
        return gap + value**2 * length(balanced.C.column_sizes * x)

    def _advance(
        self, last: Attempt, system: System, newton: NewtonStep, errors: Errors
    ) -> Attempt:
        """The next point, with its penalty and damping."""
        # Exploring steps wander on purpose, so they set no record to beat.
        merit = jnp.where(last.exploring, jnp.inf, length(system.F))
        progress = last.progress.after(merit, 0.5)
        # After a failed solve the point stays, and more damping makes the system easier.
        dx, dy, dvalue = (jnp.where(newton.succeeded, d, 0) for d in newton[:3])
        x, y, value = system.x + dx, system.y + dy, system.value + dvalue
        relaxed = jnp.where(last.exploring, last.damping, last.damping / 2)
        raised = 4 * jnp.maximum(last.damping, self.pencil.least_damping)
        damping = jnp.where(newton.succeeded, relaxed, raised)

        penalty = jnp.maximum(
            self._gap(x, system.value), length(y) / _LARGEST_MULTIPLIER
        )
        # A larger penalty on leaving the cone breaks cycles among its faces.
        penalty *= (1 + jnp.maximum(progress.idle, 0)).astype(x.dtype) / length(x)
        idle = jnp.where(jnp.isfinite(penalty), progress.idle, self.patience)
        progress = progress._replace(idle=idle)
        return Attempt(x - y / penalty, value, penalty, damping, progress, errors)

    def _status(self, attempt: Attempt, failures: Int[Array, ""]) -> Int[Array, ""]:
        failed = failures >= _FAILED_SOLVES
        status = jnp.where(failed, code(Status.linear_solve_failed), RUNNING)
        if self.starts is not None:
            return status
        stalled = attempt.progress.stalled(self.patience)
        return jnp.where(stalled, code(Status.stalled), status)

    def _resolution(self, system: System) -> Scalar:
        """What the error of the eigenvalue is relative to.

        That is the smaller of its own size and the gaps around it, as far as rounding
        allows. The smallest gap anywhere stands in for the size of a zero eigenvalue.
        """
        noise = rounding(system.gap.dtype) / 2
        size, value = length(system.slope), jnp.abs(system.value)
        least = (
            jnp.min(self.pencil.balanced.weights) + noise / self.tol**0.5 * system.gap
        )
        unit = jnp.minimum(system.gap / size, jnp.maximum(value, least / size))
        return unit + noise / self.tol * value

    def _has_settled(self, system: System, now: Errors, last: Errors) -> Flag:
        """Whether both the residual and the error of the eigenvalue are small.

        Near a Jordan block of order k, a residual r hides an error r^(1/k), of which
        the correction shows a k-th part. So the correction must be small as well.
        """
        tol, loose, noise = self.tol, self.tol**0.5, 2 * rounding(system.F.dtype)
        sizes = self.pencil.balanced.A.row_sizes + jnp.min(self.pencil.balanced.weights)
        sizes += jnp.abs(system.value) * length(system.slope) + jnp.abs(system.y)
        exact = jnp.maximum(length(system.F / sizes), now.normwise) <= noise
        exact &= last.correction <= loose
        # Where eigenpairs are not isolated, rounding errors swamp the last correction.
        # The one before it, scaled by the fall of the residual, stands in.
        predicted = exact & (last.correction * now.normwise <= tol * last.normwise)
        # Half of the tolerance is left for the rounding errors of the final check.
        small = now.residual <= max(tol / 2, min(tol, noise))
        return small & ((now.correction <= tol) | predicted)

    def _error_bound(self, now: Errors) -> Scalar:
        """A bound on the error of a settled eigenvalue, relative to its resolution."""
        correction = jnp.where(jnp.isfinite(now.correction), now.correction, 0)
        return 2 * self.tol + _JORDAN_ORDER * jnp.minimum(correction, self.tol**0.5)

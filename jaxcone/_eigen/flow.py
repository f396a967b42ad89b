"""Pseudo-transient steps on the normal equation, with restarts and an error estimate.

An eigenpair is a rest point of the flow dx/dt = -(A x - lambda B x - y) on the unit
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

from .._arrays import Flag, Scalar, Vector, select
from .._newton.driver import RUNNING, AbstractStrategy, State, code
from .._newton.status import Status, StepKind
from .pencils import AbstractPencil, System
from .starts import Draw, Seed, Starts

_LOST = 1e3
"""The residual of a point whose projection is zero: above that of any other."""


class Attempt(NamedTuple):
    """The next point of a run from one start, and what is known of the last."""

    z: Vector
    value: Scalar
    stiffness: Scalar
    """The factor in y = stiffness (x - z), which keeps x and y / stiffness in balance."""
    push: Scalar
    """The damping over `norm(F)`; after exploring the pencil sets a floor."""
    stale: Int[Array, ""]
    """The steps since `norm(F)` last halved; negative while the attempt explores."""
    best: Scalar
    residual: Scalar
    correction: Scalar


class Lane(NamedTuple):
    """The memory of `Flow`."""

    attempt: Attempt
    seed: Seed
    failures: Int[Array, ""]
    """The number of linear solves in a row that have failed."""
    radius: Scalar
    """A bound on the error of the eigenvalue, once the run has settled."""


class Flow(AbstractStrategy):
    """Its point is (x, lambda) for the scaled pencil. `init` evaluates nothing."""

    pencil: AbstractPencil
    starts: Starts | None
    """None forbids restarts."""
    tol: float = eqx.field(static=True)

    def attempt(self, draw: Draw, value: Scalar, stiffness: Scalar) -> Attempt:
        """An attempt that has not yet looked at its first point."""
        lost = jnp.full_like(value, _LOST)
        return Attempt(
            draw.z,
            value,
            stiffness,
            draw.push,
            stale=-draw.exploring,
            best=lost,
            residual=lost,
            correction=jnp.zeros_like(value),
        )

    def init(self, start: tuple[Attempt | None, Seed]) -> State:
        attempt, seed = start
        sizes = self.pencil.sizes
        if attempt is None:
            # An attempt that is over makes the first step draw one.
            zero, z = jnp.zeros_like(sizes.a), jnp.zeros_like(sizes.weights)
            attempt = self.attempt(
                Draw(z, code(-self.pencil.patience), zero), zero, zero
            )
        sound = jnp.isfinite(sizes.a) & jnp.isfinite(sizes.b)
        sound &= jnp.all(jnp.isfinite(attempt.z))
        residual = jnp.where(sound, attempt.residual, jnp.nan)
        lane = Lane(attempt, seed, code(0), jnp.zeros_like(residual))
        return State((attempt.z, attempt.value), residual, lane, provisional=True)

    def step(self, state: State) -> State:
        last, seed, failures, _ = state.memory
        weights, restart = self.pencil.sizes.weights, last.stale >= self.pencil.patience
        if self.starts is not None:
            seed = jnp.where(restart, seed + 1, seed)
            typical = _length(weights) / weights.size**0.5
            fresh = self.attempt(
                self.starts.draw(seed), jnp.zeros_like(typical), typical
            )
            last = select(restart, fresh, last)

        system, length, exactness = self._evaluate(last)
        dx, dy, dvalue, succeeded = self.pencil.solve(system)
        alive = jnp.isfinite(system.error)
        residual = jnp.where(alive, system.error, _LOST)

        x, unit = system.x, self._unit(system)
        correction = jnp.where(succeeded, jnp.abs(dvalue) / unit, jnp.inf)
        settled, radius = self._judge(last, residual, exactness, correction)

        # Exploring steps wander on purpose, so they set no record to beat.
        record = (length < last.best / 2) & (last.stale >= 0)
        stale = jnp.where(record, 0, last.stale + 1)
        # After a failed solve the point stays, and more damping makes the system easier.
        dx, dy, dvalue = (jnp.where(succeeded, d, 0) for d in (dx, dy, dvalue))
        push = jnp.where(
            succeeded, last.push / 2, 4 * jnp.maximum(last.push, self.pencil.least_push)
        )
        x_next, y_next = x + dx, system.y + dy
        stiffness = jnp.maximum(_length(weights * x_next), _length(y_next) / 16)
        # A stiffer y penalises leaving the cone, which breaks cycles among its faces.
        stiffness *= (1 + jnp.maximum(stale, 0)) / _length(x_next)
        attempt = Attempt(
            x_next - y_next / stiffness,
            system.value + dvalue,
            stiffness,
            jnp.where(succeeded & (last.stale < 0), last.push, push),
            jnp.where(jnp.isfinite(stiffness), stale, self.pencil.patience),
            jnp.where(record, length, last.best),
            residual,
            correction,
        )

        failures = jnp.where(alive, jnp.where(succeeded, 0, failures + 1), failures)
        status = jnp.where(failures >= 8, code(Status.linear_solve_failed), RUNNING)
        if self.starts is None:
            status = jnp.where(
                attempt.stale >= self.pencil.patience, code(Status.stalled), status
            )
        return State(
            (x, system.value),
            residual,
            Lane(attempt, seed, failures, unit * radius),
            kind=jnp.where(restart, code(StepKind.restart), code(StepKind.regularised)),
            status=status,
            provisional=~settled,
        )

    def _unit(self, system: System) -> Scalar:
        """What the error of the eigenvalue is relative to.

        That is the smaller of its own size and the gaps around it, as far as rounding
        allows. The smallest gap anywhere stands in for the size of a zero eigenvalue.
        """
        noise = 4 * float(jnp.finfo(system.gap.dtype).eps)
        size, value = _length(system.Bx), jnp.abs(system.value)
        least = jnp.min(self.pencil.sizes.weights) + noise / self.tol**0.5 * system.gap
        unit = jnp.minimum(system.gap / size, jnp.maximum(value, least / size))
        return unit + noise / self.tol * value

    def _evaluate(self, attempt: Attempt) -> tuple[System, Scalar, Scalar]:
        """The system at the attempt's point, `norm(F)`, and F's size row by row."""
        sizes = self.pencil.sizes
        x, jacobian = self.pencil.cone._linearise(attempt.z)
        # The projection is homogeneous, so scaling z leaves its Jacobian alone.
        shrink = 1 / _length(x)
        y = attempt.stiffness * shrink * (x - attempt.z)
        x, z = shrink * x, shrink * attempt.z
        Ax, Bx = self.pencil.times(x)
        value = jnp.sum(x * Ax)
        if Bx is None:
            Bx, size = x, 1
        else:
            # The Rayleigh quotient steadies the steps, unless x is nearly normal to B x.
            form, size = jnp.sum(x * Bx), _length(Bx)
            value = jnp.where(10 * jnp.abs(form) > size, value / form, attempt.value)
        F = Ax - value * Bx - y
        length, shifted = _length(F), jnp.abs(value) * size
        damping = length * jnp.where(
            attempt.stale < 0,
            attempt.push,
            jnp.maximum(attempt.push, self.pencil.least_push),
        )
        error = length / sizes.terms(x, shifted)
        gap = _length(sizes.weights * x)
        system = System(
            z, x, y, Bx, F, jacobian, value, damping, attempt.stiffness, error, gap
        )
        return system, length, _length(F / (sizes.rows + shifted + jnp.abs(y)))

    def _judge(
        self, last: Attempt, residual: Scalar, exactness: Scalar, correction: Scalar
    ) -> tuple[Flag, Scalar]:
        """Whether the eigenvalue has settled, and a bound on its relative error.

        Near a Jordan block of order k, a residual r hides an error r^(1/k), of which
        the correction shows a k-th part. So the correction must be small as well.
        """
        tol, loose = self.tol, self.tol**0.5
        rounding = 16 * float(jnp.finfo(residual.dtype).eps)
        exact = jnp.maximum(exactness, residual) <= rounding
        exact &= last.correction <= loose
        # Where eigenpairs are not isolated, rounding errors swamp the last correction.
        # The one before it, scaled by the fall of the residual, stands in.
        predicted = exact & (last.correction * residual <= tol * last.residual)
        # At a defective eigenvalue, rounding errors end the progress early.
        exhausted = exact & (correction <= loose) & (2 * residual > last.residual)
        small = residual <= max(tol / 2, min(tol, rounding))
        settled = small & ((correction <= tol) | predicted | exhausted)
        doubt = jnp.maximum(
            jnp.where(jnp.isfinite(correction), correction, 0),
            jnp.where(last.residual <= tol, last.correction, 0),
        )
        return settled, 2 * tol + 8 * jnp.minimum(doubt, loose)


def _length(vector: Vector) -> Scalar:
    """The norm of a vector of moderate size. One that overflows ends its attempt."""
    return jnp.sqrt(jnp.sum(vector * vector))

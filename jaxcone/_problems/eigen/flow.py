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

from ..._arrays import Flag, Scalar, Vector, divide, select
from ..._newton.driver import RUNNING, AbstractStrategy, State, code
from ..._newton.status import Status, StepKind
from .pencils import AbstractPencil, System
from .starts import Draw, Seed, Starts, scramble

_PATIENCE = 12
"""An attempt is given up after this many steps that fail to halve its best residual."""
_LOST = 1e3
"""The residual of a point whose projection is zero: above that of any other."""


class Attempt(NamedTuple):
    """The next point of a run from one start, and what is known of the last."""

    z: Vector
    value: Scalar
    stiffness: Scalar
    """The factor in y = stiffness (x - z), which keeps x and y / stiffness in balance."""
    exploring: Int[Array, ""]
    push: Scalar
    stale: Int[Array, ""]
    best: Scalar
    residual: Scalar
    correction: Scalar
    kind: Int[Array, ""]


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
            draw.exploring,
            draw.push,
            stale=code(0),
            best=lost,
            residual=lost,
            correction=jnp.zeros_like(value),
            kind=code(StepKind.restart),
        )

    def random_attempt(self, seed: Seed) -> Attempt:
        """The attempt that belongs to a seed."""
        assert self.starts is not None
        draw = self.starts.draw(seed)
        stiffness = _length(self.pencil.sizes.weights) / draw.z.size**0.5
        return self.attempt(draw, jnp.zeros_like(stiffness), stiffness)

    def init(self, start: tuple[Attempt | None, Seed]) -> State:
        attempt, seed = start
        sound = jnp.isfinite(self.pencil.sizes.a * 0 + self.pencil.sizes.b)
        if attempt is None:
            attempt = self.random_attempt(seed)
        else:
            sound &= jnp.all(jnp.isfinite(attempt.z))
        residual = jnp.where(sound, attempt.residual, jnp.nan)
        lane = Lane(attempt, seed, code(0), jnp.zeros_like(residual))
        return State((attempt.z, attempt.value), residual, lane, provisional=True)

    def step(self, state: State) -> State:
        last, seed, failures, _ = state.memory
        system, y, terms = self._evaluate(last)
        dz, dvalue, succeeded = self.pencil.solve(system)
        alive = jnp.isfinite(system.error)
        residual = jnp.where(alive, system.error, _LOST)

        x, weights = system.x, self.pencil.sizes.weights
        eps = float(jnp.finfo(x.dtype).eps)
        unit = divide(_length(weights * x), _length(system.Bx))
        unit += 4 * eps / self.tol * jnp.abs(system.value)
        correction = jnp.where(succeeded, jnp.abs(dvalue) / unit, jnp.inf)
        settled, radius = self._judge(last, residual, terms, correction)

        dx = system.jacobian(dz)
        x_next, y_next = x + dx, y + last.stiffness * (dx - dz)
        stiffness = jnp.maximum(_length(weights * x_next), _length(y_next) / 16)
        stiffness /= _length(x_next)
        # Exploring steps wander on purpose, so they set no record to beat.
        progress = (residual < last.best / 2) | (last.exploring > 0)
        attempt = Attempt(
            x_next - y_next / stiffness,
            system.value + dvalue,
            stiffness,
            last.exploring - 1,
            last.push,
            jnp.where(progress, 0, last.stale + 1),
            jnp.where(progress & (last.exploring <= 0), residual, last.best),
            residual,
            correction,
            code(StepKind.regularised),
        )

        failures = jnp.where(alive, jnp.where(succeeded, 0, failures + 1), failures)
        over = ~jnp.isfinite(stiffness) | (attempt.stale >= _PATIENCE)
        status = jnp.where(failures >= 5, code(Status.linear_solve_failed), RUNNING)
        if self.starts is None:
            status = jnp.where(over, code(Status.stalled), status)
        else:
            seed = jnp.where(over, scramble(seed), seed)
            attempt = select(over, self.random_attempt(seed), attempt)
        return State(
            (x, system.value),
            residual,
            Lane(attempt, seed, failures, unit * radius),
            kind=last.kind,
            status=status,
            provisional=~settled,
        )

    def _evaluate(self, attempt: Attempt) -> tuple[System, Vector, Scalar]:
        """The system at the attempt's point, y, and `norm(F)` against its own terms."""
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
        length, terms = _length(F), sizes.terms(x, jnp.abs(value) * size)
        damping = jnp.where(attempt.exploring > 0, attempt.push, 1) * length
        error = length / jnp.maximum(terms, sizes.floor)
        system = System(z, x, Bx, F, jacobian, value, damping, attempt.stiffness, error)
        return system, y, length / terms

    def _judge(
        self, last: Attempt, residual: Scalar, exactness: Scalar, correction: Scalar
    ) -> tuple[Flag, Scalar]:
        """Whether the eigenvalue has settled, and a bound on its relative error.

        Near a Jordan block of order k, a residual r hides an error r^(1/k), of which
        the correction shows a k-th part. So the correction must be small as well.
        """
        tol, loose = self.tol, self.tol**0.5
        rounding = 16 * float(jnp.finfo(residual.dtype).eps)
        exact = (exactness <= rounding) & (last.correction <= loose)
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

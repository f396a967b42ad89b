"""The default strategy: when to take path steps, when Newton steps, and when to stop."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._arrays import Flag, Scalar, Vector, largest, select
from .._backend.lanes import when_lane
from .._newton.driver import RUNNING, AbstractStrategy, State, code
from .._newton.status import Status, StepKind
from .conditions import certificate_errors, optimality_error
from .convexity import convexity, splitting_guess
from .newton import newton_start, newton_step
from .path import centre, path_step
from .reduction import Reduction
from .scaled import Point, Scaled

_GUESS, _PATH, _FINISH, _DONE = range(4)
"""The phases, in order: Newton from a guess, the path, Newton from the path's end."""

_NEWTON_PATIENCE = 3
_PATH_PATIENCE = 5


class _Proof(NamedTuple):
    """A point that may be a certificate, and the status that it would prove."""

    point: Point
    error: Scalar
    status: Int[Array, ""]


class _Memory(NamedTuple):
    point: Point
    phase: Int[Array, ""]
    best: Point
    """The best point of this phase, and its residual."""
    least: Scalar
    distance: Scalar
    """The least distance from a solution of the embedding, which also has rays."""
    idle: Int[Array, ""]
    """The number of steps in this phase that brought no progress."""
    met: Flag
    """Whether any point has met the tolerance."""
    proof: _Proof
    """The best certificate so far."""
    reduced: Flag | None
    """Whether the steps use the reduction, if there is one."""


class PathThenNewton(AbstractStrategy):
    """Newton steps from a guess; failing that, the central path and Newton steps again."""

    data: Scaled
    reduction: Reduction | None
    """Where there is one it is tried first, and the whole program if that fails."""
    tol: float = eqx.field(static=True)
    warm: bool = eqx.field(static=True)
    """Whether the caller gave a start, and so wants few steps before extra digits."""

    def init(self, start: tuple[Vector, Vector] | None) -> State:
        data, units = self.data, self.data.units
        convex, hopeful = jnp.array(True), jnp.array(start is not None)
        if data.P is not None:
            convex, strictly = convexity(data)
            if start is None:
                start, hopeful = splitting_guess(data), strictly
        point = centre(data)
        if start is not None:
            guess = newton_start(data, *start)
            hopeful &= jnp.isfinite(jnp.sum(guess.entries))
            point = select(hopeful, guess, point)
        x, y, _ = triple = point.normalised()
        residual = optimality_error(units, triple, data.products(x, y))
        finite = ~jnp.isnan(residual)

        status = jnp.where(residual <= self._target, code(Status.solved), RUNNING)
        status = jnp.where(convex, status, code(Status.nonconvex))
        status = jnp.where(finite, status, code(Status.nonfinite))
        phase = jnp.where(hopeful, code(_GUESS), code(_PATH))
        unknown = jnp.full_like(residual, jnp.inf)
        memory = _Memory(
            point=point,
            phase=jnp.where(status == RUNNING, phase, _DONE),
            best=point,
            least=unknown,
            distance=unknown,
            idle=code(0),
            met=residual <= self.tol,
            proof=_Proof(point, unknown, code(Status.infeasible)),
            reduced=None if self.reduction is None else self.reduction.regular,
        )
        return State(point, residual, memory, status=status, provisional=True)

    @property
    def _target(self) -> float:
        """Newton steps go on past the tolerance, as one more doubles the digits."""
        return max(
            1e-4 * self.tol, min(self.tol, 8 * float(jnp.finfo(self.data.A.dtype).eps))
        )

    @property
    def _guess_target(self) -> float:
        return max(1e-2 * self.tol, self._target) if self.warm else self._target

    def _take(
        self,
        step: Callable[[Scaled, Point], Point],
        needed: Flag,
        reduced: Flag | None,
        point: Point,
    ) -> Point:
        if reduced is not None:
            point = when_lane(
                needed & reduced,
                lambda reduction, point: reduction.step(step, point),
                self.reduction,
                point,
            )
            needed &= ~reduced
        return when_lane(needed, step, self.data, point)

    def step(self, state: State) -> State:
        data, units, tol = self.data, self.data.units, self.tol
        old: _Memory = state.memory
        on_path = old.phase == _PATH
        by_newton = (old.phase == _GUESS) | (old.phase == _FINISH)
        point = self._take(path_step, on_path, old.reduced, old.point)
        point = self._take(newton_step, by_newton, old.reduced, point)

        x, y, _ = triple = point.normalised()
        products = data.products(x, y)
        residual = optimality_error(units, triple, products)
        infeasible, unbounded = certificate_errors(units, triple, products, tol)
        claim = jnp.where(
            infeasible <= jnp.maximum(unbounded, tol),
            code(Status.infeasible),
            code(Status.unbounded),
        )
        proof = _Proof(point, jnp.minimum(infeasible, unbounded), claim)
        proof = select(proof.error < old.proof.error, proof, old.proof)
        errors = data.relative(data.errors(*triple))
        *_, tau, kappa = point.parts()
        # Past the floor, the whole point only shrinks.
        floor = float(jnp.finfo(x.dtype).eps) ** 1.25
        distance = jnp.maximum(tau * jnp.maximum(largest(errors), kappa), floor)

        broken = ~jnp.isfinite(residual)
        closer = on_path & (distance < 0.9 * old.distance)
        progress = closer | (
            residual < jnp.where(on_path, 0.9 * old.least, 0.5 * old.least)
        )
        idle = jnp.where(progress, jnp.where(on_path, 0, old.idle), old.idle + 1)
        best, least = select(
            residual < old.least, (point, residual), (old.best, old.least)
        )
        met = old.met | (residual <= tol)

        # A Newton phase is complete once a step cannot add to the accuracy.
        targets = residual <= self._guess_target, residual <= self._target
        exact = jnp.where(old.phase == _GUESS, *targets) | (
            (residual <= tol) & (old.least <= tol)
        )
        patience = jnp.where(
            on_path, _PATH_PATIENCE, jnp.where(met, 1, _NEWTON_PATIENCE)
        )
        stuck = ~progress & (idle >= patience)
        over = broken | stuck | jnp.where(on_path, residual <= tol, exact)
        last = over & by_newton & (met | (old.phase == _FINISH))
        phase, reduced = old.phase + over, old.reduced
        if reduced is not None:
            again = last & ~met & reduced
            phase = jnp.where(again, _PATH, phase)
            last, reduced = last & ~again, reduced & ~again
        status = jnp.where(met, code(Status.solved), code(Status.stalled))
        status = jnp.where(last, status, RUNNING)
        # A program with a huge solution has rough certificates on the way there. So one
        # counts only if rounding errors have ended the path far from any solution.
        lost = over & on_path & (least > tol**0.5)
        rough = lost & (proof.error <= tol ** (2 / 3))
        proved = ~met & (rough | (proof.error <= tol))
        status = jnp.where(proved, proof.status, status)

        unknown = jnp.full_like(residual, jnp.inf)
        memory = _Memory(
            point=select(over, select(on_path, best, centre(data)), point),
            phase=jnp.where(status == RUNNING, phase, _DONE),
            best=best,
            least=jnp.where(over, unknown, least),
            distance=jnp.where(on_path, jnp.minimum(distance, old.distance), unknown),
            idle=jnp.where(over, 0, idle),
            met=met,
            proof=proof,
            reduced=reduced,
        )
        # A step that broke down is not taken.
        point, residual = select(
            broken, (state.point, state.residual), (point, residual)
        )
        point = select(proved, proof.point, point)
        kind = jnp.where(on_path, code(StepKind.path), code(StepKind.newton))
        # An exactly complementary point beats the path's, even by a larger residual.
        final = last & ~broken & (residual <= jnp.minimum(tol, 10 * old.least))
        return State(
            point, residual, memory, kind=kind, status=status, provisional=~final
        )

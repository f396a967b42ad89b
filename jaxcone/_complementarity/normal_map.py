"""The normal map `H(z) = F(p) + z - p` with `p = project(z)`, and its derivatives.

Its roots are the points z = x - y of the solutions. If the projection is smoothed by mu,
they are those of the central path: `x o y = mu e` on a cone, and on a box
`y = mu / (x - lower) - mu / (upper - x)`.
"""

import equinox as eqx
import jax
import jax.numpy as jnp

from .._arrays import Flag, LinearMap, Scalar, Vector, largest, stop_gradient
from .._linalg.dense import LU, AbstractInverse, Matrix
from .._linalg.krylov import KrylovInverse, krylov_solve, stabilised_solve
from .._linalg.tolerances import half_precision, rounding
from .._newton.driver import RUNNING, AbstractStrategy, Limits, State, code, iterate
from .._newton.implicit import AbstractEquation, sharpened
from .._newton.line_search import backtrack
from .._newton.solution import Answer
from .._newton.status import Status
from .residual import Function, off_poles
from .scales import Units, matrix_of
from .sets import AbstractSet

_FORCING = 0.01
"""The relative residual that a Krylov method aims for in a Newton system, ..."""
_USABLE = 0.05
"""... and the one above which its step counts as failed."""
_PROXIMAL_FORCING, _PROXIMAL_USABLE = 0.03, 0.3
"""The same for a proximal step, which is only an approximation of Newton's anyway."""
_KRYLOV_STEPS = 400
_CENTRING_STEPS = 100


def answer_at(function: Function, x: Vector) -> Answer:
    """The answer that x stands for."""
    y = function(x)
    return Answer(x, y, x, jnp.sum(x * y))


def newton_map(slope: LinearMap, V: LinearMap, shift: Scalar | float = 0) -> LinearMap:
    """`(J + shift I) V + I - V`, the Jacobian of the normal map."""

    def apply(h: Vector) -> Vector:
        moved = V(h)
        return slope(moved) + shift * moved + (h - moved)

    return apply


def newton_solve(
    apply: LinearMap, rhs: Vector, matrix_free: bool, proximal: Flag | None = None
) -> tuple[Vector, Flag]:
    """The solution of a Newton system, and whether it is good enough to step along."""
    if not matrix_free:
        step = LU(matrix_of(apply, rhs)).solve(rhs)
        return step, jnp.all(jnp.isfinite(step))

    def gmres() -> tuple[Vector, Flag]:
        step, error = krylov_solve(apply, rhs, _FORCING, max_products=_KRYLOV_STEPS)
        return step, error < _USABLE

    def bicgstab() -> tuple[Vector, Flag]:
        # It is cheaper, and safe with a proximal term, whose weight rises if it fails.
        step, error = stabilised_solve(
            apply, rhs, _PROXIMAL_FORCING, None, _KRYLOV_STEPS
        )
        return step, error < _PROXIMAL_USABLE

    return gmres() if proximal is None else jax.lax.cond(proximal, bicgstab, gmres)


class NormalMap(AbstractEquation):
    """`H(z) = 0` in the given units, which are held fixed."""

    function: Function
    within: AbstractSet
    units: Units
    smoothing: Scalar | None
    """mu in the caller's units, those of `<x, y>`."""
    matrix_free: bool = eqx.field(static=True)

    def _projection(self, root: Vector) -> Vector:
        if self.smoothing is None:
            return self.within.over(self.units.columns).project(root)
        # In units of `width`, every block is smoothed by 1.
        width = self._width()
        within = self.within.over(self.units.columns * width)
        return width * within.project(root / width, jnp.ones_like(self.smoothing))

    def _linearised_projection(self, root: Vector) -> tuple[Vector, LinearMap]:
        if self.smoothing is None:
            return self.within.over(self.units.columns).linearise(root)
        width = self._width()
        within = self.within.over(self.units.columns * width)
        p, V = within.linearise(root / width, jnp.ones_like(self.smoothing))
        return width * p, V

    def _width(self) -> Vector:
        """The root of mu in each block's units; a smaller one would not show."""
        assert self.smoothing is not None
        width = jnp.sqrt(self.smoothing * self.units.rows) / jnp.sqrt(
            self.units.columns
        )
        return jnp.maximum(width, rounding(width.dtype))

    def _point(self, p: Vector) -> Vector:
        return off_poles(self.function, self.within, self.units.columns * p)

    def residual(self, root: Vector) -> Vector:
        p = self._projection(root)
        return self.units.rows * self.function(self._point(p)) + (root - p)

    def answer(self, root: Vector) -> Answer:
        x, offset = self._point(self._projection(root)), self.within.offset
        y, x = self.function(x), x if offset is None else x + stop_gradient(offset)
        return Answer(x, y, x, jnp.sum(x * y))

    def jacobian(self, root: Vector) -> LinearMap:
        """The Jacobian of H."""
        p, V = self._linearised_projection(root)
        slope = jax.linearize(self.function, self._point(p))[1]
        return newton_map(self.units.apply(slope), V)

    def inverse(self, root: Vector) -> AbstractInverse:
        return (
            KrylovInverse(self.jacobian(root))
            if self.matrix_free
            else super().inverse(root)
        )

    def dense(self, root: Vector) -> Matrix:
        return matrix_of(self.jacobian(root), root)

    def root(self, x: Vector, y: Vector) -> Vector:
        """The root at a solution, or the smoothed one beside it: NaN if none is found."""
        root = x / self.units.columns - self.units.rows * y
        if self.smoothing is None:
            return sharpened(self, root) if self.within.curved else root
        limits = Limits(rounding(root.dtype), _CENTRING_STEPS)
        run = iterate(_Centring(stop_gradient(self)), root, limits)
        return jnp.where(run.residual <= half_precision(root.dtype), run.point, jnp.nan)


class _Centring(AbstractStrategy):
    """Damped Newton steps on a smoothed normal map, for as long as they gain."""

    equation: NormalMap

    def _state(self, root: Vector, H: Vector, status: Scalar | int = RUNNING) -> State:
        size = jnp.maximum(self.equation.within.by_block(jnp.abs(root)), 1)
        return State(root, largest(H / size), H, status=status)

    def init(self, start: Vector) -> State:
        return self._state(start, self.equation.residual(start))

    def step(self, state: State) -> State:
        equation, root, H = self.equation, state.point, state.memory
        step, _ = newton_solve(equation.jacobian(root), -H, equation.matrix_free)

        def evaluate(length: Scalar) -> tuple[Scalar, Vector]:
            H = equation.residual(root + length * step)
            return equation.within.rms(H), H

        # The search judges the step, so a failed solve ends the run here.
        merit = equation.within.rms(H)
        trial = backtrack(evaluate, merit, -merit)
        gained = trial.accepted & (trial.merit < merit)
        status = jnp.where(gained, RUNNING, code(Status.stalled))
        return self._state(root + trial.length * step, trial.result, status)

"""The equation that gives a conic program's derivatives, exact or smoothed."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._arrays import (
    Flag,
    Scalar,
    Vector,
    divide,
    largest,
    norm,
    power_of_two,
    stop_gradient,
)
from .._backend.lanes import when_lane
from .._cones.scaling import newton_scaling
from .._linalg.dense import AbstractInverse
from .._linalg.tolerances import epsilon, growth_limit, half_precision, rounding
from .._newton.driver import RUNNING, AbstractStrategy, Limits, State, code, iterate
from .._newton.implicit import AbstractEquation
from .._newton.line_search import backtrack
from .._newton.solution import Answer
from .._newton.status import Status
from .._problem.matrices import diagonal_of, times
from .form import Form, Triple
from .kkt import AbstractKKT, Factors
from .polish import full_step
from .residuals import Balance

_MEMORY = 6
"""A derivative needs all digits from one solve, so it refines for longer than a step."""
_ROUNDS = 6
"""Each shrinks the part of a right-hand side that no step can meet by eps / shift."""


class ProjectionEquation(AbstractEquation):
    """`P x + q + A'y = 0` and `A x + s = b` in (x, z), with y = project(z), s = y - z.

    The root is in the balanced units of the solution, which are held fixed.
    """

    form: Form
    bounds: Vector
    """The caller's b, which differs from the form's on the rows that are off."""
    offset: Scalar
    sign: int = eqx.field(static=True)
    balance: Balance
    kkt: AbstractKKT
    smoothing: Scalar | None

    def _point(self, root: Vector) -> Triple:
        x, z = jnp.split(root, [self.form.q.size])
        y = self.form.cone.dual._project(z, self.smoothing)
        return Triple(x, y, y - z)

    def residual(self, root: Vector) -> Vector:
        return self.balance.form(self.form).errors(*self._point(root))

    def answer(self, root: Vector) -> Answer:
        form, (x, y, s) = self.form, self.balance.unscale(self._point(root))
        y, Ax = jnp.where(form.off, 0, y), times(form.A, x)
        # The Lagrangian equals the objective at every root and is stationary there. So
        # its derivative is a subgradient also where x or y is not unique.
        value = jnp.sum(x * (form.times_P(x) / 2 + form.q)) + jnp.sum(
            y * (Ax + s - form.b)
        )
        s = jnp.where(form.off, self.bounds - Ax, s)
        return Answer(x, y, s, self.sign * value + self.offset)

    def inverse(self, root: Vector) -> AbstractInverse:
        z = root[self.form.q.size :]
        return _Inverse(self.balance.form(self.form), self.kkt, z, self.smoothing)

    def root(self, point: Triple) -> Vector:
        """That of a solution, or the smoothed one beside it; NaN if there is none."""
        x, y, s = self.balance.scale(point)
        root = jnp.append(x, y - s)
        if self.smoothing is None:
            return root
        limits = Limits(tol=epsilon(x.dtype) ** 0.75, max_steps=100)
        run = iterate(_Centring(stop_gradient(self)), root, limits)
        return jnp.where(run.residual <= half_precision(x.dtype), run.point, jnp.nan)


def equilibrated(balance: Balance, form: Form, active: Bool[Array, " m"]) -> Balance:
    """The balance, with each short column of the Newton matrix lengthened to 1.

    A variable that happens to lie near zero has a small balanced unit, though its
    derivative is not small. That alone would make the matrix look nearly singular.
    """
    scaled = balance.form(form)
    lengths = scaled.times_At(active.astype(form.q.dtype), absolute=True)
    if form.P is not None:
        lengths += scaled.by_column(jnp.sqrt(jnp.abs(diagonal_of(form.P))))
    gains = jnp.clip(divide(1, lengths), 1, growth_limit(lengths.dtype))
    gains = jnp.append(power_of_two(gains), jnp.ones_like(form.b))
    return Balance(gains * balance.factors, gains * balance.sizes)


class _Inverse(AbstractInverse):
    """The Jacobian in (dx, dz), through the symmetric system in (dx, dy).

    Its second row is `A dx + dy - dz = r2`, which gives dz. Each solve factorises, so
    that a batch never holds the factors of all its lanes at once.
    """

    form: Form
    kkt: AbstractKKT
    z: Vector
    smoothing: Scalar | None

    def _symmetric(self, r1: Vector, r2: Vector) -> tuple[Vector, Vector]:
        def solve(at: _Inverse, rhs: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            _, scaling = newton_scaling(at.form.cone, at.z, at.smoothing)
            factors = at.kkt.factor(at.form, scaling)
            step = _least_squares(factors, jnp.append(rhs[0], scaling.scale(rhs[1])))
            dx, u = jnp.split(step, [rhs[0].size])
            return dx, scaling.transposed(u)

        return when_lane(jnp.array(True), solve, self, (r1, r2), self.kkt.lanes)

    def solve(self, rhs: Vector) -> Vector:
        r1, r2 = jnp.split(rhs, [self.form.q.size])
        dx, dy = self._symmetric(r1, r2)
        return jnp.append(dx, self.form.times_A(dx) + dy - r2)

    def solve_transposed(self, rhs: Vector) -> Vector:
        c1, c2 = jnp.split(rhs, [self.form.q.size])
        u, w = self._symmetric(c1 + self.form.times_At(c2), c2)
        return jnp.append(u, w - c2)


def _least_squares(factors: Factors, rhs: Vector) -> Vector:
    """The solution of the KKT system, in least squares if it is singular; or else NaN.

    Refinement leaves the part of the right-hand side that lies in the null space, and
    that part, divided by the shift, pollutes the solution. So it is taken out and the
    solve begun again.
    """
    factors = dataclasses.replace(factors, memory=max(factors.memory, _MEMORY))
    eps, noise, size = epsilon(rhs.dtype), 2 * rounding(rhs.dtype), largest(rhs)

    def again(carry: tuple) -> tuple:
        met, _, _, count = carry
        step, residual, correction = factors.refined(met, noise * size, relative=eps)
        exact = largest(residual) <= 2 * noise * (size + largest(step))
        null = jnp.where(
            jnp.arange(rhs.size) < factors.form.q.size, correction, -correction
        )
        null = divide(null, norm(null))
        met = jnp.where(exact, met, met - jnp.sum(null * residual) * null)
        return met, step, exact, count + 1

    def unfinished(carry: tuple) -> Flag:
        return ~carry[2] & (carry[3] < _ROUNDS)

    start = rhs, jnp.zeros_like(rhs), jnp.array(False), 0
    met, step, *_ = jax.lax.while_loop(unfinished, again, start)
    return jnp.where(_is_least_squares(factors, rhs, rhs - met, step), step, jnp.nan)


def _is_least_squares(
    factors: Factors, rhs: Vector, dropped: Vector, step: Vector
) -> Flag:
    """Whether the step meets all but the dropped part, and K vanishes on that."""
    unmet, size = rhs - factors.times(step), largest(rhs)
    tolerance = half_precision(rhs.dtype)
    allowed = tolerance * size + max(tolerance, factors.shift) * largest(unmet)
    allowed += epsilon(rhs.dtype) * largest(step)  # The rounding of K step itself.
    vanishes = largest(factors.times(unmet)) <= 8 * allowed
    # A heavy weight leaves P eigenvalues below the shift. Curvature tells them from zeros
    # more sharply, as it is of second order in the errors of a null vector.
    dx = dropped[: factors.form.q.size]
    curvature = jnp.sum(dx * factors.form.times_P(dx))
    flat = curvature <= rounding(rhs.dtype) * jnp.sum(dropped**2)
    flat |= largest(dropped) <= 8 * tolerance * size
    # Beside a huge step, a residual at the level of rounding may still be most of `rhs`.
    resolved = largest(unmet - dropped) <= tolerance**0.5 * size
    return vanishes & flat & resolved


class _Centring(AbstractStrategy):
    """Damped Newton steps to the root of the smoothed equations."""

    equation: ProjectionEquation

    def _error(self, root: Vector) -> Scalar:
        """Relative to the terms at the solution, or to those that smoothing adds."""
        equation = self.equation
        assert equation.smoothing is not None
        sizes = equation.balance.sizes + jnp.sqrt(equation.smoothing)
        return norm(equation.residual(root) / sizes) / root.size**0.5

    def init(self, start: Vector) -> State:
        return State(start, self._error(start))

    def step(self, state: State) -> State:
        equation = self.equation
        form = equation.balance.form(equation.form)
        x, z = jnp.split(state.point, [form.q.size])
        y, scaling = newton_scaling(form.cone, z, equation.smoothing)
        factors = equation.kkt.factor(form, scaling)
        *target, ok = full_step(factors, x, y, form.errors(x, y, y - z))
        step = jnp.concatenate(target) - state.point

        def evaluate(length: Scalar) -> tuple[Scalar, Vector]:
            root = state.point + length * step
            return self._error(root), root

        trial = backtrack(evaluate, state.residual, -state.residual, tries=20)
        failure = jnp.where(ok, code(Status.stalled), code(Status.linear_solve_failed))
        status = jnp.where(trial.accepted, RUNNING, failure)
        return State(trial.result, trial.merit, status=status)

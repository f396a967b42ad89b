"""The equation that gives a conic program's derivatives, exact or smoothed."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Flag, Scalar, Vector, largest, norm, stop_gradient
from .._backend.lanes import when_lane
from .._backend.staging import staged
from .._cones.base import AbstractCone
from .._cones.rows import Rows
from .._cones.scaling import newton_scaling
from .._linalg.dense import AbstractInverse
from .._linalg.refinement import least_squares
from .._linalg.tolerances import epsilon, growth_limit, half_precision, rounding
from .._newton.driver import RUNNING, AbstractStrategy, Limits, State, code, iterate
from .._newton.implicit import AbstractEquation
from .._newton.line_search import backtrack
from .._newton.solution import Answer
from .._newton.status import Status
from .._problem.matrices import diagonal_of, times
from .equilibration import Scales
from .form import Form, Triple
from .kkt import AbstractKKT, with_kkt
from .residuals import Balance


class Factoring(eqx.Module):
    """What decides how a program's KKT systems are factored."""

    form: Form
    scales: Scales
    sparse: bool | None = eqx.field(static=True)


class ProjectionEquation(AbstractEquation):
    """`P x + q + A'y = 0`, `A x + s = b` and `y = project(y - s)` onto the dual cone.

    The root is (x, y, s) in the balanced units of the solution, which are held fixed.
    """

    form: Form
    bounds: Vector
    """The caller's b, which differs from the form's on the rows that are off."""
    offset: Scalar
    sign: int = eqx.field(static=True)
    balance: Balance
    factoring: Factoring
    smoothing: Scalar | None
    precision: np.dtype = eqx.field(static=True)
    """That of the data."""

    def residual(self, root: Vector) -> Vector:
        _, y, s = point = _parts(self.form, root)
        # Most derivatives never need this traced, as the solve below stands for it.
        gap = y - staged(_project, y, self.form.cone, y - s, self.smoothing, dtype=None)
        return jnp.concatenate([*self.balance.form(self.form).errors(point), gap])

    def answer(self, root: Vector) -> Answer:
        form, (x, y, s) = self.form, self.balance.unscale(_parts(self.form, root))
        y, Ax = form.by_row(y), times(form.A, x)
        # At every root the Lagrangian is the objective less the constant <s, y>, and is
        # stationary. So its derivative is a subgradient also where x or y is not unique.
        value = jnp.vdot(x, form.times_P(x) / 2 + form.q) + jnp.vdot(y, Ax - form.b)
        s = jnp.where(form.off, self.bounds - Ax, s)
        return Answer(x, y, s, self.sign * value + self.offset)

    def inverse(self, root: Vector) -> AbstractInverse:
        _, y, s = _parts(self.form, root)
        # Rounding makes redundant rows independent, by an eigenvalue of its square.
        return _Inverse(self, y - s, (4 * rounding(self.precision)) ** 2)


def _project(cone: AbstractCone, z: Vector, smoothing: Scalar | None) -> Vector:
    return cone.dual._project(z, smoothing)


def _parts(form: Form, root: Vector) -> Triple:
    return Triple(*jax.lax.split(root, [form.q.size, form.b.size, form.b.size]))


def equilibrated(balance: Balance, form: Form, active: Flag) -> Balance:
    """The balance, with each short column of the Newton matrix lengthened to 1.

    A variable that happens to lie near zero has a small balanced unit, though its
    derivative is not small. That alone would make the matrix look nearly singular.
    """
    columns, rows = balance
    lengths = form.times_At(jnp.where(active, rows, 0), absolute=True)
    if form.P is not None:
        lengths += jnp.sqrt(jnp.abs(diagonal_of(form.P)))
    longest = growth_limit(columns.dtype) * columns
    return Balance(
        jnp.where(lengths > 0, jnp.clip(1 / lengths, columns, longest), columns), rows
    )


class _Inverse(AbstractInverse):
    """The Jacobian, through the symmetric system in (dx, dy).

    Its last row is `(I - V) dy + V ds = r3`, so `dy - r3` and `ds - r3` solve the system
    without r3. Each solve factorises, so that a batch never holds all its factors at once.
    """

    equation: ProjectionEquation
    z: Vector
    null: float = eqx.field(static=True, default=0)

    @property
    def form(self) -> Form:
        return self.equation.balance.form(self.equation.form)

    def symmetric(self, *rhs: Vector) -> tuple[Vector, ...]:
        """The solution of the KKT system, in least squares if it is singular."""
        equation, at = self.equation, self.equation.factoring

        def solve(form: Form, kkt: AbstractKKT) -> tuple[Vector, ...]:
            data = equation.balance.form(form), kkt, self.z, equation.smoothing
            update = partial(_solve_symmetric, self.null)
            return when_lane(jnp.array(True), update, data, rhs, kkt.lanes)

        return with_kkt(solve, at.form, at.scales, at.sparse)

    def solve(self, rhs: Vector) -> Vector:
        r1, r2, r3 = _parts(self.form, rhs)
        dx, dy = self.symmetric(r1 - self.form.times_At(r3), r2 - r3)
        return jnp.concatenate([dx, dy + r3, r2 - self.form.times_A(dx)])

    def solve_transposed(self, rhs: Vector) -> Vector:
        c1, c2, c3 = _parts(self.form, rhs)
        u, w = self.symmetric(c1 - self.form.times_At(c3), c2)
        return jnp.concatenate([u, w + c3, c2 - self.form.times_A(u) - w])


def _solve_symmetric(null: float, data: tuple, rhs: tuple) -> tuple[Vector, ...]:
    (form, kkt, z, smoothing), (r1, r2) = data, rhs
    _, scaling = newton_scaling(form.cone, z, smoothing)
    factors = kkt.factor(form, scaling)
    # In these units, each block of W has a norm of at most 1.
    gains = jnp.append(jnp.ones_like(r1), jnp.maximum(scaling.gains(r2), 1))
    step = least_squares(
        lambda u: factors.times(u / gains) / gains,
        lambda r: factors.solve(r * gains) * gains,
        jnp.append(r1, scaling.scale(r2)) / gains,
        positive=r1.size,
        null=null,
    )
    dx, u = jnp.split(step / gains, [r1.size])
    return dx, scaling.transposed(u)


def rooted(
    equation: ProjectionEquation, point: Triple
) -> tuple[ProjectionEquation, Vector]:
    """The equation and its root: the solution, or the smoothed point beside it.

    Without a strictly feasible point there is no such root, and the smoothing is dropped.
    """
    x, y, s = equation.balance.scale(point)
    exact = jnp.concatenate([x, y, s])
    if equation.smoothing is None:
        return equation, exact
    centring = _Centring(stop_gradient(equation), jnp.append(x, y - s))
    run = iterate(centring, centring.first, Limits(epsilon(x.dtype) ** 0.75, 100))
    found = run.residual <= half_precision(x.dtype)
    smoothing = jnp.where(found, equation.smoothing, 0)
    root = jnp.where(found, jnp.concatenate(centring.point(run.point)), exact)
    return eqx.tree_at(lambda e: e.smoothing, equation, smoothing), root


class _Centring(AbstractStrategy):
    """Damped Newton steps in (x, z = y - s) to the root of the smoothed equations."""

    equation: ProjectionEquation
    first: Vector

    @property
    def form(self) -> Form:
        return self.equation.balance.form(self.equation.form)

    def point(self, root: Vector) -> Triple:
        x, z = jnp.split(root, [self.form.q.size])
        y = _project(self.form.cone, z, self.equation.smoothing)
        return Triple(x, y, y - z)

    def _error(self, root: Vector) -> Scalar:
        """Relative to the terms at the solution, or to those that smoothing adds."""
        form, smoothing = self.form, self.equation.smoothing
        assert smoothing is not None
        x, z = jnp.split(jnp.abs(self.first), [form.q.size])
        top = form.times_P(x, absolute=True) + form.times_At(z, absolute=True) + x
        bottom = Rows(form.cone).layout.spread(form.times_A(x, absolute=True) + z)
        sizes = jnp.append(top + jnp.abs(form.q), bottom + jnp.abs(form.b))
        sizes += jnp.sqrt(smoothing) + epsilon(x.dtype) * largest(sizes)
        return norm(jnp.append(*form.errors(self.point(root))) / sizes) / root.size**0.5

    def init(self, start: Vector) -> State:
        return State(start, self._error(start))

    def step(self, state: State) -> State:
        form, point = self.form, self.point(state.point)
        g, r = form.errors(point)
        dx, dy = _Inverse(self.equation, point.y - point.s).symmetric(-g, -r)
        step = jnp.append(dx, dy + r + form.times_A(dx))

        def evaluate(length: Scalar) -> tuple[Scalar, Vector]:
            root = state.point + length * step
            return self._error(root), root

        trial = backtrack(evaluate, state.residual, -state.residual, tries=20)
        status = jnp.where(trial.accepted, RUNNING, code(Status.stalled))
        return State(trial.result, trial.merit, status=status)

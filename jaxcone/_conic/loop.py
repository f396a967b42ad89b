"""One pass of the solver: interior-point steps, and then Newton steps that polish."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import Flag, Scalar, Vector, select
from .._backend.lanes import in_lanes
from .._cones.orthant import Orthant
from .._cones.rows import Rows
from .._cones.scaling import is_round
from .._linalg.tolerances import epsilon, rounding
from .._newton.driver import Limits, code
from .._newton.solution import History
from .._newton.status import StepKind
from .._problem.base import default_tolerance
from .certificates import certificate_errors
from .equilibration import Scales
from .form import Form, Point
from .interior_point import CentralPath, InteriorStep
from .kkt import AbstractKKT
from .polish import NewtonStep
from .residuals import Assessment, Balance, Terms, worst
from .step import Either, take

_GAIN = 0.5
"""A step gains if it leaves this share of the errors, of the gap or of a certificate's."""
_PATIENCE = 10
"""The interior-point steps in a row that may fail to gain."""
_SETTLING = 3
"""The same for Newton steps while the active set settles, and near the tolerance."""
_DECISIVE = 1e-7
"""Interior-point steps aim below a looser tolerance: they tell an active row from a slack
one only to the square root of the residual, and polishing needs to know."""
_HIDDEN = 1e-3
"""The share of X below which x counts as far below its scale."""
_PROXIMAL = 0.01
"""The share of `tol` by which the proximal term moves the gradient at a typical x."""


class Accuracy(NamedTuple):
    """The residuals at which the loop changes course.

    Wide arithmetic aims as high for rounded data as for exact ones, so that it finds the
    same active set. It settles for less where the rounding has left them inconsistent.
    """

    aim: float
    """Where interior-point steps end."""
    fine: float
    """From where a step that does not gain is the last."""
    exact: float
    """Where another Newton step adds nothing of use."""
    enough: float
    """Where no further pass follows."""

    @classmethod
    def of(cls, tol: float, arithmetic: np.dtype, precision: np.dtype) -> "Accuracy":
        """Those for a tolerance, on data that were rounded to `precision`."""
        fine = enough = tol
        if arithmetic != precision:
            fine = min(tol, default_tolerance(arithmetic))
            enough = min(tol, 4 * epsilon(precision))
        exact = max(1e-4 * fine, min(fine, rounding(arithmetic)))
        return cls(min(fine, max(fine / 100, _DECISIVE)), fine, exact, enough)


class Settings(NamedTuple):
    """What differs between the passes."""

    aim: Scalar
    """The residual from which Newton steps take over."""
    certificate_aim: Scalar
    """The same for the error of a certificate."""
    patience: Scalar
    """The Newton steps in a row that may fail to gain."""
    proximal: Scalar
    """1 or 0: whether interior-point steps add a tiny multiple of `norm(x)^2` to the
    objective."""
    objective: Scalar
    """The weight of the objective, 1 or 0."""


class Progress(NamedTuple):
    """What a pass hands to the next."""

    interior: Point
    """The last point inside the cones."""
    best: Point
    score: Scalar
    """What ranks it: its residual, times eps if it is polished and accurate enough."""
    residual: Scalar
    steps: Int[Array, ""]
    history: History | None


class _State(NamedTuple):
    progress: Progress
    point: Point
    balance: Balance
    ray: Point
    """The nearest to a certificate."""
    polishing: Flag
    diverged: Flag
    """Whether the last interior point was nearer to a certificate than to a solution."""
    running: Flag
    records: Float[Array, " 3"]
    """The norm of the errors, the gap and a certificate's error, at their last gains."""
    idle: Int[Array, ""]


class Loop(eqx.Module):
    """The data of the steps."""

    form: Form
    scales: Scales
    kkt: AbstractKKT
    path: CentralPath
    limits: Limits
    solves: int | None = eqx.field(static=True, default=None)
    """Those of each step, if the factorisation's usual number is too few."""

    @property
    def accuracy(self) -> Accuracy:
        """That for the tolerance."""
        return Accuracy.of(self.limits.tol, self.form.q.dtype, self.scales.precision)

    def balance_at(self, point: Point) -> Balance:
        """The units for a point."""
        return Terms.of(self.form, self.scales, point.normalised()).balance(self.form)

    def run(
        self, progress: Progress, point: Point, polishing: Flag, row: Vector
    ) -> tuple[Progress, Point]:
        """The steps from `point`, with a row of `Settings`; and the nearest certificate."""
        fresh = jnp.full(3, jnp.inf, point.entries.dtype)
        flags = polishing, jnp.array(False), jnp.array(True)
        state = _State(
            progress, point, self.balance_at(point), point, *flags, fresh, code(0)
        )
        # Forming both scalings on every step costs little only on these cones.
        groups = Rows(self.form.cone).groups
        cheap = all(isinstance(cone, Orthant) or is_round(cone) for cone, _ in groups)
        for kind in [None] if cheap else [False, True]:

            def going(state: _State, kind: bool | None = kind) -> Flag:
                own = (
                    state.running
                    if kind is not False
                    else state.running & ~state.polishing
                )
                return own & (state.progress.steps < self.limits.max_steps)

            def step(state: _State, kind: bool | None = kind) -> _State:
                settings = Settings(*jnp.unstack(row))
                return self._judge(
                    state, self._step(state, kind, settings), kind, settings
                )

            state = jax.lax.while_loop(going, step, in_lanes(state))
        return state.progress, state.ray

    def _step(self, state: _State, polishing: bool | None, settings: Settings) -> Point:
        """A step of one kind, or with None of each lane's own."""
        form, scales, balance = self.form, self.scales, state.balance
        if not polishing:
            size = (
                _PROXIMAL
                * self.limits.tol
                * jnp.where(state.polishing, 0, settings.proximal)
            )
            ridge = size * scales.least_gradient / scales.least_x
            form = form.regularised(settings.objective, ridge)
        (point, tau, kappa), steps = state.point.parts(), []
        form, point = balance.form(form), balance.scale(point)
        if polishing is not False:
            steps.append(NewtonStep(form, point, tau, homogeneous=state.diverged))
        if polishing is not True:
            steps.append(InteriorStep(form, self.path, point, tau, kappa))
        step = Either(state.polishing, *steps) if polishing is None else steps[0]
        # The shift hides equalities that are inconsistent within the tolerance, as those
        # of rounded data are. Conjugate residuals would undo it.
        plain = bool(scales.precision != tau.dtype) or settings.proximal > 0
        point, tau, kappa = take(step, form, self.kkt, plain, self.solves)
        return Point(*balance.unscale(point), tau, kappa)

    def _judge(
        self, state: _State, point: Point, kind: bool | None, settings: Settings
    ) -> _State:
        """The state after a step to this point. One that broke down is not taken."""
        form, scales, old, aims = self.form, self.scales, state.progress, self.accuracy
        polishing = state.polishing if kind is None else np.bool_(kind)
        triple = point.normalised()
        at = Assessment.of(form, scales, triple)
        residual, merit = jnp.max(at.errors), jnp.sqrt(jnp.vdot(at.errors, at.errors))
        sound = jnp.isfinite(merit)

        gap = jnp.inf if kind else jnp.where(polishing, jnp.inf, self._gap(point))
        of_y, of_x = certificate_errors(form, scales, triple, at)
        ray = jnp.where(polishing & ~state.diverged, jnp.inf, jnp.minimum(of_y, of_x))
        measures = jnp.stack([merit, gap, ray])
        gains = measures < _GAIN * state.records
        # Near the tolerance, a shrinking gap no longer counts as progress.
        error = jnp.minimum(residual, ray)
        near = error <= self.limits.tol
        gained = jnp.any(gains & ~(near & np.array([False, True, False])))
        idle = jnp.where(gained, 0, state.idle + 1)
        patience = jnp.where(near, _SETTLING, _PATIENCE).astype(merit.dtype)
        patience = jnp.where(polishing, settings.patience, patience)
        patience = jnp.where(error <= aims.fine, 1, patience)

        # Where all of x is far below its scale, the residual hides the errors in it.
        hidden = jnp.max(jnp.abs(triple.x) / scales.least_x) < _HIDDEN
        exact = jnp.where(hidden, error <= aims.exact**2, error <= aims.exact)
        reached = (residual <= settings.aim) | (ray <= settings.certificate_aim)
        reached = jnp.where(polishing, exact, reached)
        over = ~sound | reached | (idle.astype(merit.dtype) >= patience)
        diverged = jnp.where(polishing | ~sound, state.diverged, ray < residual)

        # An exactly complementary point beats an interior one, even by a larger residual.
        polished = polishing & (residual <= aims.enough)
        score = jnp.where(polished, residual * epsilon(merit.dtype), residual)
        verified = jnp.maximum(at.rounding, residual)
        score = jnp.where(at.rounding > self.limits.tol, verified, score)
        # Of two at the level of rounding, the later has the more accurate small entries.
        better = sound & (jnp.where(polished & hidden, score / 10, score) <= old.score)
        steps = old.steps + 1
        step = jnp.where(polishing, code(StepKind.newton), code(StepKind.path))
        progress = Progress(
            select(sound & ~polishing, point, old.interior),
            *select(
                better, (point, score, verified), (old.best, old.score, old.residual)
            ),
            steps,
            old.history and old.history._after(steps, worst(at.errors), step),
        )
        records = jnp.where(over, jnp.inf, jnp.where(gains, measures, state.records))
        nearest = select(gains[2], point, state.ray)
        if not kind:
            point = select(over & diverged, point.only(of_y <= of_x), point)
        at = point, at.terms.balance(form)
        point, balance = select(sound, at, (state.point, state.balance))
        return _State(
            progress,
            point,
            balance,
            nearest,
            polishing | over,
            diverged,
            ~(over & polishing),
            records,
            idle,
        )

    def _gap(self, point: Point) -> Scalar:
        """`s'y + tau kappa`, down to the level of rounding in the lightest variable."""
        (_, y, s), tau, kappa = point.parts()
        lightest = jnp.min(self.scales.least_x * self.scales.least_gradient)
        return jnp.maximum(jnp.vdot(s, y) + tau * kappa, epsilon(y.dtype) * lightest)

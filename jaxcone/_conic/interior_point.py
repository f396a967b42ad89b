"""A predictor-corrector step along the central path of the homogeneous embedding.

The embedding (Goulart and Chen, "Clarabel: an interior-point solver for conic programs
with quadratic objectives") asks for s in K, y in K* and tau, kappa >= 0 with

    rx = P x + A'y + q tau = 0,    ry = A x + s - b tau = 0,
    kappa + q'x + b'y + x'Px / tau = 0,    <s, y> = tau kappa = 0.

Write the step as t = dtau / tau times the current point, plus a remainder. To shrink the
residuals by the factor sigma, the remainder solves, with theta = 1 - sigma + t and in the
cone's scaled coordinates,

    P dx + A'dy = -theta rx,    A dx + ds = -theta ry,
    ds + dy = -(1 + 2 t) v + sigma mu centring - corrector,
    t (s'y + tau kappa) = rx'dx - ry'dy - <v, corrector> - the corrector of tau kappa.

Neither q nor b appears, so nothing large cancels near a solution or beside a huge bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._arrays import Flag, Scalar, Vector, largest
from .._cones.interior import Interior, centre
from .._cones.rows import Rows
from .._linalg.tolerances import epsilon
from .equilibration import Scales
from .form import Form, Point, Triple
from .kkt import FORCING, AbstractKKT
from .residuals import Balance, typical_slack

_RESOLVED = 0.8
"""As a power of eps: a relative error that no tolerance in use can notice."""
_SPREAD = 0.4
"""As a power of 1 / eps: how far a multiplier may exceed costs that it must resolve."""


def path_weights(form: Form, scales: Scales) -> tuple[Vector, Scalar]:
    """Each block's share of mu along the path, and the first mu.

    The shares are 1, except for blocks far lighter than the heaviest. On the central
    path itself, those would get multipliers that swamp their own costs.
    """
    own = scales.image * scales.multiplier
    own = jnp.where(form.off | ~(own > 0), jnp.inf, own)
    mu = jnp.max(scales.x * scales.gradient)
    return jnp.minimum(epsilon(own.dtype) ** -_SPREAD * own / mu, 1), mu


def initial_point(form: Form, scales: Scales) -> Point:
    """A point of the path whose slacks and multipliers are as large as the data suggest."""
    s, y = centre(form.cone, form.b.dtype)
    slack, (weights, mu) = typical_slack(form, scales), path_weights(form, scales)
    return Point(jnp.zeros_like(form.q), y * (weights * mu / slack), s * slack, 1, mu)


class _Direction(NamedTuple):
    """The remainder, with ds and dy in scaled coordinates, and the step along it."""

    dx: Vector
    dy: Vector
    ds: Vector
    theta: Scalar
    t: Scalar
    t_kappa: Scalar
    """dkappa / kappa."""
    longest: Scalar
    """The longest step that stays in the cones, up to 2."""


class _Target(NamedTuple):
    """The terms of the linearised equations that do not depend on the step."""

    sigma: Scalar
    rhs: Vector
    """`-(ds + dy) - 2 theta v`."""
    gap: Scalar
    """`theta (s'y + tau kappa) - rx'dx + ry'dy`."""
    pair: Scalar
    """`dtau / tau + dkappa / kappa`."""


class _Linearisation:
    """The embedding at one point, in balanced units, with its factored KKT system."""

    def __init__(
        self,
        form: Form,
        kkt: AbstractKKT,
        weights: Vector,
        sizes: Vector,
        point: Triple,
        tau: Scalar,
        kappa: Scalar,
    ):
        self.form, self.point, self.tau, self.kappa = form, point, tau, kappa
        x, y, s = point
        self.cone = cone = Interior(form.cone, s, y)
        self.factors = kkt.factor(form, cone.scaling)
        rx = form.times_P(x) + form.times_At(y) + form.q * tau
        self.ry = ry = form.times_A(x) + s - form.b * tau
        self.residual = jnp.append(rx, cone.scaling.scale(ry))
        self.gap = jnp.sum(cone.v**2) + tau * kappa
        self.weights, self.sizes = weights, sizes
        self.degree = jnp.sum(weights * jnp.multiply(*centre(form.cone, x.dtype))) + 1
        self.proportional = jnp.pad(2 * cone.v, (x.size, 0)) - self.residual
        """The part of the right-hand side that theta multiplies."""

    def predictor_and_corrector(self) -> tuple[_Direction, Flag]:
        """Mehrotra's direction, and whether its system was solved.

        Three solves are rounds of a loop, so that they are compiled once: for the part
        proportional to theta, for the predictor, and for the corrector.
        """
        v, n, zero = self.cone.v, self.point.x.size, jnp.zeros_like(self.tau)

        def one_round(carry: tuple) -> tuple:
            count, last, unit, ok = carry
            target = self._target(last, centred=count == 2)
            rhs = jnp.where(count == 0, self.proportional, jnp.pad(target.rhs, (n, 0)))
            step = self.factors.approximate(rhs)
            return count + 1, *jax.lax.cond(
                count == 0,
                lambda: (last, step, ok),
                lambda: self._direction(target, unit, step, refined=count == 2),
            )

        dx, dy = jnp.zeros_like(self.point.x), jnp.zeros_like(v)
        blank = _Direction(dx, dy, dy, zero, zero, zero, zero)
        start = 0, blank, jnp.zeros_like(self.residual), jnp.array(True)
        _, direction, _, ok = jax.lax.while_loop(lambda c: c[0] < 3, one_round, start)
        return direction, ok

    def _target(self, predictor: _Direction, centred: Flag) -> _Target:
        """Where to aim, given a predictor; one of zeros gives the predictor's own aim."""
        cone, v, t = self.cone, self.cone.v, predictor.t
        sigma = jnp.where(centred, (1 - jnp.minimum(predictor.longest, 1)) ** 3, 0)
        mu, pair = sigma * self.gap / self.degree, self.tau * self.kappa
        corrector = jax.lax.cond(
            centred,
            lambda: cone.corrector(predictor.ds + t * v, predictor.dy + t * v),
            lambda: jnp.zeros_like(v),
        )
        pair_corrector = pair * t * predictor.t_kappa
        return _Target(
            sigma,
            rhs=(2 * sigma - 1) * v + corrector - mu * self.weights * cone.centring,
            gap=(1 - sigma) * self.gap - jnp.sum(v * corrector) - pair_corrector,
            pair=(mu - pair_corrector) / pair - 1,
        )

    def _direction(
        self, target: _Target, unit: Vector, constant: Vector, refined: Flag
    ) -> tuple[_Direction, Vector, Flag]:
        """The remainder `theta * unit + constant`, by the equation for t."""
        v, n = self.cone.v, self.point.x.size
        signed = jnp.where(jnp.arange(unit.size) < n, self.residual, -self.residual)
        theta = (target.gap + jnp.sum(signed * constant)) / (
            self.gap - jnp.sum(signed * unit)
        )
        step = theta * unit + constant
        # The predictor only guides the corrector, so it does without refinement.
        step, ok = jax.lax.cond(
            refined,
            lambda: self.factors.solve(
                theta * self.proportional + jnp.pad(target.rhs, (n, 0)),
                self._accuracy(),
                guess=step,
            ),
            lambda: (step, jnp.array(True)),
        )
        dx, dy = jnp.split(step, [n])
        ds, t = -(target.rhs + 2 * theta * v) - dy, theta - (1 - target.sigma)
        rate = self.cone.approach(ds + t * v, dy + t * v)
        rate = jnp.maximum(jnp.maximum(rate, 0.5), jnp.maximum(-t, t - target.pair))
        direction = _Direction(dx, dy, ds, theta, t, target.pair - t, 1 / rate)
        return direction, unit, ok

    def _accuracy(self) -> Vector:
        """For each row, a share of the relative error in rx, or in ry, times its terms."""
        errors = self.factors.weighted(self.residual) / self.sizes
        least = self.tau * epsilon(errors.dtype) ** _RESOLVED
        return self.sizes * jnp.concatenate(
            [
                jnp.full_like(part, FORCING * largest(part) + least)
                for part in jnp.split(errors, [self.point.x.size])
            ]
        )

    def moved(
        self, direction: _Direction, length: Scalar
    ) -> tuple[Triple, Scalar, Scalar]:
        """The new point, tau and kappa."""
        dy = self.cone.scaling.transposed(direction.dy)
        # Unscaling loses eps / mu on a curved symmetric block, where W mixes its largest
        # and smallest weights. Elsewhere it keeps a tiny slack clear of the solve's errors.
        ds = self.cone.unscale(direction.ds)
        if (mixed := Rows(self.form.cone).jordan).any():
            linear = -direction.theta * self.ry - self.form.times_A(direction.dx)
            ds = jnp.where(mixed, linear, ds)
        keep = 1 + length * direction.t
        steps = zip(self.point, (direction.dx, dy, ds), strict=True)
        point = Triple(*(keep * a + length * da for a, da in steps))
        return point, keep * self.tau, (1 + length * direction.t_kappa) * self.kappa


def interior_point_step(
    form: Form, kkt: AbstractKKT, balance: Balance, weights: Vector, point: Point
) -> tuple[Point, Flag]:
    """One step from a point inside the cones, and whether its systems were solved."""
    triple, tau, kappa = point.parts()
    at = _Linearisation(
        balance.form(form),
        kkt,
        weights,
        balance.sizes,
        balance.scale(triple),
        tau,
        kappa,
    )
    direction, ok = at.predictor_and_corrector()
    # A short step means a poorly centred point, which should keep off the boundary.
    fraction = 0.9 + 0.09 * jnp.minimum(direction.longest, 1)
    length = jnp.minimum(fraction * direction.longest, 1)
    triple, tau, kappa = at.moved(direction, length)
    return Point(*balance.unscale(triple), tau, kappa), ok

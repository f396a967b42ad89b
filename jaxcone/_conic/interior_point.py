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

from .._arrays import LinearMap, Scalar, Vector
from .._cones.interior import Interior, centre
from .._linalg.tolerances import epsilon
from .equilibration import Scales
from .form import Form, Point, Triple
from .step import AbstractStep, Border, Direction, Errors, Moved

_SPREAD = 0.4
"""As a power of 1 / eps: how far a multiplier may exceed costs that it must resolve."""


class CentralPath(NamedTuple):
    """The points with `s o y = mu weights e`.

    The weights are 1, except for blocks far lighter than the heaviest. With equal
    weights, those would get multipliers that swamp their own costs.
    """

    weights: Vector
    degree: Scalar
    """`(s'y + tau kappa) / mu`."""
    origin: Point
    """The one whose slacks and multipliers are as large as the data suggest."""

    @classmethod
    def of(cls, form: Form, scales: Scales) -> "CentralPath":
        """The path for a program."""
        s, y = centre(form.cone, form.b.dtype)
        own = form.by_row((scales.slack - jnp.abs(form.b)) * scales.multiplier)
        mu = jnp.max(scales.x * scales.gradient)
        weights = jnp.minimum(epsilon(scales.precision) ** -_SPREAD * own / mu, 1)
        weights = jnp.where(own > 0, weights, 1)
        y, x = weights * y, jnp.zeros_like(form.q)
        origin = Point(x, y * mu / scales.slack, s * scales.slack, 1, mu)
        return cls(weights, jnp.vdot(s, y) + 1, origin)


class InteriorStep(AbstractStep):
    """Mehrotra's step from a point inside the cones."""

    def __init__(
        self, form: Form, path: CentralPath, point: Triple, tau: Scalar, kappa: Scalar
    ):
        self.path, self.point, self.tau, self.kappa = path, point, tau, kappa
        self.cone = Interior(form.cone, point.s, point.y)
        self.scaling = self.cone.scaling

    def system(self, errors: Errors, solve: LinearMap) -> tuple[Vector, Scalar, Border]:
        """That of the corrector. The predictor only guides it, and is not refined."""
        cone, v, (rx, _, ry), pair = (
            self.cone,
            self.cone.v,
            errors,
            self.tau * self.kappa,
        )
        gap = jnp.vdot(v, v) + pair
        column, row = jnp.append(-rx, 2 * v - ry), jnp.append(rx, -ry)
        both = jnp.stack([column, jnp.pad(-v, (rx.size, 0))])
        unit, constant = jnp.unstack(jax.vmap(solve)(both))
        theta = (gap + jnp.vdot(row, constant)) / (gap - jnp.vdot(row, unit))

        t, dy = theta - 1, (theta * unit + constant)[rx.size :]
        dy += t * v
        ds = cone.rows.on_equalities(0, -v - dy)
        self.sigma = (1 - 1 / jnp.maximum(self._rate(ds, dy, t, -1 - t), 1)) ** 3

        mu = self.sigma * gap / self.path.degree
        corrector, pair_corrector = cone.corrector(ds, dy), pair * t * (-1 - t)
        self.pair = (mu - pair_corrector) / pair - 1
        """`dtau / tau + dkappa / kappa`."""
        self.target = mu * self.path.weights * cone.centring - v - corrector
        """`ds + dy` for the whole step."""
        rhs = -self.target - 2 * (1 - self.sigma) * v
        last = (1 - self.sigma) * gap - jnp.vdot(v, corrector) - pair_corrector
        return jnp.pad(rhs, (rx.size, 0)), last, Border(column, row, gap, unit)

    def _rate(self, ds: Vector, dy: Vector, t: Scalar, t_kappa: Scalar) -> Scalar:
        """1 over the maximum step, for whole steps in s and y, and relative ones."""
        return jnp.maximum(self.cone.approach(ds, dy), -jnp.minimum(t, t_kappa))

    def moved(self, errors: Errors, direction: Direction) -> Moved:
        dx, u, dy, theta, Adx = direction
        cone, t = self.cone, theta - (1 - self.sigma)
        along, t_kappa = t * cone.v, self.pair - t
        whole = cone.rows.on_equalities(0, self.target - u - along)
        longest = 1 / jnp.maximum(self._rate(whole, u + along, t, t_kappa), 0.5)
        # A short step means a poorly centred point, which should keep off the boundary.
        length = jnp.minimum((0.9 + 0.09 * jnp.minimum(longest, 1)) * longest, 1)

        # Unscaling loses eps / mu on a curved symmetric block, where W mixes its largest
        # and smallest weights. Elsewhere it keeps a tiny slack clear of the solve's errors.
        ds = cone.unscale(whole - along)
        if cone.rows.jordan.any():
            ds = jnp.where(cone.rows.jordan, -theta * errors.ry - Adx, ds)
        keep, steps = 1 + length * t, zip(self.point, (dx, dy, ds), strict=True)
        point = Triple(*(keep * a + length * da for a, da in steps))
        kappa = (1 + length * t_kappa) * self.kappa
        return point, keep * self.tau, kappa

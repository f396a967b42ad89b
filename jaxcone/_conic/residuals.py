"""How far a point is from solving a conic program, variable by variable and block by block.

With the scales X and G, and `x^ = max(abs(x), X)`, the objective has the size
`f = abs(q)' x^ + abs(x'Px) + G'X`. Each equation has terms t at the point, and terms t0
that no cancellation can inflate:

    r = A x + s - b:     t = abs(b) + abs(A) x^,          t0 at the x that the data allow
    g = P x + q + A'y:   t = abs(q) + abs(P) x^ + abs(A)' abs(y) + G,    t0 at X and y = 0

Multipliers grow with the objective, so the last t0 is multiplied by the square root of
f over its size at X. An equation's scale, rho for r and gamma for g, is
`min(t, sqrt(t t0), eps^(-1/3) t0)` for the data's eps, with eps^(-1/4) for gamma. With
`omega = f + min(eps^(1/3) x^'t, eps^(-1/5) f)` and
`eta = max(abs(y), 1 / (abs(A) (1 / gamma) + t / omega))`, the residual is the largest of

    abs(r) / rho,    abs(g) / gamma,    abs(<s, y>) / (rho eta) on each block,
    (abs(s'y) + abs(y'r) + abs(x'g)) / omega,

and of the distances of s and y from their cones, over rho and eta; on exponential and
power cones, upper bounds in closed form stand for those. No entry of r or g
counts as less than one rounding of its terms.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from .._arrays import Scalar, Vector
from .._cones.rows import Rows
from .._linalg.tolerances import epsilon, growth_limit
from .equilibration import Scales
from .form import Form, Triple


class Balance(NamedTuple):
    """Units in which each variable is as large as its gradient, and s as large as y.

    They equilibrate the KKT matrix at one point, whatever the data's units and weights.
    """

    columns: Vector
    rows: Vector

    def form(self, form: Form) -> Form:
        """The program in these units."""
        return form.scaled(*self)

    def scale(self, point: Triple) -> Triple:
        """A point in these units."""
        return Triple(point.x / self.columns, point.y / self.rows, point.s * self.rows)

    def unscale(self, point: Triple) -> Triple:
        """A point in the caller's units."""
        return Triple(point.x * self.columns, point.y * self.rows, point.s / self.rows)


class Terms(NamedTuple):
    """The absolute terms of the equations at a point."""

    x: Vector
    """x^."""
    y: Vector
    """`abs(y)`, the largest of each block."""
    rows: Vector
    gradient: Vector

    @classmethod
    def of(cls, form: Form, scales: Scales, point: Triple) -> Self:
        """Those of a point, in the caller's units."""
        spread = Rows(form.cone).layout.spread
        x, y = jnp.maximum(jnp.abs(point.x), scales.least_x), spread(jnp.abs(point.y))
        curvature = form.times_P(x, absolute=True)
        rows = spread(jnp.abs(form.b) + form.times_A(x, absolute=True))
        gradient = scales.least_gradient + curvature + form.times_At(y, absolute=True)
        return cls(x, y, jnp.where(rows == 0, 1, rows), gradient + jnp.abs(form.q))

    def multiplier(self, form: Form, gradient: Vector, objective: Scalar) -> Vector:
        """eta: the size of y, or the least that equations of these sizes would notice."""
        noticed = form.times_A(1 / gradient, absolute=True) + self.rows / objective
        return jnp.maximum(self.y, 1 / Rows(form.cone).layout.spread(noticed))

    def balance(self, form: Form) -> Balance:
        """The units for this point."""
        eta = self.multiplier(form, self.gradient, jnp.vdot(self.x, self.gradient))
        return Balance(_root(self.x, self.gradient), _root(eta, self.rows))


class Assessment(NamedTuple):
    """What the optimality conditions say of a point."""

    errors: Vector
    """The relative errors above, without the distances from the cones."""
    rounding: Scalar
    """Those that rounding the point to the data's precision can cause."""
    rho: Vector
    eta: Vector
    terms: Terms
    Px: Vector
    Ax: Vector
    Aty: Vector

    @classmethod
    def of(cls, form: Form, scales: Scales, point: Triple) -> Self:
        """The assessment of a point, in the caller's units."""
        (x, y, s), roles, eps = point, Rows(form.cone), epsilon(scales.precision)
        t = Terms.of(form, scales, point)
        Px, Ax, Aty = form.times_P(x), form.times_A(x), form.times_At(y)
        r, g = s - (form.b - Ax), Px + form.q + Aty

        linear = jnp.vdot(t.x, jnp.abs(form.q)) + jnp.vdot(
            scales.least_x, scales.least_gradient
        )
        objective = linear + jnp.abs(jnp.vdot(x, Px))
        cancelled = eps ** (1 / 3) * jnp.vdot(t.x, t.gradient)
        omega = objective + jnp.minimum(cancelled, eps**-0.2 * objective)
        growth = jnp.sqrt(objective / jnp.vdot(scales.least_x, scales.least_terms))
        limit = eps ** (-1 / 3)
        # Without a strictly feasible point, y can drift until it excuses any gradient.
        t0 = jnp.maximum(growth, 1) * scales.least_terms
        gamma = _scale(t.gradient, t0, growth_limit(scales.precision))
        # A slack that is far from its bound hides nothing, however large.
        rho = _scale(t.rows, scales.most_slack, limit)
        rho = jnp.maximum(rho, jnp.where(roles.one_sided, s, 0))
        eta = t.multiplier(form, gamma, omega)

        gap = (
            jnp.abs(jnp.vdot(s, y)) + jnp.abs(jnp.vdot(y, r)) + jnp.abs(jnp.vdot(x, g))
        )
        products = roles.layout.spread(s / rho * (y / eta), jnp.sum)
        blocks = jnp.maximum(jnp.abs(r) / rho, jnp.abs(products))
        errors = jnp.append(blocks, jnp.maximum(jnp.abs(g) / gamma, gap / omega))
        # G is too cautious to judge by whether the data determine the multipliers.
        inflated = jnp.max(t.gradient / scales.gradient) / jnp.maximum(growth, 1)
        inflated = jnp.maximum(jnp.sqrt(inflated), inflated / limit)
        rounding = eps / 2 * jnp.maximum(jnp.max(t.rows / rho, initial=1), inflated)
        return cls(errors, rounding, rho, eta, t, Px, Ax, Aty)


def _scale(t: Vector, t0: Vector, limit: float) -> Vector:
    return jnp.minimum(t, t0 * jnp.minimum(jnp.sqrt(t / t0), limit))


def verify(form: Form, scales: Scales, point: Triple) -> tuple[Scalar, Balance]:
    """The residual of any point, and the balance there."""
    at = Assessment.of(form, scales, point)
    s, y = point.s / at.rho, point.y / at.eta
    inside, polar = Rows(form.cone).repaired(s, y)
    errors = jnp.concatenate([at.errors, at.rounding[None], s - inside, polar])
    return worst(jnp.abs(errors)), at.terms.balance(form)


def worst(errors: Vector) -> Scalar:
    """The largest, or NaN: on some back ends a reduction by `max` may drop one."""
    return jnp.where(jnp.isnan(jnp.sum(errors)), jnp.nan, jnp.max(errors))


def _root(numerator: Vector, denominator: Vector) -> Vector:
    """The square root of a quotient that may itself overflow."""
    return jnp.sqrt(numerator) * jax.lax.rsqrt(denominator)

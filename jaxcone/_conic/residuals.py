"""How far a point is from solving a conic program, variable by variable and block by block.

With X and G the cautious scales of the variables and the gradient, and Y
that of the multiplier, let
`x^ = max(abs(x), X)`. The terms of each block of rows, of each entry of the gradient and
of the objective, and the least multiplier that each block would notice, are

    rho = max over the block of abs(b) + abs(A) x^,
    gamma = abs(q) + abs(P) x^ + abs(A)' abs(y) + G,
    omega = abs(q)' x^ + x^' abs(P) x^ + G'X,
    eta = max(abs(y), 1 / max(abs(A) (1 / gamma), rho / omega, 1 / Y)), over the block.

For `r = A x + s - b` and `g = P x + q + A'y`, the residual is the largest of

    abs(r) / rho,    abs(g) / gamma,    abs(<s, y>) / (rho eta) on each block,
    (abs(s'y) + abs(y'r) + abs(x'g)) / omega,

and of the distances of s and y from their cones, over rho and eta. The first two are the
backward error of Oettli and Prager. No iterate raises a denominator to more than
`growth_limit` times what the data suggest, so a diverging one excuses nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._arrays import Scalar, Vector, power_of_two
from .._cones.rows import Rows
from .._linalg.tolerances import growth_limit
from .equilibration import Scales
from .form import Form, Triple


class Balance(NamedTuple):
    """Units in which each variable is as large as its gradient, and s as large as y.

    They equilibrate the KKT matrix at one point, whatever the data's units and weights.
    Both vectors list the variables and then the rows.
    """

    factors: Vector
    """`sqrt(x^ / gamma)` and `sqrt(eta / rho)`, as powers of two."""
    sizes: Vector
    """gamma and rho in these units."""

    @classmethod
    def between(cls, primal: Vector, dual: Vector) -> "Balance":
        """From the sizes of (x, y) and of the equations that pair with them."""
        factors = power_of_two(jnp.sqrt(primal) / jnp.sqrt(dual))
        return cls(factors, factors * dual)

    def form(self, form: Form) -> Form:
        """The program in these units."""
        return form.scaled(*jnp.split(self.factors, [form.q.size]))

    def scale(self, point: Triple) -> Triple:
        """A point in these units."""
        columns, rows = jnp.split(self.factors, [point.x.size])
        return Triple(point.x / columns, point.y / rows, point.s * rows)

    def unscale(self, point: Triple) -> Triple:
        """A point in the caller's units."""
        columns, rows = jnp.split(self.factors, [point.x.size])
        return Triple(point.x * columns, point.y * rows, point.s / rows)


class Assessment(NamedTuple):
    """What the optimality conditions say of a point."""

    residual: Scalar
    merit: Scalar
    """The Euclidean norm of the errors whose largest is the residual."""
    balance: Balance


def typical_slack(form: Form, scales: Scales) -> Vector:
    """rho at a point of the typical size."""
    return _slack(form, scales.image)


def _slack(form: Form, image: Vector) -> Vector:
    spread = Rows(form.cone).layout.spread
    return _positive(spread(jnp.abs(form.b)) + jnp.where(form.off, 0, image))


def typical_balance(form: Form, scales: Scales) -> Balance:
    """The balance that the data suggest, before there is a point."""
    rho, gamma = typical_slack(form, scales), scales.least_gradient + jnp.abs(form.q)
    eta = jnp.minimum(scales.multiplier, jnp.sum(scales.least_x * gamma) / rho)
    return Balance.between(jnp.append(scales.least_x, eta), jnp.append(gamma, rho))


def assess(form: Form, scales: Scales, point: Triple, in_cones: bool) -> Assessment:
    """The residual above. `in_cones` says that s and y are in theirs by construction."""
    x, y, s = point
    roles, limit = Rows(form.cone), growth_limit(x.dtype)
    spread = roles.layout.spread
    Px = form.times_P(x)
    r, g = s - (form.b - form.times_A(x)), Px + form.q + form.times_At(y)

    size = jnp.maximum(jnp.abs(x), scales.least_x)
    Px_size = form.times_P(size, absolute=True)
    rho = _positive(spread(jnp.abs(form.b) + form.times_A(size, absolute=True)))
    gamma = jnp.abs(form.q) + Px_size + form.times_At(jnp.abs(y), absolute=True)
    gamma += scales.least_gradient
    linear, quadratic, terms, typical, stationarity = _sums(
        size * jnp.abs(form.q) + scales.least_x * scales.least_gradient,
        x * Px,
        size * Px_size,
        scales.x * scales.gradient,
        x * g,
    )
    omega = linear + jnp.maximum(quadratic, jnp.minimum(terms, limit * typical))
    limited = jnp.minimum(gamma, limit * _typical_gradient(form, scales, size, rho))
    noticed = jnp.maximum(form.times_A(1 / limited, absolute=True), rho / omega)
    y_size, least = spread(jnp.abs(y)), 1 / spread(noticed)
    primal = jnp.append(size, jnp.maximum(y_size, least))
    balance = Balance.between(primal, jnp.append(gamma, rho))
    # Huge multipliers that cancel raise gamma, and must not excuse those of other rows.
    eta = jnp.maximum(y_size, jnp.minimum(least, scales.multiplier))

    # A slack that is far from its bound hides nothing, however large.
    rho = jnp.minimum(rho, limit * _slack(form, scales.most_image))
    rho, gamma = jnp.where(roles.one_sided, jnp.maximum(rho, s), rho), limited
    gap = jnp.sum(jnp.abs(_sums(s * y, y * r))) + jnp.abs(stationarity)
    errors = [
        r / rho,
        g / gamma,
        spread(s / rho * (y / eta), jnp.sum),
        gap[None] / omega,
    ]
    if not in_cones:
        # y is in the dual cone exactly if -y projects to 0.
        inside, polar = jax.vmap(form.cone._project)(jnp.stack([s / rho, -y / eta]))
        errors += [s / rho - inside, polar]
    errors = jnp.concatenate(errors)
    merit = jnp.sqrt(jnp.sum(errors * errors))
    # On some back ends a reduction by `max` may drop a NaN.
    residual = jnp.where(jnp.isnan(merit), jnp.nan, jnp.max(jnp.abs(errors)))
    return Assessment(residual, merit, balance)


def _typical_gradient(form: Form, scales: Scales, size: Vector, rho: Vector) -> Vector:
    """gamma on the data, with a curved block's multiplier as large as its own costs.

    The entries of such a block share one scale, so the data may suggest far too little.
    """
    roles = Rows(form.cone)
    if not roles.curved.any():
        return scales.most_gradient
    costs = form.times_A(size * (size * jnp.abs(form.q)), absolute=True) / rho
    multiplier = roles.layout.spread(costs) / typical_slack(form, scales)
    multiplier = jnp.where(roles.curved, multiplier, 0)
    return scales.most_gradient + form.times_At(multiplier, absolute=True)


def _positive(sizes: Vector) -> Vector:
    return jnp.where(sizes == 0, 1, sizes)


def _sums(*vectors: Vector) -> Vector:
    """One reduction of a stack compiles to one kernel, where several take one each."""
    return jnp.sum(jnp.stack(vectors), axis=1)

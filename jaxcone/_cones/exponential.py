"""The exponential cone and its dual.

The barrier is `f(x, y, z) = -log(gap) - log y - log z`, with `gap = y log(z / y) - x`.
With `b = mu / gap` and `rho = log(z / y)`, the dual part of a point v is

    -mu grad f = (-b,  b (rho - 1) + mu / y,  (y b + mu) / z).

Eliminating rho from the first two entries of `s + mu grad f = v` leaves an ellipse,

    y^2 + y b + b^2 - v_y y - v_x b = 2 mu.

The unknown is `log(y / b)`. It picks a point of the ellipse, which gives rho and z in
closed form, and the equation is `log(z / y) = rho`. For mu = 0 this is the equation of
Friberg, "Projection onto the exponential cone: a univariate root-finding problem", in a
variable in which nothing overflows and the smaller of y and b keeps its digits.
"""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from .._arrays import Flag, Scalar, Vector
from .barrier import Hessian, Logarithms
from .nonsymmetric import AbstractNonsymmetricCone, Candidate, factors, logistic

_FIXED_POINT = (-0.8278383990656786, 0.8051020015847954, 1.290927709856958)


class _AbstractExponential(AbstractNonsymmetricCone):
    def _fixed_point(self, dtype: DTypeLike) -> Vector:
        return jnp.array(_FIXED_POINT, dtype)

    def _margin(self, s: Vector) -> Scalar:
        return jnp.where(s[1] > 0, self._gap(s), -1)

    def _from_dual(self, y: Vector) -> Vector:
        u, v, w = jnp.unstack(y)
        return jnp.stack([u - v, -u, w])

    def _to_dual(self, s: Vector) -> Vector:
        x, y, z = jnp.unstack(s)
        return jnp.stack([-y, -y - x, z])

    def _gap(self, s: Vector) -> Scalar:
        x, y, z = jnp.unstack(s)
        return y * jnp.log(z / y) - x

    def _repairs(self, v: Vector) -> Array:
        # Onto the flat face, along x, and along z.
        x, y, z = jnp.unstack(v)
        face = jnp.minimum(x, 0), jnp.zeros_like(y), jnp.maximum(z, 0)
        y = jnp.where(y > 0, y, jnp.nan)
        lower = jnp.minimum(x, y * jnp.log(z / y)), y, z
        higher = x, y, jnp.maximum(z, y * jnp.exp(x / y))
        return jnp.stack([*face, *lower, *higher]).reshape(3, 3)

    def _logarithms(self, s: Vector, gap: Scalar) -> Logarithms:
        (_, y, z), zero = jnp.unstack(s), jnp.zeros_like(gap)
        normal = jnp.stack([zero - 1, jnp.log(z / y) - 1, y / z]) / gap
        constants = np.array([[0, 1, -1], [0, 1, 0], [0, 1, 1]], s.dtype)
        inverse = jnp.stack([zero, 1 / y, 1 / z])
        return Logarithms(
            normal[None], (y / gap)[None], inverse, *map(jnp.asarray, constants)
        )

    def _central_gap(self, s: Vector, y: Vector, mu: Scalar) -> Scalar:
        return -mu / y[0]

    def _hessian(self, s: Vector, gap: Scalar) -> Hessian:
        _, y, z = jnp.unstack(s)
        zero, half = jnp.zeros_like(y), 0.5**0.5
        normal = jnp.stack([zero - 1, jnp.log(z / y) - 1, y / z]) / gap
        radial = jnp.stack([zero, half / y, half / z])
        tangent = jnp.stack([zero, 1 / y, -1 / z]) * jnp.sqrt(y / gap + 0.5)
        point = jnp.array([1, 2**0.5, 0], s.dtype)
        return Hessian(jnp.stack([normal, radial, tangent], axis=1), point)

    def _conjugate(self, y: Vector) -> tuple[Vector, Scalar]:
        # q = gap / s[1] solves q + log(1 + q) = m. From a start within 9% of it, three
        # of Newton's steps reach rounding.
        b, w = -y[0], y[2]
        m = self._margin(self._from_dual(y)) / b
        q = m - jnp.log1p(m / 2)
        for _ in range(3):
            q -= (q + jnp.log1p(q) - m) * ((1 + q) / (2 + q))
        rho = jnp.log((1 + q) * b / w)
        return jnp.stack([(rho - q) / b, 1 / b, (1 + q) / w]) / q, 1 / b

    def _face(self, v: Vector, nudged: Vector) -> tuple[Flag, Vector]:
        slopes = jnp.array([True, False, nudged[2] > 0]).astype(v.dtype)
        return (nudged[0] < 0) & (nudged[1] < 0), slopes

    def _guess(self, v: Vector, mu: Scalar | None) -> Scalar:
        # The ellipse has y, b > 0 where v_y y + v_x b > 0; start well within that arc.
        others = jnp.abs(v[1::-1])
        sizes = others + jnp.where(v[:2] > 0, v[:2] + others, 0)
        b, y = jnp.unstack(sizes if mu is None else sizes + jnp.sqrt(mu))
        return jnp.log(y / b)

    def _candidate(self, unknown: Scalar, v: Vector, mu: Scalar | None) -> Candidate:
        # (y, b) = t (p, q) with p + q = 1, so d t^2 - m t = 2 mu.
        (p, q, larger), (vx, vy, vz) = logistic(unknown), jnp.unstack(v)
        d, m = 1 - p * q, vy * p + vx * q
        if mu is None:
            # Past the end of the arc, the least t gives the residual its right sign.
            terms = jnp.abs(vy) * p + jnp.abs(vx) * q
            dt = jnp.maximum(m, float(jnp.finfo(v.dtype).eps) * terms)
        else:
            dt = factors(m, 2 * mu * d)[0]
        t = dt / d
        y, b = t * p, t * q
        z, w, top = factors(vz, y * b + (0 if mu is None else mu))
        rho = (vx - vy * q) / dt
        if mu is None:
            # z / y is top / y or b / top, where y or b may have underflowed.
            ratio = jnp.log(top / (t * larger))
            ratio = jnp.where(vz > 0, ratio, -ratio)
            ratio -= jnp.where((vz > 0) == (unknown < 0), unknown, 0)
        else:
            rho += mu / y / b * (1 - 2 * q * q / d)
            ratio = jnp.log(z / y)
        # Of two formulas for an entry, take the one that does not cancel.
        gap, barrier = (0, 0) if mu is None else (mu / b, mu / y)
        x = jnp.where(unknown < 0, y * ratio - gap, vx - b)
        u = jnp.where(unknown < 0, y - vy, b * (ratio - 1) + barrier)
        return Candidate(ratio - rho, jnp.stack([x, y, z]), jnp.stack([-b, u, w]))

    def _odds(
        self, s: Vector, y: Vector, u: Vector, n: Vector
    ) -> tuple[Scalar, Scalar]:
        # 1 / gamma - 1 = (b / y) k^2, where k = |n_x| / u_z = n_z / u_y.
        steep = s[2] > s[1]
        return (
            s[1] * jnp.where(steep, u[2], u[1]) ** 2,
            jnp.abs(y[0]) * jnp.where(steep, n[0], n[2]) ** 2,
        )


class Exponential(_AbstractExponential):
    """The closure of the (x, y, z) with `y exp(x / y) <= z` and `y > 0`.

    The order is that of CVXPY and Clarabel. `(t, 1, z)` is in the cone if `exp(t) <= z`,
    and `(t, p, 1)` if t is at most the entropy `-p log p`.

    Example:
        >>> jc.Exponential().project(jnp.array([1.0, 2.0, 0.0])).round(4).tolist()
        [0.0, 1.0, 1.0]
    """

    @property
    def dual(self) -> "DualExponential":
        return DualExponential()


class DualExponential(_AbstractExponential):
    """The closure of the (u, v, w) with `-u exp(v / u - 1) <= w` and `u < 0`."""

    _is_dual: ClassVar[bool] = True

    def __repr__(self) -> str:
        return "Exponential().dual"

    @property
    def dual(self) -> Exponential:
        return Exponential()

"""The power cone and its dual.

With weights a = (alpha, 1 - alpha) and the mean `phi = x_1^a_1 x_2^a_2`, the barrier is

    f(x_1, x_2, z) = -log(phi^2 - z^2) - a_2 log x_1 - a_1 log x_2.

A point v splits its last entry as `|v_z| = r + d`, where r = |z| and d belongs to the
dual part. The unknown is `log(r / d)`. It gives x from

    x_i (x_i - v_i) = a_i r d + (1 + a_i) mu,

and the equation is `phi^2 = r^2 + 2 mu r / d`. For mu = 0 this is the equation of Hien,
"Differential properties of Euclidean projection onto power cone", in a variable in which
the smaller of r and d keeps its digits.
"""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from .._arrays import Flag, Scalar, Vector, as_real, is_traced
from .barrier import Hessian, Logarithms, share
from .nonsymmetric import (
    AbstractNonsymmetricCone,
    Candidate,
    Pair,
    factors,
    logistic,
    negligible,
)

_Two = Float[Array, "2"]


def _mean(weights: _Two, values: _Two) -> Scalar:
    return jnp.add(*jnp.unstack(weights * values))


def _append(head: _Two, last: ArrayLike) -> Vector:
    return jnp.concatenate([head, jnp.asarray(last, head.dtype)[None]])


class _AbstractPower(AbstractNonsymmetricCone):
    alpha: Scalar

    def __repr__(self) -> str:
        known = eqx.is_array(self.alpha) and not is_traced(self) and not self.alpha.ndim
        alpha = f"{float(self.alpha):.6g}" if known else "..."
        return f"Power({alpha})" + ".dual" * self._is_dual

    def _as(self, kind: type) -> "_AbstractPower":
        """The cone of that class with this leaf, which may be stacked over a group."""
        cone = object.__new__(kind)
        object.__setattr__(cone, "alpha", self.alpha)
        return cone

    def _weights(self, dtype: DTypeLike) -> _Two:
        """a."""
        return jnp.stack([self.alpha, 1 - self.alpha]).astype(dtype)

    def _zero(self, like: Array) -> Scalar:
        """0, or NaN if a traced exponent is out of range."""
        return (0 * jnp.log(self.alpha * (1 - self.alpha))).astype(like.dtype)

    def _fixed_point(self, dtype: DTypeLike) -> Vector:
        return _append(jnp.sqrt(1 + self._weights(dtype)), 0)

    def _margin(self, s: Vector) -> Scalar:
        """`log(phi / |z|)`."""
        x, z = jnp.split(s, [2])
        margin = _mean(self._weights(s.dtype), jnp.log(x / jnp.abs(z)))
        return jnp.where(jnp.minimum(*jnp.unstack(x)) > 0, margin, -1)

    def _from_dual(self, y: Vector) -> Vector:
        return y / _append(self._weights(y.dtype), 1)

    def _to_dual(self, s: Vector) -> Vector:
        return s * _append(self._weights(s.dtype), 1)

    def _repairs(self, v: Vector) -> Array:
        # Along z, and along each x_i.
        a, x, z = self._weights(v.dtype), jnp.maximum(v[:2], self._zero(v)), v[2]
        logs = a * jnp.log(x)
        phi = jnp.exp(jnp.add(*jnp.unstack(logs)))
        raised = jnp.maximum(x, jnp.exp((jnp.log(jnp.abs(z)) - logs[::-1]) / a))
        moved = _append(raised, jnp.clip(z, -phi, phi))
        return jnp.where(np.eye(3, dtype=bool)[::-1], moved[None], _append(x, z)[None])

    def _logarithms(self, s: Vector, gap: Scalar) -> Logarithms:
        # phi^2 - z^2 is the product of phi + abs(z) and phi - abs(z).
        a, inverse, phi, z = self._weights(s.dtype), 1 / s[:2], self._phi(s), s[2]
        far = 1 + jnp.abs(z) / phi
        ratios, slope = jnp.stack([1 / far, far / gap]), jnp.where(z < 0, -1, 1) / phi
        w, inverse = _append(a, 0), _append(inverse, 0)
        last = np.array([[0, 0, 1], [0, 0, -1]], s.dtype) * slope
        normals = ratios[:, None] * ((w * inverse)[None] + last)
        signs, m = jnp.array([1, -1, 0], s.dtype), _append(1 - a, 0)
        curvatures = jnp.multiply(*jnp.unstack(a)) * ratios
        return Logarithms(normals, curvatures, inverse, signs, w, m)

    def _phi(self, s: Vector) -> Scalar:
        return jnp.exp(_mean(self._weights(s.dtype), jnp.log(s[:2])))

    def _gap(self, s: Vector) -> Scalar:
        """`1 - z^2 / phi^2`, which has the sign of the margin even in rounding."""
        return -jnp.expm1(-2 * self._margin(s))

    def _central_gap(self, s: Vector, y: Vector, mu: Scalar) -> Scalar:
        return share(2 * mu, 2 * mu - s[2] * y[2])

    def _hessian(self, s: Vector, gap: Scalar) -> Hessian:
        # In g = grad log phi and k = (1 / x_1, -1 / x_2, 0) the factor is triangular.
        a, inverse, phi = self._weights(s.dtype), 1 / s[:2], self._phi(s)
        g, k = a * inverse, inverse * jnp.array([1, -1], s.dtype)
        (a1, a2), t = jnp.unstack(a), s[2] / phi
        skew = a2 - a1
        c = 2 / (1 + t * t)
        normal = _append(2 * t * g, -(1 + t * t) / phi) * (jnp.sqrt(c) / gap)
        radial = _append((1 + c) * g + skew * k, 0) * jax.lax.rsqrt(1 + c)
        curvature = a1 * a2 * (1 + 2 / gap) + skew * skew * c / (1 + c)
        tangent = _append(k, 0) * jnp.sqrt(curvature)
        point = _append(jnp.stack([t * jnp.sqrt(c), jnp.sqrt(1 + c)]), 0)
        return Hessian(jnp.stack([normal, radial, tangent], axis=1), point)

    def _conjugate(self, y: Vector) -> tuple[Vector, Scalar]:
        # With mu = 1, q = 1 / (r d) solves g(q) = m, the dual margin, for
        #     g(q) = sum_i a_i log(1 + q + q / a_i) - log(1 + 2 q) / 2.
        # exp(2 g) - 1 lies between 2 q and 4.5 q, so Newton's method on it is quick.
        a, eps = self._weights(y.dtype), float(jnp.finfo(y.dtype).eps)
        m = self._margin(self._from_dual(y))
        m = jnp.minimum(m, -math.log(eps) / 2 + 1)  # then r d < eps
        rates = 1 + 1 / a

        def step(_: int, q: Scalar) -> Scalar:
            g = _mean(a, jnp.log1p(rates * q)) - jnp.log1p(2 * q) / 2
            slope = _mean(a, rates / (1 + rates * q)) - 1 / (1 + 2 * q)
            return q + jnp.expm1(2 * (m - g)) / (2 * slope)

        q = jax.lax.fori_loop(0, 4, step, jnp.expm1(2 * m) / 4)
        x, gap = (a / q + 1 + a) / y[:2], 2 * q / (1 + 2 * q)
        phi = self._phi(x)
        return _append(x, -y[2] * phi * gap * phi / 2), gap

    def _face(self, v: Vector, nudged: Vector) -> tuple[Flag, Vector]:
        # As z leaves 0 with x_i > 0 > x_j, r / d tends to infinity if a_i > 1 / 2, to
        # zero if a_i < 1 / 2, and to x_i / (2 |x_j|) in between.
        a, positive = self._weights(v.dtype), (nudged[:2] > 0).astype(v.dtype)
        weight, sizes = _mean(a, positive), jnp.abs(nudged[:2])
        balanced = share(_mean(positive, sizes), _mean(2 - positive, sizes))
        slope = jnp.where(weight == 0.5, balanced, (weight > 0.5).astype(v.dtype))
        return v[2] == 0, _append(positive, slope)

    def _guess(self, v: Vector, mu: Scalar | None) -> Scalar:
        return self._zero(v)

    def _candidate(self, unknown: Scalar, v: Vector, mu: Scalar | None) -> Candidate:
        a, height = self._weights(v.dtype), jnp.abs(v[2])
        p, q, larger = logistic(unknown)
        r, d = height * p, height * q
        x, u, top = factors(v[:2], a * (r * d) + (0 if mu is None else (1 + a) * mu))
        if mu is None:
            # x_i / r is top_i / r or a_i d / top_i, where r or d may have underflowed.
            rising = v[:2] > 0
            ratios = jnp.log(top / (jnp.where(rising, 1, a) * height * larger))
            ratios = jnp.where(rising, ratios, -ratios)
            ratios -= jnp.where(rising == (unknown < 0), unknown, 0)
        else:
            ratios = jnp.log(x / jnp.sqrt(r * r + 2 * mu * p / q))
        return Candidate(_mean(a, ratios), _append(x, v[2] * p), _append(u, -v[2] * q))

    def _odds(
        self, s: Vector, y: Vector, u: Vector, n: Vector
    ) -> tuple[Scalar, Scalar]:
        # 1 / gamma - 1 = (a_i d n_j^2) / (a_j r u_i^2) for either order of i and j. With
        # x_i the larger, neither u_i nor n_j is small.
        a, (x1, x2, z), d = self._weights(s.dtype), jnp.unstack(s), y[2]
        along, against = (
            jnp.unstack(a[::-1] * u[:2] ** 2),
            jnp.unstack(a[::-1] * n[:2] ** 2),
        )
        return (
            jnp.abs(z) * jnp.where(x1 > x2, *along),
            jnp.abs(d) * jnp.where(x1 > x2, *against[::-1]),
        )

    def _drift(self, tangent: Any, s: Vector, y: Vector, mu: Scalar | None) -> Pair:
        # Hold x and d. Then log phi changes by log(x_1 / x_2), and the equations give
        # the changes of r and of y_i = (a_i (r d + mu) + mu) / x_i.
        a, change = self._weights(s.dtype), tangent.alpha.astype(s.dtype)
        if mu is None:
            # Nothing moves unless r and d are positive. The smaller x_i may have
            # underflowed, so phi = r stands in for it.
            moves = jnp.minimum(jnp.abs(s[2]), jnp.abs(y[2])) > negligible(s)
            s, change = jnp.where(moves, s, 1), jnp.where(moves, change, 0)
            first, blend = s[0] > s[1], 0
            rate = jnp.log(jnp.abs(s[2]) / jnp.where(first, s[0], s[1]))
            rate /= jnp.where(first, -a[1], a[0])
        else:
            rate, blend = jnp.log(s[0]) - jnp.log(s[1]), share(mu, mu - s[2] * y[2])
        signs = jnp.array([1, -1], s.dtype)
        ds = _append(jnp.zeros_like(a), s[2] * rate * (1 + blend))
        dy = _append(y[:2] * (signs + a * (1 - blend**2) * rate) / (a + blend), 0)
        return ds * change, dy * change


class Power(_AbstractPower):
    """The (x, y, z) with `x**alpha * y**(1 - alpha) >= abs(z)` and `x, y >= 0`.

    The exponent lies strictly between 0 and 1. It may be traced, batched with `vmap` and
    differentiated; a traced exponent outside the range gives NaN. A `Product` handles
    all its power cones in one pass, whatever their exponents.

    Example:
        >>> jc.Power(0.5).project(jnp.array([1.0, 1.0, 4.0])).round(4).tolist()
        [2.0, 2.0, 2.0]
    """

    def __init__(self, alpha: ArrayLike):
        # A number stays on the host, so that thousands of cones are quick to build.
        if (
            isinstance(alpha, float | np.floating)
            and np.dtype(type(alpha)).itemsize >= 4
        ):
            dtype = jax.dtypes.canonicalize_dtype(type(alpha))
            self.alpha = np.asarray(alpha, dtype)  # pyright: ignore[reportAttributeAccessIssue]
        else:
            self.alpha = as_real("alpha", alpha)
        if self.alpha.ndim:
            raise ValueError(
                f"`alpha` must be a scalar, got shape {self.alpha.shape}. For several "
                "exponents, use `jax.vmap` or a Product of cones."
            )
        if not is_traced(self.alpha) and not 0 < float(self.alpha) < 1:
            raise ValueError(f"`alpha` must be strictly between 0 and 1, got {alpha}.")

    @property
    def dual(self) -> "_AbstractPower":
        return self._as(DualPower)


class DualPower(_AbstractPower):
    """The (u, v, w) with `(u / alpha, v / (1 - alpha), w)` in the power cone."""

    _is_dual: ClassVar[bool] = True

    @property
    def dual(self) -> "_AbstractPower":
        return self._as(Power)

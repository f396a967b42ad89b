"""The circular cone, with its projection and all derivatives in closed form.

Write x = (t, r v) with v a unit vector, and c, s for the cosine and sine of the angle.
The edge e+ = (c, s v) and the inward normal e- = (s, -c v) are orthonormal, and

    x = a e+ + b e-,    project(x) = max(a, 0) e+ + max(b, 0) e-.

Smoothing by mu replaces max(a, 0) by (a + sqrt(a^2 + 4 c^2 mu)) / 2, and likewise b with
s for c. That is the proximal map of the barrier -mu (c^2 log a + s^2 log b), whose
weights make it twice differentiable across the axis. At pi / 4 it is the Lorentz cone's.
No formula divides by c or s, so the ray and the half-space need no special treatment.
"""

import copy
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from .._arrays import (
    LinearMap,
    Scalar,
    Vector,
    as_count,
    as_real,
    divide,
    is_traced,
    norm,
)
from .._newton.sealing import sealed
from .base import AbstractCone


class Circular(AbstractCone):
    """The vectors of length n with `norm(x[1:]) <= x[0] tan(angle)`.

    The angle runs from 0 (a ray) through pi / 4 (`Lorentz`) to pi / 2 (a half-space), and
    the dual cone has the complementary angle. It may be traced, batched with `vmap` and
    differentiated; a traced angle outside the range gives NaN.

    Example:
        >>> cone = jc.Circular(2, np.pi / 3)
        >>> cone.project(jnp.array([0.0, 4.0])).round(4).tolist()
        [1.7321, 3.0]
    """

    n: int = eqx.field(static=True)
    _angle: Scalar
    _complement: bool = eqx.field(static=True)
    """Whether the angle is pi / 2 - `_angle`. Subtracting would lose a tiny angle."""

    def __init__(self, n: int, angle: ArrayLike):
        self.n = as_count("n", n, least=1)
        self._angle, self._complement = as_real("angle", angle), False
        if self._angle.ndim:
            raise ValueError(
                f"`angle` must be a scalar, got shape {self._angle.shape}. For several "
                "angles, use `jax.vmap` or a Product of cones."
            )
        if not is_traced(angle) and not 0 <= np.asarray(angle) <= math.pi / 2:
            raise ValueError(f"`angle` must be in [0, pi / 2] radians, got {angle}.")

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self._angle) or self._angle.ndim:
            return f"Circular({self.n}, ...)"
        angle = float(self._angle)
        angle = math.pi / 2 - angle if self._complement else angle
        return f"Circular({self.n}, {angle:.6g})"

    @property
    def angle(self) -> Scalar:
        """The angle between the axis and the boundary, in radians."""
        return math.pi / 2 - self._angle if self._complement else self._angle

    @property
    def dim(self) -> int:
        return self.n

    @property
    def dual(self) -> "Circular":
        dual = copy.copy(self)
        object.__setattr__(dual, "_complement", not self._complement)
        return dual

    def _edge(self, dtype: DTypeLike) -> tuple[Scalar, Scalar]:
        """The cosine and sine of the angle, exactly 0 and 1 at both ends of its range."""
        right = math.pi / 2
        angle = self._angle.astype(dtype)
        angle += jax.lax.stop_gradient(
            jnp.where(self._angle == right, right - angle, 0)
        )
        angle += jnp.where(
            (angle >= 0) & (angle <= right), jnp.zeros_like(angle), np.nan
        )
        cosine, sine = jnp.sin(right - angle), jnp.sin(angle)
        return (sine, cosine) if self._complement else (cosine, sine)

    def _project(self, x: Vector, smoothing: Scalar | None = None) -> Vector:
        return _project(x, *self._edge(x.dtype), smoothing)

    def _inner(self, dtype: DTypeLike) -> Vector:
        return jnp.asarray(np.eye(1, self.n)[0], dtype)

    def _jacobian(self, x: Vector) -> LinearMap:
        return self._linearise(x)[1]

    def _linearise(
        self, x: Vector, smoothing: Scalar | None = None
    ) -> tuple[Vector, LinearMap]:
        plane = Plane(x, *self._edge(x.dtype), smoothing)
        return plane.projection, plane.jacobian()


class _Ramp(eqx.Module):
    """`max(t, 0)`, smoothed by `weight^2 mu`, with its mirror image and its slope."""

    positive: Scalar
    negative: Scalar
    slope: Scalar

    def __init__(self, t: Scalar, weight: Scalar, mu: Scalar | None, rising: Array):
        """`rising` says whether t counts as positive, and so settles a tie."""
        self.positive, self.negative = jnp.where(rising, t, 0), jnp.where(rising, 0, -t)
        self.slope = rising.astype(t.dtype)
        if mu is not None:
            sharp = (mu == 0) | (weight == 0)
            width = 2 * weight * jnp.sqrt(jnp.where(sharp, 1, mu))
            # The derivative of `hypot` tests t for equality with a copy of itself, which
            # fails where the compiler rounds the two differently.
            total = norm(jnp.stack([t, jnp.where(sharp, 1, width)]))
            gap = width * (width / (total + self.positive + self.negative)) / 2
            gap = jnp.where(sharp, 0, gap)
            self.positive, self.negative = self.positive + gap, self.negative + gap
            self.slope = jnp.where(sharp, self.slope, self.positive / total)


class Plane(eqx.Module):
    """The projection of x, worked out in the plane through x and the axis."""

    c: Scalar
    s: Scalar
    axis: Vector
    """(0, v), and zero where x lies on the axis."""
    a: Scalar
    b: Scalar
    edge: _Ramp
    normal: _Ramp
    across: Scalar
    """The factor by which the projection shrinks the tail."""
    projection: Vector

    def __init__(self, x: Vector, c: Scalar, s: Scalar, smoothing: Scalar | None):
        head, t = np.arange(x.size) == 0, x[0]
        tail = jnp.where(head, 0, x)
        radius = _length(tail)
        self.c, self.s, self.axis = c, s, _ratio(tail, radius)
        ct, st, cr, sr = c * t, s * t, c * radius, s * radius
        self.a, self.b, upper = ct + sr, st - cr, t >= 0
        # The signs of a and b come from comparing their terms. The compiler may fuse a
        # product into one copy of a sum and not into another, and so give it two signs.
        inside, flat, drop = (st >= cr) & upper & (s > 0), c == 0, -ct
        rising = jnp.where(upper | flat, sr >= drop, sr > drop)
        edge = self.edge = _Ramp(self.a, c, smoothing, rising)
        normal = self.normal = _Ramp(self.b, s, smoothing, inside)
        above = s * edge.positive + c * normal.positive
        below = s * edge.negative + c * normal.negative
        tie = (inside | flat | (above > 0)).astype(x.dtype)
        self.across = jnp.where(below == 0, tie, _ratio(above, above + below))
        top = c * edge.positive + s * normal.positive
        top = jnp.where(edge.negative + normal.negative == 0, t, top)
        self.projection = jnp.where(head, top, self.across * x) + 0 * c

    def jacobian(self) -> Partial:
        slopes = self.edge.slope, self.normal.slope, self.across
        return Partial(scale_plane, self.c, self.s, self.axis, *slopes)


def scale_plane(
    c: Scalar,
    s: Scalar,
    axis: Vector,
    edge: Scalar,
    normal: Scalar,
    across: Scalar,
    h: Vector,
) -> Vector:
    """Scale the parts of h along e+, along e- and across their plane."""
    along, head = jnp.sum(axis * h), h[0]
    # Written as departures from `across`, the identity and zero come out exactly.
    da = (edge - across) * (c * head + s * along)
    db = (normal - across) * (s * head - c * along)
    return across * h + _combine(axis, c * da + s * db, s * da - c * db)


def _combine(axis: Vector, head: Scalar, radial: Scalar) -> Vector:
    return jnp.where(np.arange(axis.size) == 0, head, radial * axis)


def _ratio(numerator: Array, denominator: Scalar) -> Array:
    """`divide`, whose derivative never squares a very large or very small number."""
    zero = denominator == 0
    size = jnp.where(zero, 1, jax.lax.stop_gradient(denominator))
    # The selections also keep XLA from merging the quotients into products.
    return jnp.where(zero, 0, numerator / size) / jnp.where(zero, 1, denominator / size)


@jax.custom_jvp
def _length(tail: Vector) -> Scalar:
    return norm(tail)


@_length.defjvp
def _length_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    radius = sealed(_length, primals[0])
    return radius, jnp.sum(_ratio(primals[0], radius) * tangents[0])


@jax.custom_jvp
def _project(x: Vector, c: Scalar, s: Scalar, smoothing: Scalar | None) -> Vector:
    return Plane(x, c, s, smoothing).projection


@_project.defjvp
def _project_jvp(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    _, c, s, mu = primals
    dx, dc, ds, dmu = tangents
    plane = Plane(*primals)
    edge, normal = plane.edge, plane.normal
    # Turning by d changes a by -b d, b by a d, e+ by -e- d and e- by e+ d.
    turn = c * ds - s * dc
    da = (normal.positive - edge.slope * plane.b) * turn
    db = (normal.slope * plane.a - edge.positive) * turn
    if mu is not None:
        shift = 2 * c * s * mu * turn
        da += divide(1, edge.positive + edge.negative) * (c * c * dmu - shift)
        db += divide(1, normal.positive + normal.negative) * (s * s * dmu + shift)
    moved = _combine(plane.axis, c * da + s * db, s * da - c * db)
    return sealed(_project, *primals), plane.jacobian()(dx) + moved

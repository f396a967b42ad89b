"""What the exponential and power cones share with each other and with their duals.

A family describes a cone K in three dimensions and its barrier f. The dual cone K* has
the conjugate barrier f*. Every v splits as

    v = s - y,    s in K,    y in K*,    y = -mu grad f(s),

where mu = 0 stands for `<s, y> = 0`. So s is the projection of v onto K, smoothed by mu,
and y is that of -v onto K*. The family reduces this to one equation in one unknown.

The Jacobian of s is `inv(I + mu hess f(s))`. For mu = 0 it is diagonal where s or y is
zero or lies on a flat part of the boundary. On the curved part it is

    V = u u' + gamma w w',    u = s / |s|,    n = y / |y|,    w = u x n,

with gamma in [0, 1] set by the curvature. V is written in s and y, whose derivatives are
V and V - I, so JAX can differentiate it to any order.
"""

import abc
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._arrays import Flag, LinearMap, Scalar, Vector, power_of_two, select
from .._linalg.tolerances import epsilon
from .._newton.sealing import sealed
from . import barrier
from .barrier import Hessian, Logarithms, Matrix3, cross, dot, outer, share
from .base import AbstractCone
from .roots import find_root

Pair = tuple[Vector, Vector]

_TOUCHING = 4
"""In eps, entry by entry: how far outside a cone a point still counts as inside."""


class Candidate(NamedTuple):
    """Parts with `s - y = v` that meet every condition but one."""

    residual: Scalar
    """That condition, as a logarithm: positive before the root, and negative after."""
    s: Vector
    y: Vector


class Conjugate(NamedTuple):
    """For a y in the dual cone: y or its shadow, whichever is in K, and f there."""

    point: Vector
    barrier: Logarithms
    hessian: Hessian
    inverse: Hessian


class AbstractNonsymmetricCone(AbstractCone):
    """The cone K of a family, or its dual."""

    _is_dual: ClassVar[bool] = False

    @property
    def dim(self) -> int:
        return 3

    @property
    @abc.abstractmethod
    def dual(self) -> "AbstractNonsymmetricCone": ...

    def _project(self, x: Vector, smoothing: Scalar | None = None) -> Vector:
        v = -x if self._is_dual else x
        return _split(self, v, _as_smoothing(smoothing, x))[0][self._is_dual]

    def _jacobian(self, x: Vector) -> LinearMap:
        return self._linearise(x)[1]

    def _linearise(
        self, x: Vector, smoothing: Scalar | None = None
    ) -> tuple[Vector, LinearMap]:
        v, mu = -x if self._is_dual else x, _as_smoothing(smoothing, x)
        parts, normalised = _split(self, v, mu)
        V = _jacobians(self, v, mu, normalised)[self._is_dual]
        return parts[self._is_dual], Partial(dot, V)

    def _diagonalise(self, x: Vector) -> tuple[Vector, Matrix3, Vector, Vector]:
        """The projection, V's eigenvectors as rows, its eigenvalues, and 1 minus them."""
        v = -x if self._is_dual else x
        parts, pairs = _split_and_diagonalise(self, v)
        frame, *slopes = jax.lax.optimization_barrier(pairs)
        own = int(self._is_dual)
        return parts[own], frame, slopes[own], slopes[1 - own]

    def _repair(self, x: Vector) -> Vector:
        """A change in closed form that puts x in the cone, and is 0 inside.

        It is the shortest of a few. Near the cone it exceeds the distance by a factor of
        at most about `abs(log(z / y))` in the exponential cone, and 2 in the power cone.
        """
        x = self._from_dual(x) if self._is_dual else x
        changes = self._repairs(x) - x[None]
        lengths = dot(jnp.abs(changes), jnp.ones_like(x))
        (best, *others), (least, *rest) = jnp.unstack(changes), jnp.unstack(lengths)
        for change, length in zip(others, rest, strict=True):
            best, least = select(length < least, (change, length), (best, least))
        return self._to_dual(best) if self._is_dual else best

    # Interior-point steps. Here s is in this cone and y in its dual, whichever is K, and
    # f and f* are their barriers.

    def _centre(self, dtype: DTypeLike) -> Pair:
        """The point of the central path with s = y and mu = 1, so that `<s, y> = 3`."""
        point = self._fixed_point(dtype)
        return point, point

    def _inside(self, s: Vector, y: Vector) -> Flag:
        """Whether both are strictly interior."""
        s, y = (y, s) if self._is_dual else (s, y)
        return jnp.minimum(*self._margins(s, y)) > 0

    def _at(self, y: Vector) -> Conjugate:
        """What the scaling and the corrector need of y."""
        x, gap = self.dual._in_primal(y)
        hessian = self._hessian(x, gap)
        return Conjugate(x, self._logarithms(x, gap), hessian, hessian.conjugate())

    def _scaling(self, s: Vector, at: Conjugate) -> tuple[Matrix3, Matrix3, Vector]:
        """R with `H = R R'` and `H y = s`, its inverse, and the shadow `-grad f*(y)`.

        A step solves `ds + H dy = -s + sigma mu shadow - corrector`.
        """
        pair, s_shadow = (at.hessian, at.inverse), self._shadow(s)
        if self._is_dual:
            return *barrier.scaling(s, s_shadow, *pair, (0, 2, 1)), at.barrier.shadow
        return *barrier.scaling(s, s_shadow, pair[1], pair[0], (1, 2, 0)), at.point

    def _corrector(self, at: Conjugate, ds: Vector, dy: Vector) -> Vector:
        """`-D^3 f*(y)[dy, inv(hess f*(y)) ds] / 2`."""
        third, inverse = at.barrier.third, at.inverse.apply
        if self._is_dual:
            return -third(dy, inverse(ds)) / 2
        # With G = hess f*(y) and x = -grad f*(y), D^3 f*(y)[a, b] = G D^3 f(x)[G a, G b].
        return -inverse(third(inverse(dy), ds)) / 2

    def _in_primal(self, x: Vector) -> tuple[Vector, Scalar]:
        """For x in this cone: x or its shadow, whichever is in K, and its gap."""
        return self._conjugate(x) if self._is_dual else (x, self._gap(x))

    def _shadow(self, x: Vector) -> Vector:
        """Minus the gradient of this cone's barrier."""
        point, gap = self._in_primal(x)
        return point if self._is_dual else self._logarithms(point, gap).shadow

    def _margins(self, s: Vector, y: Vector) -> tuple[Array, ...]:
        """That of s in K, and that of y in K*."""
        return jnp.unstack(jax.vmap(self._margin)(jnp.stack([s, self._from_dual(y)])))

    # A family supplies the rest. Here s is in K and y in K*, also for the dual class.

    @abc.abstractmethod
    def _fixed_point(self, dtype: DTypeLike) -> Vector:
        """The s with `-grad f(s) = s`."""

    @abc.abstractmethod
    def _margin(self, s: Vector) -> Scalar:
        """Positive inside K, zero on its curved boundary, and else negative or NaN."""

    @abc.abstractmethod
    def _from_dual(self, y: Vector) -> Vector:
        """The linear map of K* onto K."""

    @abc.abstractmethod
    def _to_dual(self, s: Vector) -> Vector:
        """Its inverse."""

    @abc.abstractmethod
    def _repairs(self, v: Vector) -> Float[Array, "k 3"]:
        """Points of K that may be near v. All but the first may fail to be finite."""

    @abc.abstractmethod
    def _logarithms(self, s: Vector, gap: Scalar) -> Logarithms:
        """The terms of f."""

    @abc.abstractmethod
    def _gap(self, s: Vector) -> Scalar:
        """The factor in the barrier that vanishes on the curved boundary."""

    @abc.abstractmethod
    def _central_gap(self, s: Vector, y: Vector, mu: Scalar) -> Scalar:
        """`_gap(s)` without cancellation, given that `y = -mu grad f(s)`."""

    @abc.abstractmethod
    def _hessian(self, s: Vector, gap: Scalar) -> Hessian:
        """The Hessian of f. The gap comes apart, as the rounded s may have lost it."""

    @abc.abstractmethod
    def _conjugate(self, y: Vector) -> tuple[Vector, Scalar]:
        """The s with `-grad f(s) = y`, and its gap."""

    @abc.abstractmethod
    def _face(self, v: Vector, nudged: Vector) -> tuple[Flag, Vector]:
        """Whether v projects onto a flat part of the boundary, and the diagonal of V."""

    @abc.abstractmethod
    def _guess(self, v: Vector, mu: Scalar | None) -> Scalar:
        """A start for the unknown of `_candidate`."""

    @abc.abstractmethod
    def _candidate(self, unknown: Scalar, v: Vector, mu: Scalar | None) -> Candidate:
        """The parts of v for one value of the unknown. No entry of v is zero."""

    @abc.abstractmethod
    def _odds(
        self, s: Vector, y: Vector, u: Vector, n: Vector
    ) -> tuple[Scalar, Scalar]:
        """Two numbers in the ratio of gamma to 1 - gamma."""

    def _drift(self, tangent: Any, s: Vector, y: Vector, mu: Scalar | None) -> Pair:
        """Changes of s and y that keep them a pair as the cone's own arrays change."""
        return jnp.zeros_like(s), jnp.zeros_like(y)


def logistic(t: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """`1 / (1 + exp(-t))`, its complement, and the larger of the two."""
    ratio = jnp.exp(jnp.where(t >= 0, -t, t))
    larger = 1 / (1 + ratio)
    smaller = ratio * larger
    return (
        jnp.where(t >= 0, larger, smaller),
        jnp.where(t >= 0, smaller, larger),
        larger,
    )


def factors(difference: Array, product: Array) -> tuple[Array, Array, Array]:
    """The positive a and b with this `a - b` and `a b`, and the larger of the two."""
    size = jnp.abs(difference)
    larger = (size + jnp.sqrt(size * size + 4 * product)) / 2
    smaller, rising = product / larger, difference >= 0
    return (
        jnp.where(rising, larger, smaller),
        jnp.where(rising, smaller, larger),
        larger,
    )


def _as_smoothing(smoothing: Scalar | None, like: Vector) -> Scalar | None:
    return None if smoothing is None else jnp.asarray(smoothing).astype(like.dtype)


def negligible(like: Array) -> float:
    """The relative size below which an entry, or mu, is raised to keep logarithms finite.

    It changes the parts by no more than rounding does.
    """
    return float(jnp.finfo(like.dtype).eps) ** 2


def _largest(v: Vector) -> Scalar:
    x, y, z = jnp.unstack(jnp.abs(jax.lax.stop_gradient(v)))
    return jnp.maximum(jnp.maximum(x, y), z)


class _Normalised(NamedTuple):
    """The data divided by a power of two, which the parts are homogeneous in."""

    size: Scalar
    v: Vector
    nudged: Vector
    """v with its zeros moved towards the inside of the cone, which settles ties."""
    mu: Scalar | None


def _normalise(
    cone: AbstractNonsymmetricCone, v: Vector, mu: Scalar | None
) -> _Normalised:
    size, least = _largest(v), negligible(v)
    if mu is not None:
        size = jnp.maximum(size, jnp.sqrt(jax.lax.stop_gradient(mu)))
    empty = size == 0
    # The bound keeps the reciprocal normal: XLA flushes subnormal numbers to zero.
    size = power_of_two(jnp.minimum(size, float(jnp.finfo(v.dtype).max) / 16))
    v = v / size
    inward = jax.lax.stop_gradient(cone._fixed_point(v.dtype))
    side = jnp.where(v == 0, -inward if cone._is_dual else inward, v)
    nudge = jnp.where(side < 0, -1, 1).astype(v.dtype) * least
    nudged = jnp.where(jnp.abs(v) < least, nudge, v)
    if mu is None:
        return _Normalised(size, v, nudged, None)
    mu = mu * (1 / size) * (1 / size)  # XLA would merge two divisions, and overflow
    mu += jax.lax.stop_gradient(jnp.maximum(least - mu, 0))
    # The origin has no size for that floor to be relative to.
    return _Normalised(jnp.where(empty, least, size), v, nudged, mu)


def _diagonal(cone: AbstractNonsymmetricCone, data: _Normalised) -> tuple[Flag, Vector]:
    """Whether v projects onto a flat face, and V's diagonal if so or if s or y is zero.

    The fixed point lies inside K and K*, so it tells the cone from its polar. The margins
    would too, but the compiler may round two copies of them to different signs.
    """
    face, slopes = cone._face(data.v, data.nudged)
    inside = dot(data.nudged, cone._fixed_point(slopes.dtype)) > 0
    return face, jnp.where(face, slopes, inside.astype(slopes.dtype))


@jax.custom_jvp
@jax.jit
def _split(
    cone: AbstractNonsymmetricCone, v: Vector, mu: Scalar | None
) -> tuple[Pair, Pair]:
    """(s, y), and the same for the normalised data, whose entries do not underflow."""
    return _parts(cone, v, mu)[0]


@jax.jit
def _split_and_diagonalise(cone: AbstractNonsymmetricCone, v: Vector) -> tuple:
    """(s, y), and `_eigenpairs`. They have no derivative."""
    (parts, normalised), diagonal = _parts(cone, v, None)
    return parts, _eigenpairs(cone, diagonal, normalised)


def _parts(
    cone: AbstractNonsymmetricCone, v: Vector, mu: Scalar | None
) -> tuple[tuple[Pair, Pair], Any]:
    """The result of `_split`, and without smoothing that of `_diagonal`."""
    # Without the barriers, XLA repeats these long formulas in every kernel that reads one.
    data, diagonal = jax.lax.optimization_barrier(_normalise(cone, v, mu)), None
    start = cone._guess(data.nudged, data.mu)
    spoilt = ~jnp.isfinite(start + _largest(v) + (0 if mu is None else jnp.sqrt(mu)))

    def candidate(unknown: Scalar) -> Candidate:
        return cone._candidate(unknown, data.nudged, data.mu)

    # The unknown is the logarithm of a ratio, which smoothing keeps within 1 / mu or so.
    if mu is None:
        skip, slopes = diagonal = _diagonal(cone, data)
        # Within rounding of the boundary, the root is so far out that it is all noise.
        inward = _TOUCHING * epsilon(v.dtype) * cone._fixed_point(v.dtype)
        inward *= jnp.abs(data.nudged)
        primal, dual = cone._margins(inward + data.nudged, inward - data.nudged)
        skip |= (primal >= 0) | (dual >= 0)
        limit = 1 / negligible(v) ** 2
    else:
        skip, slopes, limit = spoilt, jnp.zeros_like(v), 8 - math.log(negligible(v))
    root = find_root(lambda t: candidate(t).residual, start, limit, skip | spoilt)
    _, s, y = candidate(root)

    found, flat = jnp.stack([s, y]), jnp.stack([slopes, slopes - 1])

    def settle(found: Array, v: Vector) -> tuple[Array, ...]:
        parts = jnp.where(jnp.isnan(root), flat * v[None], found)
        return jnp.unstack(jnp.where(spoilt, jnp.nan, parts))

    parts = settle(data.size * found, v), settle(found, data.v)
    return jax.tree.map(jax.lax.optimization_barrier, parts), diagonal


@_split.defjvp
def _split_jvp(primals: tuple, tangents: tuple) -> tuple:
    (cone, v, mu), (dcone, dv, dmu) = primals, tangents
    parts, (s, y) = sealed(_split, *primals)
    V, complement = _jacobians(cone, v, mu, (s, y))
    data = _normalise(cone, v, mu)
    # First move s and y so that they stay a pair for the new cone and the new mu.
    ds, dy = (data.size * change for change in cone._drift(dcone, s, y, data.mu))
    if data.mu is not None:
        dy += share(y, data.mu) * (dmu / data.size)
    rest = dv - (ds - dy)
    ds, dy = ds + dot(V, rest), dy - dot(complement, rest)
    return (parts, (s, y)), ((ds, dy), (ds / data.size, dy / data.size))


@jax.jit
def _jacobians(
    cone: AbstractNonsymmetricCone, v: Vector, mu: Scalar | None, parts: Pair
) -> tuple[Matrix3, Matrix3]:
    """V and I - V, from the normalised parts."""
    data, eye = _normalise(cone, v, mu), jnp.eye(3, dtype=v.dtype)
    s, y = parts
    if data.mu is not None:
        hessian = cone._hessian(s, cone._central_gap(s, y, data.mu))
        V = barrier.resolvent(jnp.sqrt(data.mu) * hessian.factor)
        return V, eye - V
    frame, slopes, complements = _eigenpairs(cone, _diagonal(cone, data), parts)
    V, complement = (
        sum(weights[i] * outer(frame[i]) for i in range(3))
        for weights in (slopes, complements)
    )
    return jnp.asarray(V), jnp.asarray(complement)


def _eigenpairs(
    cone: AbstractNonsymmetricCone, diagonal: tuple[Flag, Vector], parts: Pair
) -> tuple[Matrix3, Vector, Vector]:
    """Without smoothing: V's eigenvectors as rows, its eigenvalues, and 1 minus them."""
    (flat, slopes), pair = diagonal, jnp.stack(parts)
    sizes = jax.vmap(_largest)(pair)
    # A part too small to have a direction leaves v on a kink, to within rounding.
    least = jnp.minimum(*jnp.unstack(sizes))
    flat = (flat | (least < negligible(pair))) & ~jnp.isnan(least)
    pair, sizes = jnp.where(flat, 1, pair), jnp.where(flat, 1, sizes)
    units = pair / sizes[:, None]
    units *= jax.lax.rsqrt(dot(units, units))[:, None]
    (s, y), (u, n) = jnp.unstack(pair), jnp.unstack(units)
    along, against = cone._odds(s, y, u, n)
    along += float(jnp.finfo(s.dtype).tiny) ** 0.8  # both may have underflowed
    eye, total = np.eye(3, dtype=s.dtype), along + against
    return (
        jnp.where(flat, eye, jnp.stack([u, cross(u, n), n])),
        jnp.where(flat, slopes, eye[0] + share(along, total) * eye[1]),
        jnp.where(flat, 1 - slopes, eye[2] + share(against, total) * eye[1]),
    )

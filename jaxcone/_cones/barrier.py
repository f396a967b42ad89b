"""What an interior-point step needs of a barrier of degree 3 in three dimensions.

The scaling and the corrector are those of Dahl and Andersen, "A primal-dual interior-point
algorithm for nonsymmetric exponential-cone optimization". They are worked out in the
coordinates in which the barrier's Hessian is the identity. There every quantity is of
order 1, however near the boundary the iterate is.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Scalar, Vector

Matrix3 = Float[Array, "3 3"]

DEGREE = 3

_CENTRAL = 1e-4
"""Below this `<p, q>` the second update changes H by about 1%, and is left out."""


def dot(a: Array, b: Array) -> Array:
    """The sum of a * b over a last axis of length 3, in a form that XLA fuses."""
    x, y, z = jnp.unstack(a * jnp.broadcast_to(b, a.shape), axis=-1)
    return x + y + z


def cross(a: Array, b: Array) -> Array:
    """The cross product over a last axis."""
    (x, y, z), (u, v, w) = jnp.unstack(a, axis=-1), jnp.unstack(b, axis=-1)
    return jnp.stack([y * w - z * v, z * u - x * w, x * v - y * u], axis=-1)


def outer(a: Vector) -> Matrix3:
    return a[:, None] * a[None, :]


def share(part: Array, total: Scalar) -> Array:
    """`part / total`, whose derivative never squares a very large or small number."""
    unit = 1 / jax.lax.stop_gradient(total)
    return (part * unit) / (total * unit)


class Logarithms(NamedTuple):
    """A barrier `-sum(log psi_j) - sum(m_i log x_i)` at a point x.

    Each psi_j has the Hessian `-c k k'`, where `k = signs / x` and `c = prod(x^w)` up to
    a constant. Entries of x that have m_i = 0 do not count.
    """

    normals: Float[Array, "j 3"]
    """`grad psi_j / psi_j`."""
    curvatures: Float[Array, " j"]
    """`c / psi_j`."""
    inverse: Vector
    """1 / x."""
    signs: Vector
    w: Vector
    m: Vector

    @property
    def shadow(self) -> Vector:
        """Minus the gradient."""
        return _total(self.normals) + self.m * self.inverse

    def third(self, a: Vector, b: Vector) -> Vector:
        """The third derivative in the directions a and b."""
        n, r, k = self.normals, self.curvatures, self.signs * self.inverse
        rates, na, nb = b * self.inverse, dot(n, a), dot(n, b)
        ka, kb = dot(k, a), dot(k, b)
        own = ka * (dot(self.w, rates) - rates) - dot(k * a, rates)
        along = _total(r) * own - _total(r * (ka * nb + kb * na))
        across = _total((r * (ka * kb) + 2 * na * nb)[:, None] * n)
        return along * k - across - 2 * self.m * a * rates * self.inverse**2


def _total(terms: Array) -> Array:
    return functools.reduce(jnp.add, jnp.unstack(terms))


class Hessian(NamedTuple):
    """The Hessian `L L'` of a barrier f at a point x."""

    factor: Matrix3
    """L. Near the boundary, its columns grow as 1 / gap, not at all, and as its root."""
    point: Vector
    """`L' x`, which has the form (a, b, 0) and the length sqrt(3)."""

    @property
    def shadow(self) -> Vector:
        """`-grad f(x)`, which is `L L' x` as f is logarithmically homogeneous."""
        return dot(self.factor, self.point)

    def conjugate(self) -> "Hessian":
        """The Hessian of the conjugate barrier at the shadow: the inverse of this one."""
        cofactors = _cofactors(self.factor.T)
        return Hessian(cofactors.T / dot(cofactors[0], self.factor[:, 0]), self.point)

    def apply(self, h: Vector) -> Vector:
        return dot(self.factor, dot(self.factor.T, h))


def _cofactors(rows: Matrix3) -> Matrix3:
    """Row i is the cross product of the other two."""
    a, b, c = jnp.unstack(rows)
    return cross(jnp.stack([b, c, a]), jnp.stack([c, a, b]))


def scaling(
    s: Vector,
    s_shadow: Vector,
    hessian: Hessian,
    inverse: Hessian,
    order: Sequence[int],
) -> tuple[Matrix3, Matrix3]:
    """R with `R R' y = s` and `R R' s_shadow = y_shadow`, and its inverse.

    With the Hessian `L L'` at y, `e = L'y`, `inv(L) s = mu (e + p)` and
    `L' s_shadow = (e - q) / mu`, two BFGS updates of `mu L L'` give `mu L B B' L'`, where

        B = [(e + p) / sqrt(3),  p / sqrt(<p, q>),  (e x q) / |e x q|].

    On the central path p and q vanish. Near it the last two columns are replaced by an
    orthonormal basis of the plane normal to e, which is the first update alone.

    `order` lists the columns of L from the longest to the shortest. In that order,
    `R = sqrt(mu) L T` for the lower triangle with `T T' = B B'`. So no long row of the
    inverse mixes into a short one, which a factorisation would then lose to rounding.
    """
    e, scaled = hessian.point, dot(inverse.factor.T, s)
    mu = dot(scaled, e) / DEGREE
    p, q = scaled / mu - e, e - mu * dot(hessian.factor.T, s_shadow)
    curvature, axis = dot(p, q), cross(e, q)
    # <q, e + p> is zero but for rounding, so it shows how far q can be trusted.
    central = ~(curvature > _CENTRAL + 10 * jnp.abs(dot(q, e + p)))
    last, (e0, e1, zero) = jnp.array([0, 0, 1], s.dtype), jnp.unstack(e)
    turned = jnp.stack([e1, -e0, zero])
    second = jnp.where(central, turned / DEGREE**0.5, p * jax.lax.rsqrt(curvature))
    third = jnp.where(central, last, _unit(axis))
    B = jnp.stack([(e + p) / DEGREE**0.5, second, third], axis=1) * jnp.sqrt(mu)

    def ordered(matrix: Matrix3) -> list[Vector]:
        rows = jnp.unstack(matrix)
        return [rows[i] for i in order]

    (a,), (b, c), (d, f, g) = _triangle(*ordered(B))
    (l0, l1, l2), (k0, k1, k2) = ordered(hessian.factor.T), ordered(inverse.factor.T)
    w0 = k0 / a
    w1 = (k1 - b * w0) / c
    w2 = (k2 - d * w0 - f * w1) / g
    R = jnp.stack([a * l0 + b * l1 + d * l2, c * l1 + f * l2, g * l2], axis=1)
    return R, jnp.stack([w0, w1, w2])


def _triangle(*rows: Vector) -> list[list[Scalar]]:
    """The rows of a lower triangle T with `T T' = B B'`, from those of B."""
    first, third = _unit(rows[0]), _unit(cross(rows[0], rows[1]))
    basis = first, cross(third, first), third
    return [[dot(row, axis) for axis in basis[: i + 1]] for i, row in enumerate(rows)]


def _unit(a: Vector) -> Vector:
    return a * jax.lax.rsqrt(dot(a, a))


def resolvent(factor: Matrix3) -> Matrix3:
    """`inv(I + B B')` for B = `factor`, accurate however long its columns b_i are.

    By the Cauchy-Binet formula, with c_i the cross product of the other two columns, the
    adjugate and the determinant are sums of nonnegative terms:

        I + sum_i (|b_i|^2 I - b_i b_i') + sum_i c_i c_i',
        1 + sum_i |b_i|^2 + sum_i |c_i|^2 + det(B)^2.

    Both are divided by the product of the `1 + |b_i|^2`, so that neither overflows.
    """
    weights = jax.lax.stop_gradient(1 / (1 + dot(factor.T, factor.T)))
    columns = factor.T * jnp.sqrt(weights)[:, None]
    crosses = _cofactors(columns)
    others = jnp.roll(weights, 1) * jnp.roll(weights, -1)
    diagonal = weights[0] * others[0] + dot(others, dot(columns, columns))
    adjugate = diagonal * jnp.eye(3, dtype=factor.dtype)
    for i in range(3):
        adjugate += weights[i] * outer(crosses[i]) - others[i] * outer(columns[i])
    volume = dot(crosses[0], columns[0])
    return share(adjugate, diagonal + dot(weights, dot(crosses, crosses)) + volume**2)

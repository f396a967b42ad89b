"""What an interior-point step needs of a barrier of degree 3 in three dimensions.

The scaling and the corrector are those of Dahl and Andersen, "A primal-dual interior-point
algorithm for nonsymmetric exponential-cone optimization". They are worked out in the
coordinates in which the barrier's Hessian is the identity. There every quantity is of
order 1, however near the boundary the iterate is.
"""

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
    terms = a * jnp.broadcast_to(b, a.shape)
    return terms[..., 0] + terms[..., 1] + terms[..., 2]


def outer(a: Vector) -> Matrix3:
    return a[:, None] * a[None, :]


def share(part: Array, total: Scalar) -> Array:
    """`part / total`, whose derivative never squares a very large or small number."""
    unit = 1 / jax.lax.stop_gradient(total)
    return (part * unit) / (total * unit)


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
    return jnp.cross(jnp.roll(rows, -1, axis=0), jnp.roll(rows, 1, axis=0))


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
    curvature, axis = dot(p, q), jnp.cross(e, q)
    # <q, e + p> is zero but for rounding, so it shows how far q can be trusted.
    central = ~(curvature > _CENTRAL + 10 * jnp.abs(dot(q, e + p)))
    last = jnp.array([0, 0, 1], s.dtype)
    second = jnp.where(
        central, jnp.cross(e, last) / DEGREE**0.5, p * jax.lax.rsqrt(curvature)
    )
    third = jnp.where(central, last, _unit(axis))
    B = jnp.stack([(e + p) / DEGREE**0.5, second, third], axis=1) * jnp.sqrt(mu)
    (a,), (b, c), (d, f, g) = _triangle(*(B[i] for i in order))
    l0, l1, l2 = (hessian.factor[:, i] for i in order)
    k0, k1, k2 = (inverse.factor[:, i] for i in order)
    w0 = k0 / a
    w1 = (k1 - b * w0) / c
    w2 = (k2 - d * w0 - f * w1) / g
    R = jnp.stack([a * l0 + b * l1 + d * l2, c * l1 + f * l2, g * l2], axis=1)
    return R, jnp.stack([w0, w1, w2])


def _triangle(*rows: Vector) -> list[list[Scalar]]:
    """The rows of a lower triangle T with `T T' = B B'`, from those of B."""
    first, third = _unit(rows[0]), _unit(jnp.cross(rows[0], rows[1]))
    basis = first, jnp.cross(third, first), third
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

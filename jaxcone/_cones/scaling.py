"""The block-diagonal H that a cone puts into a KKT system `[[P, A'], [A, -H]]`.

H is infinite on an inactive row and 0 on an active one. So a block gives a finite W with

    inv(W'W) = H + delta I,

and the system is posed in the unknown u with `dy = W'u`. An interior-point step has
delta = 0, except on equalities. A semismooth Newton step has `H = inv(V) - I`, where V is
the Jacobian of the projection onto the dual cone, and delta = `dual_shift`.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._arrays import Flag, Scalar, Vector, largest, matmul
from .._linalg import jacobi
from .._linalg.tolerances import epsilon, rounding
from .algebra import Frame, Weights
from .barrier import dot
from .base import AbstractCone
from .circular import Circular, Plane, scale_plane
from .lorentz import Lorentz
from .nonsymmetric import AbstractNonsymmetricCone
from .orthant import Orthant
from .product import Layout
from .rotated import RotatedLorentz
from .rows import Rows
from .symmetric import AbstractSymmetricCone, _Parts, _value


def dual_shift(dtype: DTypeLike) -> float:
    """delta. The rounding errors of `A'A / delta` must stay below it: 9e-8 in float64."""
    return epsilon(dtype) ** 0.45


class AbstractBlockScaling(eqx.Module):
    """W for one indivisible block."""

    @abc.abstractmethod
    def scale(self, h: Vector) -> Vector:
        """`W h`."""

    @abc.abstractmethod
    def transposed(self, u: Vector) -> Vector:
        """`W'u`."""

    @abc.abstractmethod
    def gain(self) -> Scalar:
        """The norm of W, to a small factor."""


class Spectral(AbstractBlockScaling):
    """A symmetric W that is a multiple of the identity on each of a few subspaces."""

    basis: Any
    """Anything with an algebra's `_scale`."""
    frame: Frame
    w: Weights

    def weigh(self, weights: Weights, h: Vector) -> Vector:
        """Multiply the part of h in each subspace by its weight."""
        return self.basis._scale(self.frame, weights, h)

    def scale(self, h: Vector) -> Vector:
        return self.weigh(self.w, h)

    def transposed(self, u: Vector) -> Vector:
        return self.scale(u)

    def gain(self) -> Scalar:
        return largest(self.w)


class Scaling(eqx.Module):
    """The scalings of all blocks of a cone, stacked group by group."""

    blocks: list[AbstractBlockScaling]
    layout: Layout
    newton: Flag | np.bool_
    """Whether it is that of a semismooth Newton step."""

    def each(self, function: Callable, *vectors: Vector) -> Vector:
        """The vector of `function(block, its part of each vector)`."""
        parts = map(jax.vmap(function), self.blocks, *map(self.layout.split, vectors))
        return self.layout.join(list(parts), vectors[0])

    def scale(self, h: Vector) -> Vector:
        """`W h`."""
        return self.each(lambda block, h: block.scale(h), h)

    def transposed(self, u: Vector) -> Vector:
        """`W'u`."""
        return self.each(lambda block, u: block.transposed(u), u)

    def gains(self, like: Vector) -> Vector:
        """On each row, the norm of its block of W."""
        return self.each(lambda block, u: jnp.full_like(u, block.gain()), like)

    def uniform(self) -> "Scaling":
        """W = I, in the structure of a `newton_scaling`."""
        blocks: list[Any] = self.blocks
        units = [Spectral(b.basis, b.frame, jnp.ones_like(b.w)) for b in blocks]
        return Scaling([*units], self.layout, np.False_)


def newton_scaling(
    cone: AbstractCone, z: Vector, smoothing: Scalar | None = None
) -> tuple[Vector, Scaling]:
    """The projection of z onto the dual cone, and the W for its Jacobian V there."""
    rows = Rows(cone)
    # An equality is as active as an inequality whose multiplier is huge.
    active = rows.on_equalities(epsilon(z.dtype) ** -2, z)
    pairs = rows.product._map(lambda block, z: _linearise(block, z, smoothing), active)
    y = rows.on_equalities(z, rows.layout.join([y for y, _ in pairs], z))
    return y, Scaling([block for _, block in pairs], rows.layout, np.True_)


def _linearise(
    cone: AbstractCone, z: Vector, smoothing: Scalar | None
) -> tuple[Vector, Spectral]:
    dual, delta, complements = cone.dual, dual_shift(z.dtype), None
    if isinstance(dual, Orthant) and smoothing is None:
        w = (z >= 0).astype(z.dtype) * delta**-0.5
        return jnp.maximum(z, 0), Spectral(dual, None, w)
    if isinstance(dual, AbstractNonsymmetricCone) and smoothing is None:
        basis, (y, frame, slopes, complements) = _Triad(), dual._diagonalise(z)
    elif isinstance(dual, AbstractSymmetricCone):
        parts = _Parts(dual, z, smoothing)
        y = _value(dual, parts, z, smoothing)
        basis, frame, slopes = dual, parts.frame, parts.weights
        if is_round(dual):
            units = 2**0.5 * jnp.eye(2, dtype=z.dtype)
            basis, frame = Rays(), jax.vmap(dual._compose, (None, 0))(frame, units)
    elif isinstance(dual, Circular):
        plane = Plane(z, *dual._edge(z.dtype), smoothing)
        y, basis, frame = plane.projection, _Plane(), (plane.c, plane.s, plane.axis)
        slopes = jnp.stack([plane.edge.slope, plane.normal.slope, plane.across])
    else:
        y, jacobian = dual._linearise(z, smoothing)
        V = jax.vmap(jacobian)(jnp.eye(z.size, dtype=z.dtype))
        basis, (slopes, frame) = _Eigenvectors(), jacobi.eigh(V / 2 + V.T / 2)
        # The square root would turn a rounding error into half of the digits.
        nearest = jnp.round(slopes)
        exact = jnp.abs(slopes - nearest) <= rounding(z.dtype) * z.size
        slopes = jnp.clip(jnp.where(exact, nearest, slopes), 0, 1)
    complements = 1 - slopes if complements is None else complements
    return y, Spectral(basis, frame, jnp.sqrt(slopes / (complements + delta * slopes)))


def is_round(cone: AbstractCone) -> bool:
    """Whether it is the cone of right angle about its identity, which has norm 1."""
    return isinstance(cone, Lorentz | RotatedLorentz) and cone.dim > 1


class Rays(eqx.Module):
    """The frame of a round cone as two unit rows, and what lies across their plane."""

    def _scale(self, frame: Frame, weights: Weights, h: Vector) -> Vector:
        along, across = jax.lax.split(weights, [2, 1])
        parts = (along - across) * jnp.sum(frame * h[None], axis=1)
        return across * h + jnp.sum(parts[:, None] * frame, axis=0)


class _Plane(eqx.Module):
    """A circular cone's edge, its normal, and what lies across their plane."""

    def _scale(self, frame: tuple, weights: Weights, h: Vector) -> Vector:
        return scale_plane(*frame, *weights, h)  # pyright: ignore[reportCallIssue]


class _Triad(eqx.Module):
    """The rows of an orthogonal matrix of order 3, in a form that XLA fuses."""

    def _scale(self, frame: Frame, weights: Weights, h: Vector) -> Vector:
        return dot(frame.T, weights * dot(frame, h))


class _Eigenvectors(eqx.Module):
    """The columns of an orthogonal matrix."""

    def _scale(self, frame: Frame, weights: Weights, h: Vector) -> Vector:
        return matmul(frame, weights * matmul(h, frame))

"""The block-diagonal H that a cone puts into a KKT system `[[P, A'], [A, -H]]`.

H is 0 on an active row and infinite on an inactive one, so it is given as a pair (W, C)
with `H = inv(W) C inv(W')`. In the unknown u, with `dy = W'u`, the system is finite:

    [[P, (W A)'], [W A, -C]].

An interior-point step has C = I. A semismooth Newton step has `W = V^(1/2)` and
`C = I - V`, where V is the Jacobian of the projection onto the dual cone.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .._arrays import Scalar, Vector, largest, matmul
from .._linalg import jacobi
from .._linalg.tolerances import rounding
from .algebra import Frame, Weights
from .barrier import dot
from .base import AbstractCone
from .circular import Circular, Plane, scale_plane
from .nonsymmetric import AbstractNonsymmetricCone
from .orthant import Orthant
from .product import Layout, padded
from .subspaces import Free, Zero
from .symmetric import AbstractSymmetricCone, _Parts, _value


class AbstractBlockScaling(eqx.Module):
    """W and C for one indivisible block. The defaults are those of C = I."""

    @abc.abstractmethod
    def scale(self, h: Vector) -> Vector:
        """`W h`."""

    @abc.abstractmethod
    def transposed(self, u: Vector) -> Vector:
        """`W'u`."""

    @abc.abstractmethod
    def gain(self) -> Scalar:
        """The norm of W, to a small factor."""

    def corner(self, u: Vector) -> Vector:
        """`C u`."""
        return u

    def eliminate(self, u: Vector, shift: float) -> Vector:
        """`(C + shift W W')^(-1/2) u`. Where C = I, the shift may be left out."""
        return u


class Spectral(AbstractBlockScaling):
    """A symmetric W and C that are multiples of the identity on the same subspaces."""

    basis: Any
    """Anything with an algebra's `_scale`."""
    frame: Frame
    w: Weights
    c: Weights | None
    """None stands for C = I."""

    def weigh(self, weights: Weights, h: Vector) -> Vector:
        """Multiply the part of h in each subspace by its weight."""
        return self.basis._scale(self.frame, weights, h)

    def scale(self, h: Vector) -> Vector:
        return self.weigh(self.w, h)

    def transposed(self, u: Vector) -> Vector:
        return self.scale(u)

    def gain(self) -> Scalar:
        return largest(self.w)

    def corner(self, u: Vector) -> Vector:
        return u if self.c is None else self.weigh(self.c, u)

    def eliminate(self, u: Vector, shift: float) -> Vector:
        return u if self.c is None else self.weigh(self.elimination(shift), u)

    def elimination(self, shift: float) -> Weights:
        """The weights of `(C + shift W W')^(-1/2)`."""
        return jax.lax.rsqrt((1 if self.c is None else self.c) + shift * self.w**2)


def of_subspace(cone: Zero | Free, like: Vector) -> Spectral:
    """An equality is always active, and a free row never."""
    active = jnp.full_like(like, isinstance(cone, Zero))
    return Spectral(Orthant(1), None, active, 1 - active)


class Scaling(eqx.Module):
    """The scalings of all blocks of a cone, stacked group by group."""

    blocks: list[AbstractBlockScaling]
    layout: Layout
    singular: bool = eqx.field(static=True)
    """Whether C may be singular on rows other than equalities."""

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

    def corner(self, u: Vector) -> Vector:
        """`C u`."""
        return self.each(lambda block, u: block.corner(u), u)

    def eliminate(self, u: Vector, shift: float) -> Vector:
        """`(C + shift W W')^(-1/2) u`."""
        return self.each(lambda block, u: block.eliminate(u, shift), u)

    def gains(self, like: Vector) -> Vector:
        """On each row, the norm of its block of W."""
        return self.each(lambda block, u: jnp.full_like(u, block.gain()), like)

    def uniform(self) -> "Scaling":
        """W = C = I, in the structure of a `newton_scaling`."""
        blocks: list[Any] = self.blocks
        units = [Spectral(b.basis, b.frame, jnp.ones_like(b.w), None) for b in blocks]
        return Scaling([*units], self.layout, singular=False)


def newton_scaling(
    cone: AbstractCone, z: Vector, smoothing: Scalar | None = None
) -> tuple[Vector, Scaling]:
    """The projection of z onto the dual cone, and the pair for its Jacobian V there."""
    product = padded(cone)
    pairs = product._map(lambda block, z: _linearise(block, z, smoothing), z)
    y = product._layout.join([y for y, _ in pairs], z)
    return y, Scaling([block for _, block in pairs], product._layout, singular=True)


def _linearise(
    cone: AbstractCone, z: Vector, smoothing: Scalar | None
) -> tuple[Vector, Spectral]:
    dual = cone.dual
    if isinstance(cone, Zero | Free):
        return dual._project(z), of_subspace(cone, z)
    if isinstance(dual, AbstractNonsymmetricCone) and smoothing is None:
        y, frame, slopes, complements = dual._diagonalise(z)
        return y, Spectral(_Triad(), frame, jnp.sqrt(slopes), complements)
    if isinstance(dual, AbstractSymmetricCone):
        parts = _Parts(dual, z, smoothing)
        y = _value(dual, parts, z, smoothing)
        basis, frame, slopes = dual, parts.frame, parts.weights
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
    return y, Spectral(basis, frame, jnp.sqrt(slopes), 1 - slopes)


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

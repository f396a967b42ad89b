"""The small interface of a Euclidean Jordan algebra, on which all else is generic."""

import abc
from typing import Any, TypeAlias

import equinox as eqx
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._arrays import Vector

Frame: TypeAlias = Any
"""A Jordan frame c_1, ..., c_r, as whichever PyTree of arrays suits the algebra."""

Eigenvalues = Float[Array, " rank"]
Weights = Float[Array, " spaces"]


class AbstractAlgebra(eqx.Module):
    """A Euclidean Jordan algebra on flat vectors, with the Euclidean inner product.

    A frame splits the algebra into orthogonal Peirce spaces J_ij. L(x), Q(x) and the
    derivative of every spectral function of x are multiples of the identity on each.
    So `_pairs`, a formula in (lambda_i, lambda_j) and `_scale` apply any of them.
    """

    @property
    @abc.abstractmethod
    def _rank(self) -> int:
        """The number of eigenvalues of an element."""

    @abc.abstractmethod
    def _identity(self, dtype: DTypeLike) -> Vector:
        """The element e with `e o x = x`."""

    @abc.abstractmethod
    def _product(self, x: Vector, y: Vector) -> Vector:
        """The Jordan product `x o y`."""

    @abc.abstractmethod
    def _decompose(self, x: Vector) -> tuple[Eigenvalues, Frame]:
        """Eigenvalues, ascending in each block, and a frame. Not for differentiating."""

    @abc.abstractmethod
    def _compose(self, frame: Frame, values: Eigenvalues) -> Vector:
        """The element `sum_i values[i] c_i`."""

    @abc.abstractmethod
    def _pairs(self, values: Eigenvalues) -> tuple[Weights, Weights]:
        """`values[i]` and `values[j]` for each Peirce space, as `_scale` orders them."""

    @abc.abstractmethod
    def _scale(self, frame: Frame, weights: Weights, h: Vector) -> Vector:
        """Multiply the part of h in each Peirce space by that space's weight."""

    def _filter(
        self, frame: Frame, values: Eigenvalues, weights: Weights, h: Vector
    ) -> Vector:
        """`_scale` by the weights of an exact projection, which may take less work.

        They are 0 where both `values` are negative, and 1 where neither is.
        """
        return self._scale(frame, weights, h)

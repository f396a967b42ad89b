"""The nonnegative orthant."""

import jax.numpy as jnp
from jax.typing import DTypeLike

from .._arrays import Vector
from .algebra import Eigenvalues, Weights
from .base import AbstractSeparableCone
from .symmetric import AbstractSymmetricCone


class Orthant(AbstractSeparableCone, AbstractSymmetricCone):
    """The vectors of length n with `x >= 0`, also called the Pareto cone.

    Example:
        >>> jc.Orthant(2).project(jnp.array([1.0, -1.0])).tolist()
        [1.0, 0.0]
    """

    @property
    def _rank(self) -> int:
        return self.n

    def _identity(self, dtype: DTypeLike) -> Vector:
        return jnp.ones(self.n, dtype)

    def _product(self, x: Vector, y: Vector) -> Vector:
        return x * y

    def _decompose(self, x: Vector) -> tuple[Eigenvalues, None]:
        return x, None

    def _compose(self, frame: None, values: Eigenvalues) -> Vector:
        return values

    def _pairs(self, values: Eigenvalues) -> tuple[Weights, Weights]:
        return values, values

    def _scale(self, frame: None, weights: Weights, h: Vector) -> Vector:
        return weights * h

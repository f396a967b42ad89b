"""The nonnegative orthant."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike

from .._arrays import Vector, as_count
from .algebra import Eigenvalues, Weights
from .symmetric import AbstractSymmetricCone


class Orthant(AbstractSymmetricCone):
    """The vectors of length n with `x >= 0`, also called the Pareto cone.

    Example:
        >>> jc.Orthant(2).project(jnp.array([1.0, -1.0])).tolist()
        [1.0, 0.0]
    """

    n: int = eqx.field(static=True)
    _separable: ClassVar[bool] = True

    def __init__(self, n: int):
        self.n = as_count("n", n, least=0)

    @property
    def dim(self) -> int:
        return self.n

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

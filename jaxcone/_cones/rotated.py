"""The rotated Lorentz cone, which is the Lorentz cone in a reflected basis."""

import math

import equinox as eqx
import jax.numpy as jnp
from jax.typing import DTypeLike

from .._arrays import Vector, as_count
from .algebra import Eigenvalues, Weights
from .lorentz import Lorentz
from .symmetric import AbstractSymmetricCone


def reflect(x: Vector) -> Vector:
    """The isometry that swaps the rotated cone with the Lorentz cone."""
    index = jnp.arange(x.size)
    # Halving is exact, so the difference is the same with or without a fused multiply-add.
    half = x[0] / 2 + jnp.where(index == 0, x[1], -x[1]) / 2
    return jnp.where(index > 1, x, half * math.sqrt(2))


class RotatedLorentz(AbstractSymmetricCone):
    """The vectors of length n with `2 x[0] x[1] >= norm(x[2:])**2` and `x[:2] >= 0`.

    Example:
        >>> jc.RotatedLorentz(3).project(jnp.array([1.0, 2.0, 1.0])).tolist()
        [1.0, 2.0, 1.0]
    """

    n: int = eqx.field(static=True)

    def __init__(self, n: int):
        self.n = as_count("n", n, least=2)

    @property
    def dim(self) -> int:
        return self.n

    @property
    def _paddable(self) -> bool:
        return True

    @property
    def _rank(self) -> int:
        return 2

    def _identity(self, dtype: DTypeLike) -> Vector:
        return (jnp.arange(self.n) < 2).astype(dtype) * math.sqrt(0.5)

    def _product(self, x: Vector, y: Vector) -> Vector:
        return reflect(Lorentz(self.n)._product(reflect(x), reflect(y)))

    def _decompose(self, x: Vector) -> tuple[Eigenvalues, Vector]:
        return Lorentz(self.n)._decompose(reflect(x))

    def _compose(self, frame: Vector, values: Eigenvalues) -> Vector:
        return reflect(Lorentz(self.n)._compose(frame, values))

    def _pairs(self, values: Eigenvalues) -> tuple[Weights, Weights]:
        return Lorentz(self.n)._pairs(values)

    def _scale(self, frame: Vector, weights: Weights, h: Vector) -> Vector:
        return reflect(Lorentz(self.n)._scale(frame, weights, reflect(h)))

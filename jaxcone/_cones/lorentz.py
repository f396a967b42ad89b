"""The Lorentz (second-order) cone."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .._arrays import Vector, as_count, divide, norm
from .algebra import Eigenvalues, Weights
from .symmetric import AbstractSymmetricCone


class Lorentz(AbstractSymmetricCone):
    """The vectors of length n with `x[0] >= norm(x[1:])`.

    Example:
        >>> jc.Lorentz(2).project(jnp.array([0.0, 2.0])).tolist()
        [1.0, 1.0]
    """

    n: int = eqx.field(static=True)

    def __init__(self, n: int):
        self.n = as_count("n", n, least=1)

    @property
    def dim(self) -> int:
        return self.n

    @property
    def _paddable(self) -> bool:
        return self.n > 1

    @property
    def _rank(self) -> int:
        return min(self.n, 2)

    # The frame (e - u) / 2, (e + u) / 2 is stored as u, a unit vector with u[0] = 0.
    # Whole vectors and masks fuse into fewer kernels than heads and tails would.

    def _identity(self, dtype: DTypeLike) -> Vector:
        return jnp.asarray(np.arange(self.n) == 0, dtype)

    def _tail(self, x: Vector) -> Vector:
        return jnp.where(np.arange(self.n) == 0, 0, x)

    def _product(self, x: Vector, y: Vector) -> Vector:
        head = np.arange(self.n) == 0
        return jnp.where(head, jnp.sum(x * y), x[0] * y + y[0] * x)

    def _decompose(self, x: Vector) -> tuple[Eigenvalues, Vector]:
        tail = self._tail(x)
        radius = norm(tail)
        axis = divide(tail, radius, (np.arange(self.n) == 1).astype(x.dtype))
        signs = jnp.array([-1, 1][: self._rank], x.dtype)
        return x[0] + signs * radius, axis

    def _compose(self, frame: Vector, values: Eigenvalues) -> Vector:
        lower, upper = values[0] / 2, values[-1] / 2
        return (upper + lower) * self._identity(frame.dtype) + (upper - lower) * frame

    def _pairs(self, values: Eigenvalues) -> tuple[Weights, Weights]:
        lower, upper, index = values[0], values[-1], np.arange(3)
        return jnp.where(index == 1, upper, lower), jnp.where(index == 0, lower, upper)

    def _scale(self, frame: Vector, weights: Weights, h: Vector) -> Vector:
        lower, upper, across = weights
        along = jnp.sum(frame * h)
        mean, spread = (upper + lower) / 2, (upper - lower) / 2
        head = mean * h[0] + spread * along
        tail = across * h + (spread * h[0] + (mean - across) * along) * frame
        return jnp.where(np.arange(self.n) == 0, head, tail)

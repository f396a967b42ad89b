"""The two trivial cones: the origin and the whole space."""

import jax.numpy as jnp

from .._arrays import Scalar, Vector
from .base import AbstractSeparableCone


class Zero(AbstractSeparableCone):
    """The origin of R^n, which makes a constraint an equality. Its dual is `Free`.

    Example:
        >>> jc.Zero(2).project(jnp.array([1.0, -1.0])).tolist()
        [0.0, 0.0]
    """

    @property
    def dual(self) -> "Free":
        return Free(self.n)

    def _project(self, x: Vector, smoothing: Scalar | None = None) -> Vector:
        return jnp.zeros_like(x)


class Free(AbstractSeparableCone):
    """All of R^n, which leaves a variable unconstrained. Its dual is `Zero`.

    Example:
        >>> jc.Free(2).project(jnp.array([1.0, -1.0])).tolist()
        [1.0, -1.0]
    """

    @property
    def dual(self) -> Zero:
        return Zero(self.n)

    def _project(self, x: Vector, smoothing: Scalar | None = None) -> Vector:
        return x

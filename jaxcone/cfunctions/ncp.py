"""Scalar NCP functions: `phi(a, b) = 0` exactly where `a >= 0`, `b >= 0` and `a b = 0`.

These act entry by entry, and at a kink JAX's derivative of them is an element of the
generalized gradient. Any JAX function of two scalars can stand in their place.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._arrays import as_real, stop_gradient

__all__ = ["FischerBurmeister", "Mangasarian", "NaturalResidual"]


def _pair(a: ArrayLike, b: ArrayLike) -> list[Array]:
    dtype = jnp.result_type(a, b, float)
    return jnp.broadcast_arrays(*(as_real("a, b", v).astype(dtype) for v in (a, b)))


class NaturalResidual(eqx.Module):
    """`a - max(a - b, 0)`, which is `min(a, b)`. It is piecewise linear.

    Example:
        >>> float(jc.cfunctions.ncp.NaturalResidual()(2.0, -1.0))
        -1.0
    """

    def __call__(self, a: ArrayLike, b: ArrayLike) -> Array:
        a, b = _pair(a, b)
        return jnp.where(a < b, a, b) + 0 * a


class FischerBurmeister(eqx.Module):
    """`(1 - penalty) (norm((a, b), p) - a - b) - penalty max(a, 0) max(b, 0)`.

    The defaults give Fischer and Burmeister's function, another p the generalised one and
    a penalty the penalised one. All are semismooth, and their squares are smooth.

    Args:
        p: The order of the norm, above 1.
        penalty: In [0, 1). It steepens the function where a and b are both positive.

    Example:
        >>> float(jc.cfunctions.ncp.FischerBurmeister()(3.0, 4.0))
        -2.0
    """

    p: float = eqx.field(static=True, default=2.0)
    penalty: float = eqx.field(static=True, default=0.0)

    def __check_init__(self):
        if not isinstance(self.p, int | float) or not 1 < self.p < jnp.inf:
            raise ValueError(f"`p` must be a number above 1, got {self.p!r}.")
        if not isinstance(self.penalty, int | float) or not 0 <= self.penalty < 1:
            raise ValueError(f"`penalty` must be in [0, 1), got {self.penalty!r}.")

    def __call__(self, a: ArrayLike, b: ArrayLike) -> Array:
        a, b = _pair(a, b)
        first, origin = jnp.abs(a) >= jnp.abs(b), (a == 0) & (b == 0)
        large, small = jnp.where(first, a, b), jnp.where(first, b, a)
        # With the norm as |large| (1 + excess), a small entry is not lost to rounding.
        divisor = jnp.where(origin, 1, large)
        size = stop_gradient(divisor)
        ratio = jnp.abs((small / size) / (divisor / size))
        excess = jnp.expm1(jnp.log1p(ratio**self.p) / self.p)
        value = (jnp.abs(large) - large) + jnp.abs(large) * excess - small
        # The origin takes the slope of the diagonal a = b > 0.
        value = jnp.where(origin, (2 ** (1 / self.p - 1) - 1) * (a + b), value)
        if not self.penalty:
            return value
        product = jnp.where((a > 0) & (b > 0), a * b, 0)
        return (1 - self.penalty) * value - self.penalty * product


def _signed_square(t: Array) -> Array:
    return t * jnp.abs(t)


class Mangasarian(eqx.Module):
    """`theta(abs(a - b)) - theta(a) - theta(b)`.

    Args:
        theta: A strictly increasing function with `theta(0) = 0`. The default, `t abs(t)`,
            makes the result smooth, at the price of a zero gradient at the origin.

    Example:
        >>> float(jc.cfunctions.ncp.Mangasarian()(1.0, 2.0))
        -4.0
    """

    theta: Callable[[Array], Array] = eqx.field(static=True, default=_signed_square)

    def __check_init__(self):
        if not callable(self.theta):
            raise TypeError(f"`theta` must be a function, got {self.theta!r}.")

    def __call__(self, a: ArrayLike, b: ArrayLike) -> Array:
        a, b = _pair(a, b)
        value = self.theta(jnp.abs(a - b)) - self.theta(a) - self.theta(b)
        # A fused multiply-add would leave a rounding error where the terms cancel.
        zero = value - jax.lax.stop_gradient(value)
        return jnp.where(jnp.minimum(a, b) == 0, zero, value)

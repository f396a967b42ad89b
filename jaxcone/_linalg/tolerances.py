"""Tolerances that several solvers share, each a power of the dtype's rounding unit."""

import jax.numpy as jnp
from jax.typing import DTypeLike


def epsilon(dtype: DTypeLike) -> float:
    """The spacing of numbers at 1: 2e-16 in float64 and 1e-7 in float32."""
    return float(jnp.finfo(dtype).eps)


def rounding(dtype: DTypeLike) -> float:
    """The relative error that a short sum of products can hold by rounding alone."""
    return 8 * epsilon(dtype)


def half_precision(dtype: DTypeLike) -> float:
    """Half of the digits: where an error of first order equals one of rounding."""
    return epsilon(dtype) ** 0.5


def growth_limit(dtype: DTypeLike) -> float:
    """How far beyond the scale of the data an iterate's size still counts in a residual.

    It is 8,192 in float64 and 54 in float32. So with the default tolerances, no iterate
    excuses an error above 1e-5 of that scale, or 1e-3 in float32.
    """
    return epsilon(dtype) ** -0.25

"""What the attributes of a CVXPY parameter or variable ask of its value."""

from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from .._arrays import Flag, largest
from .._backend import lapack

_SLACK = 1e-6
"""How far a value may pass a bound: the error that a float32 optimiser's step leaves."""
_SHIFT = 1e-10
"""How far an eigenvalue of a zero matrix may pass 0, as in CVXPY."""


def symmetrise(parameter: cp.Parameter, value: Array) -> Array:
    """The symmetric or Hermitian part, if the parameter is declared so.

    CVXPY reads one triangle. This makes both count, so gradients are symmetric too.
    """
    if parameter.attributes["symmetric"]:
        return value / 2 + value.mT / 2
    if any(parameter.attributes[name] for name in ("hermitian", "PSD", "NSD")):
        return value / 2 + value.mT.conj() / 2
    return value


def checks(parameter: cp.Parameter, value: Array) -> dict[str, Flag]:
    """Whether the value has each property that CVXPY's convexity analysis relied on."""
    value, held = jax.lax.stop_gradient(value), {}
    for name, (lower, upper) in _intervals(parameter, value.dtype).items():
        held[name] = ~jnp.any((value < lower - _SLACK) | (value > upper + _SLACK))
    for name, sign in ("PSD", 1), ("NSD", -1):
        if parameter.attributes[name]:
            precision = jnp.finfo(value.dtype)
            shift = float(precision.eps) ** 0.5 * largest(value) + _SHIFT
            identity = jnp.broadcast_to(
                jnp.eye(value.shape[-1], dtype=value.dtype), value.shape
            )
            factor = lapack.cholesky(sign * value + shift * identity)
            held[name] = jnp.all(jnp.isfinite(factor))
    return held


def round_into_bounds(leaf: cp.Parameter | cp.Variable, value: Array) -> Array:
    """The value without the rounding error that would break a sign or a bound."""
    for lower, upper in _intervals(leaf, value.dtype).values():
        fixed = jax.lax.stop_gradient(value)
        moved = jnp.clip(fixed, lower, upper) + (value - fixed)
        value = jnp.where((fixed < lower) | (fixed > upper), moved, value)
    return value


def signature(leaf: cp.Parameter | cp.Variable) -> list:
    """All that a layer reads from a leaf after CVXPY has compiled it, but its name."""
    names = "symmetric", "hermitian", "PSD", "NSD"
    flags = [bool(leaf.attributes[name]) for name in names]
    limits = [*_intervals(leaf, np.dtype(float)).items()]
    return [leaf.shape, leaf.is_complex(), flags, limits]


def _intervals(
    leaf: cp.Parameter | cp.Variable, dtype: np.dtype
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The constant limits on the entries that each attribute sets."""
    signs = {
        "nonneg": (0, np.inf),
        "pos": (0, np.inf),
        "nonpos": (-np.inf, 0),
        "neg": (-np.inf, 0),
    }
    found: dict = {name: ends for name, ends in signs.items() if leaf.attributes[name]}
    if leaf.attributes["boolean"] is True:
        found["boolean"] = 0, 1
    if leaf.bounds is not None:
        found["bounds"] = [
            open_end if isinstance(end, cp.Expression) else end
            for end, open_end in zip(leaf.bounds, (-np.inf, np.inf), strict=True)
        ]

    def full(end: Any) -> np.ndarray:
        end = end.toarray() if scipy.sparse.issparse(end) else end
        return np.broadcast_to(np.asarray(end, dtype), leaf.shape)

    return {name: (full(lower), full(upper)) for name, (lower, upper) in found.items()}

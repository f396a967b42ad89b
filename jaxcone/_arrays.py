"""Checks and arithmetic on arrays that every layer shares."""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

Vector = Float[Array, " n"]
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]
LinearMap = Callable[[Vector], Vector]

_Tree = TypeVar("_Tree")


def as_real(name: str, value: Any) -> Array:
    """Convert an argument to a float32 or float64 array; integers are promoted."""
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must be an array of real numbers, got {type(value).__name__}."
        ) from error
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"`{name}` must be real, got complex numbers ({array.dtype}).")
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return array.astype(jnp.result_type(float))
    if array.dtype.itemsize < 4:
        raise TypeError(f"`{name}` must be float32 or float64, got {array.dtype}.")
    return array.astype(array.dtype) if array.weak_type else array


def as_vector(name: str, value: Any, size: int | None = None) -> Vector:
    """Convert an argument to a real vector, of the given size if there is one."""
    array = as_real(name, value)
    if array.ndim != 1 or size not in (None, array.size):
        expected = "one axis" if size is None else f"shape ({size},)"
        advice = " For a batch of problems, use `jax.vmap`." * (array.ndim > 1)
        raise ValueError(
            f"`{name}` must have {expected}, got shape {array.shape}.{advice}"
        )
    return array


def as_count(name: str, value: Any, least: int) -> int:
    """Convert an argument to a Python integer that is at least `least`."""
    try:
        count = operator.index(value)
    except TypeError:
        count = None
    if count is None or isinstance(value, bool):
        raise TypeError(f"`{name}` must be a Python integer, got {value!r}.")
    if count < least:
        raise ValueError(f"`{name}` must be at least {least}, got {count}.")
    return count


def as_choice(name: str, value: Any) -> bool | None:
    """Check an argument that is True, False, or None to leave the choice open."""
    if not isinstance(value, bool | None):
        raise TypeError(f"`{name}` must be True, False or None, got {value!r}.")
    return value


def common_dtype(*trees: Any) -> np.dtype:
    """The widest floating dtype among the arrays in `trees`, or JAX's default."""
    leaves = jax.tree.leaves(trees)
    dtypes = [leaf.dtype for leaf in leaves if eqx.is_inexact_array(leaf)]
    widest = max(dtypes, key=lambda dtype: dtype.itemsize, default=float)
    return jax.dtypes.canonicalize_dtype(widest)


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, whose value Python cannot read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))  # pyright: ignore[reportAttributeAccessIssue]


def stop_gradient(tree: _Tree) -> _Tree:
    """`lax.stop_gradient` for a tree that may have leaves other than arrays."""
    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    # Outside `jit`, the value of a tracer may be the Python number that it was made from.
    stopped = jax.tree.map(
        lambda leaf: leaf if eqx.is_array(leaf) else jnp.asarray(leaf),
        jax.lax.stop_gradient(arrays),
    )
    return eqx.combine(stopped, rest)


def select(condition: ArrayLike, chosen: _Tree, otherwise: _Tree) -> _Tree:
    """`jnp.where` on every leaf, for one scalar condition."""
    return jax.tree.map(
        lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise
    )


def matmul(left: Array, right: Array) -> Array:
    """A matrix product that GPUs and TPUs may not round to a shorter format."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def largest(array: Array) -> Scalar:
    """The largest absolute entry, and 0 for an empty array."""
    return jnp.max(jnp.abs(array), initial=0)


def norm(array: Array) -> Scalar:
    """The Euclidean norm, also of entries whose squares overflow or underflow."""
    # The bounds keep the reciprocal normal: XLA flushes subnormal numbers to zero.
    tiny = 4 * float(jnp.finfo(array.dtype).tiny)
    peak = jax.lax.stop_gradient(largest(array))
    # XLA may turn (a / s) / scale into a / (s scale), which for a tiny scale is 0 / 0.
    scale = jnp.where(peak == 0, 1, jnp.clip(peak, tiny, 1 / tiny))
    return scale * jnp.sqrt(jnp.sum(jnp.square(array / scale)))


def divide(numerator: ArrayLike, denominator: Array, otherwise: ArrayLike = 0) -> Array:
    """The quotient, and `otherwise` where the denominator is 0, with no NaN in AD."""
    zero = denominator == 0
    return jnp.where(zero, otherwise, numerator / jnp.where(zero, 1, denominator))


def power_of_two(size: Array) -> Array:
    """The nearest power of two, and 1 for a size that is zero or not finite."""
    info = jnp.finfo(size.dtype)
    size = jnp.where((size > 0) & (size < float(info.max) / 2), size * 2**0.5, 1)
    bits = jax.lax.bitcast_convert_type(size, f"int{info.bits}")
    return jax.lax.bitcast_convert_type(bits >> info.nmant << info.nmant, size.dtype)

"""Lanes on trailing axes, where a gather of one entry moves contiguous numbers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

NOWHERE = 2**31 - 1
"""An index out of range, at which a scatter does nothing."""


def take(array: Array, indices: Any) -> Array:
    """`array[indices]` for indices that are known to be in range."""
    at = jnp.asarray(array).at[indices]
    return at.get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(array: Array, indices: Any, amounts: Array) -> Array:
    """The array with the amounts added at those rows."""
    return array.at[indices].add(amounts, mode="drop", wrap_negative_indices=False)


def set_at(array: Array, indices: Any, values: Array) -> Array:
    """The array with those rows replaced."""
    return array.at[indices].set(values, mode="drop", wrap_negative_indices=False)


def lanes_last(function: Callable) -> Callable:
    """`function`, to whose arguments each `vmap` adds a last axis (of 1 if shared)."""
    call = custom_vmap(lambda *arrays: function(*arrays))

    @call.def_vmap
    def batch(size: int, batched: list[bool], *arrays: Array) -> tuple:
        moved = jax.tree.map(
            lambda array, own: to_last(array, 0 if own else None), [*arrays], batched
        )
        results = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), call(*moved))
        return results, jax.tree.map(lambda _: True, results)

    return call


def to_last(array: Array, axis: int | None) -> Array:
    """The array with its new lanes last, or with a last axis of 1 if they share it."""
    return array[..., None] if axis is None else jnp.moveaxis(array, axis, -1)


def lanes_of(count: int, *trees: PyTree) -> tuple[int, ...]:
    """The shape of the `count` axes of lanes that these arrays have between them."""
    leaves = jax.tree.leaves(trees)
    return jnp.broadcast_shapes(*(leaf.shape[leaf.ndim - count :] for leaf in leaves))  # pyright: ignore[reportReturnType]


def over_lanes(function: Callable, count: int, *trees: PyTree) -> PyTree:
    """A function of one lane, for arrays with `count` axes of lanes."""
    if not count:
        return function(*trees)
    (size,), (leaves, structure) = lanes_of(1, trees), jax.tree.flatten(trees)
    axes = [-1 if leaf.shape[-1] == size else None for leaf in leaves]
    leaves = [a if k else a[..., 0] for a, k in zip(leaves, axes, strict=True)]

    def inner(*leaves: Array) -> PyTree:
        return over_lanes(function, count - 1, *structure.unflatten(leaves))

    return jax.vmap(inner, axes, -1)(*leaves)


def per_lane(array: Any, like: Array) -> Array:
    """An array without lanes, shaped to broadcast against one with them."""
    return jnp.reshape(array, array.shape + (1,) * (like.ndim - array.ndim))


def keep_lanes_last(array: Array) -> Array:
    """The array itself, which `vmap` then holds with its lanes last.

    `custom_vmap` hands over its results with the lanes first, and a loop that reads them
    would transpose them back in each round.
    """
    return _keep.bind(array)


_keep = Primitive("keep_lanes_last")
_keep.def_impl(lambda array: array)
_keep.def_abstract_eval(lambda array: array)
mlir.register_lowering(_keep, lambda _, array: [array])
ad.deflinear2(_keep, lambda cotangent, _: [cotangent])
batching.primitive_batchers[_keep] = lambda arrays, axes: (
    _keep.bind(jnp.moveaxis(arrays[0], axes[0], -1)),
    arrays[0].ndim - 1,
)

"""Lanes on trailing axes, where a gather of one entry moves contiguous numbers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array


def lanes_last(function: Callable) -> Callable:
    """`function`, to whose arguments each `vmap` adds a last axis (of 1 if shared)."""
    call = custom_vmap(lambda *arrays: function(*arrays))

    @call.def_vmap
    def batch(size: int, batched: list[bool], *arrays: Array) -> tuple:
        moved = map(to_last, arrays, (0 if own else None for own in batched))
        results = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), call(*moved))
        return results, jax.tree.map(lambda _: True, results)

    return call


def to_last(array: Array, axis: int | None) -> Array:
    """The array with its new lanes last, or with a last axis of 1 if they share it."""
    return array[..., None] if axis is None else jnp.moveaxis(array, axis, -1)


def lanes_of(*vectors: Array) -> tuple[int, ...]:
    """The shape of the lanes that these vectors have between them."""
    return jnp.broadcast_shapes(*(vector.shape[1:] for vector in vectors))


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

"""Lists of updates `x[target] -= a[left] * b[right]`, as tables that one loop runs.

The updates come in levels, and none reads what a later one of its level has written.
Those of one target form segments of `length` terms, and a step of the loop takes `width`
segments of one level. So the compiled program is the same for every pattern. Arrays have
their lanes on trailing axes, where a gather moves contiguous numbers.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from .pattern import Indices, pack, runs, spread

IN_BOUNDS: dict[str, Any] = {
    "mode": "promise_in_bounds",
    "wrap_negative_indices": False,
}

# Rough seconds for one lane on a CPU, between those of a lone lane and of a batch.
STEP_SECONDS = 3e-8
TERM_SECONDS = 5e-10
_SEGMENT_SECONDS = 4e-10

_WIDTHS = (8, 16, 32, 64, 128, 256)
_LENGTHS = (1, 2, 3, 4, 6)


class Steps(NamedTuple):
    """A table with one row per step. Level l takes the steps `bounds[l]:bounds[l + 1]`."""

    table: Indices
    bounds: Indices

    def run(self, step: Callable, carry: Any, level: Array | None = None) -> Any:
        """Apply `step(row, carry)` for the rows of one level, or for all."""
        if not len(self.table):
            return carry
        table = jnp.asarray(self.table)
        ends = self.bounds[[0, -1]] if level is None else _row(self.bounds, level, 2)
        return jax.lax.fori_loop(
            ends[0], ends[1], lambda i, carry: step(_row(table, i, 1)[0], carry), carry
        )


def _row(table: Any, first: Array, count: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(
        table, first, count, allow_negative_indices=False
    )


def in_steps(
    items: Indices, levels: Indices, depth: int, padding: Any, width: int | None = None
) -> Steps:
    """Deal items out to steps of shape `(width, *item.shape)`, level by level."""
    counts = np.bincount(levels, minlength=depth)
    width = width or min(_WIDTHS, key=lambda width: _seconds(counts, width, 2))
    places, lines = pack(counts, width)
    items = items[np.argsort(levels, kind="stable")]
    table = spread(items, places, lines.sum() * width, padding)
    bounds = np.r_[0, np.cumsum(lines)].astype(np.int32)
    return Steps(table.reshape(-1, width, *items.shape[1:]), bounds)


def schedule(
    updates: tuple[Indices, Indices, Indices],
    levels: Indices,
    depth: int,
    padding: tuple[int, int, int],
    descending: bool = False,
) -> Steps:
    """The table for the updates (target, left, right), by level and then by target.

    A step has the shape (1 + 2 length, width): targets, left factors, right factors.
    """
    targets, left, right = updates
    keys = (levels.astype(np.int64) << 32) + (-targets if descending else targets)
    order = np.argsort(keys, kind="stable")
    starts, counts = runs(keys[order])
    targets, levels = targets[order[starts]], levels[order[starts]]
    segments = {k: np.bincount(levels, -(-counts // k)) for k in _LENGTHS}
    width, length = min(
        itertools.product(_WIDTHS, _LENGTHS),
        key=lambda shape: _seconds(segments[shape[1]], *shape),
    )
    places, lines = pack(counts, length)
    factors = [
        spread(side[order], places, lines.sum() * length, blank).reshape(-1, length)
        for side, blank in zip((left, right), padding[1:], strict=True)
    ]
    items = np.column_stack([np.repeat(targets, lines).astype(np.int32), *factors])
    blank = np.repeat(padding, (1, length, length))
    table, bounds = in_steps(items, np.repeat(levels, lines), depth, blank, width)
    return Steps(np.ascontiguousarray(table.mT), bounds)


def _seconds(segments: np.ndarray, width: int, length: int) -> float:
    step = STEP_SECONDS + width * (_SEGMENT_SECONDS + length * TERM_SECONDS)
    return step * np.sum(-(-segments // width))


def take(array: Array, indices: Any) -> Array:
    """`array[indices]` for indices that are known to be in range."""
    return jnp.asarray(array).at[indices].get(**IN_BOUNDS)


def terms(step: Array, a: Array, b: Array) -> list[Array]:
    """The k-th term of every segment of a step, for each k."""
    length = len(step) // 2
    return [take(a, step[1 + k]) * take(b, step[1 + length + k]) for k in range(length)]


def subtract(x: Array, step: Array, terms: list[Array]) -> Array:
    """x less the sum of each segment's terms, at the segment's target."""
    # XLA's CPU compiler makes a far slower kernel of a reduction over a stacked axis.
    return x.at[step[0]].add(-functools.reduce(jnp.add, terms), **IN_BOUNDS)


def sweep(steps: Steps, coefficients: Array, x: Array) -> Array:
    """x after the updates `x[target] -= coefficients[left] * x[right]`."""
    return steps.run(lambda step, x: subtract(x, step, terms(step, coefficients, x)), x)


def per_lane(array: Any, like: Array) -> Array:
    """An array without lanes, shaped to broadcast against one with them."""
    return jnp.reshape(array, array.shape + (1,) * (like.ndim - array.ndim))


def lanes_last(function: Callable) -> Callable:
    """`function`, to whose arguments each `vmap` adds a last axis, of size 1 if shared."""
    call = custom_vmap(lambda *arrays: function(*arrays))

    @call.def_vmap
    def batch(size: int, batched: list[bool], *arrays: Array) -> tuple:
        moved = (
            jnp.moveaxis(array, 0, -1) if has_axis else array[..., None]
            for array, has_axis in zip(arrays, batched, strict=True)
        )
        results = jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), call(*moved))
        return results, jax.tree.map(lambda _: True, results)

    return call


def lanes_of(*vectors: Array) -> tuple[int, ...]:
    """The shape of the lanes that these vectors have between them."""
    return jnp.broadcast_shapes(*(vector.shape[1:] for vector in vectors))

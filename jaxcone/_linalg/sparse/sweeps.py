"""Lists of updates `x[target] -= a[left] * b[right]`, as tables that one loop runs.

The updates come in levels, and none reads what its own level writes.
Those of one target form segments of `length` terms, and a step of the loop takes `width`
segments of one level. So the compiled program is the same for every pattern.
"""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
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
_LENGTHS = (2, 4, 6)
"""LLVM vectorises a step over its lanes only from about 64 terms in lanes times length."""


class Steps(NamedTuple):
    """A table with a row per step. Level l takes the steps `bounds[l]:bounds[l + 1]`."""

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

    def add(self, amounts: Callable, x: Array, level: Array | None = None) -> Array:
        """Add `amounts(items, x)` at each step's targets, the first index of its items.

        XLA's CPU compiler shares a kernel among threads if its operands are large,
        however little of them it reads, and the hand-over takes longer than a step. It
        leaves alone a kernel that writes into part of a buffer. So the amounts go through
        a buffer, and each step ends with an item of padding for the buffer's last row.
        """

        def step(items: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            x, buffer = carry
            buffer = jax.lax.dynamic_update_slice_in_dim(
                buffer, amounts(items[:, :-1], x), 0, axis=0
            )
            return x.at[items[0]].add(buffer, **IN_BOUNDS), buffer

        buffer = jnp.zeros((self.table.shape[-1], *x.shape[1:]), x.dtype)
        return self.run(step, (x, buffer), level)[0]


def _row(table: Any, first: Array, count: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(
        table, first, count, allow_negative_indices=False
    )


def in_steps(
    items: Indices, levels: Indices, depth: int, padding: Any, width: int
) -> Steps:
    """Deal items out to steps of shape `(width, *item.shape)`, level by level."""
    places, lines = pack(np.bincount(levels, minlength=depth), width)
    items = items[np.argsort(levels, kind="stable")]
    table = spread(items, places, lines.sum() * width, padding)
    bounds = np.r_[0, np.cumsum(lines)].astype(np.int32)
    return Steps(table.reshape(-1, width, *items.shape[1:]), bounds)


def additions(items: Indices, levels: Indices, depth: int, padding: Any) -> Steps:
    """Steps for `Steps.add`, of shape `(len(item), width + 1)`, at the best width."""
    counts, length = np.bincount(levels), items.shape[1] // 2
    width = min(_WIDTHS, key=lambda width: _seconds(counts, width, length))
    table, bounds = in_steps(items, levels, depth, padding, width)
    last = np.full_like(table[:, :1], padding)
    return Steps(np.concatenate([table, last], axis=1).mT.copy(), bounds)


def schedule(
    updates: tuple[Indices, Indices, Indices],
    levels: Indices,
    depth: int,
    padding: tuple[int, int, int],
) -> Steps:
    """The table for the updates (target, left, right).

    An item is a segment: its target, its left factors and its right factors.
    """
    targets, left, right = updates
    keys = (levels.astype(np.int64) << 32) + targets
    order = np.argsort(keys, kind="stable")
    starts, counts = runs(keys[order])
    targets, levels = targets[order[starts]], levels[order[starts]]
    segments = {k: np.bincount(levels, -(-counts // k)) for k in _LENGTHS}
    _, length = min(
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
    return additions(items, np.repeat(levels, lines), depth, blank)


def _seconds(segments: np.ndarray, width: int, length: int) -> float:
    step = STEP_SECONDS + width * (_SEGMENT_SECONDS + length * TERM_SECONDS)
    return step * np.sum(-(-segments // width))


def take(array: Array, indices: Any) -> Array:
    """`array[indices]` for indices that are known to be in range."""
    return jnp.asarray(array).at[indices].get(**IN_BOUNDS)


def terms(items: Array, a: Array, b: Array) -> list[Array]:
    """The k-th term of every segment of a step, for each k.

    They stay apart, as XLA's CPU compiler makes a far slower kernel of a stacked sum.
    """
    length = len(items) // 2
    return [
        take(a, items[1 + k]) * take(b, items[1 + length + k]) for k in range(length)
    ]


def total(terms: Iterable[Array]) -> Array:
    """Their sum."""
    return functools.reduce(jnp.add, terms)


def sweep(steps: Steps, coefficients: Array, x: Array) -> Array:
    """x after the updates `x[target] -= coefficients[left] * x[right]`."""
    return steps.add(lambda items, x: -total(terms(items, coefficients, x)), x)

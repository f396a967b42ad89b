"""Lists of updates `x[target] += a[left] * b[right]`, as tables that one scan runs.

The updates come in levels, and none reads what its own level writes. Those of one target
form segments of `length` terms, and a step of the scan takes `width` segments of one
level. So the compiled program is the same for every pattern.
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .costs import Costs
from .layout import NOWHERE, add_at, take
from .pattern import Indices, pack, ragged, runs, spread

_SCATTER = 0.8
"""The cost of scattering a segment's result, in units of one term."""
_LENGTHS = (1, 2, 4, 6)


class Segments(NamedTuple):
    """Rows of a target and then, factor by factor, the indices of its terms."""

    items: Indices
    levels: Indices
    """That of each row, in ascending order."""
    width: int

    def steps(self, depth: int, chosen: Any = slice(None)) -> Indices:
        """The number that each level needs for those rows."""
        return -(-np.bincount(self.levels[chosen], minlength=depth) // self.width)

    def table(self, firsts: Indices, steps: int, padding: Any) -> Indices:
        """Of shape `(steps, len(row), width)`, with each level from its first step on."""
        ranks = ragged(np.bincount(self.levels))[1]
        places = firsts[self.levels] * self.width + ranks
        table = spread(self.items, places, steps * self.width, padding)
        return table.reshape(steps, self.width, self.items.shape[1]).mT


def cheapest_width(counts: np.ndarray, step: float, item: float) -> tuple[float, int]:
    """The least seconds for levels with these numbers of items, and that width."""
    widths = np.unique(np.ceil(counts.max(initial=1) / 2 ** np.arange(0, 24, 0.5)))
    seconds = [
        (step + width * item) * np.ceil(counts / width).sum() for width in widths
    ]
    return min(seconds), int(widths[np.argmin(seconds)])


def segments_of(
    targets: Indices,
    factors: list[Indices],
    levels: Indices,
    blank: list[int],
    costs: Costs,
) -> Segments:
    """The updates, by level and target. `blank` is the index of a zero for each factor."""
    keys = (levels.astype(np.int64) << 32) + targets
    order = np.argsort(keys, kind="stable")
    starts, counts = runs(keys[order])
    targets, levels = targets[order[starts]], levels[order[starts]]
    (_, width), length = min(
        (
            cheapest_width(
                np.bincount(levels, -(-counts // length)),
                costs.step,
                (_SCATTER + length) * costs.term,
            ),
            length,
        )
        for length in _LENGTHS
    )
    places, lines = pack(counts, length)
    columns = [
        spread(side[order], places, lines.sum() * length, zero).reshape(-1, length)
        for side, zero in zip(factors, blank, strict=True)
    ]
    items = np.column_stack([np.repeat(targets, lines).astype(np.int32), *columns])
    return Segments(items, np.repeat(levels, lines), width)


def additions(segments: Segments, steps: Indices, blank: list[int]) -> Indices:
    """The table for `add`, given the steps of each level."""
    length = segments.items.shape[1] // len(blank)
    padding = np.r_[NOWHERE, np.repeat(blank, length)].astype(np.int32)
    table = segments.table(np.cumsum(steps) - steps, steps.sum(), padding)
    last = np.broadcast_to(padding[:, None], table[..., :1].shape)
    return np.concatenate([table, last], axis=2)


def add(x: Array, buffer: Array, targets: Array, amounts: Array) -> tuple[Array, Array]:
    """x with the amounts added, and the buffer, which has one more row than they do.

    XLA's CPU compiler shares a kernel among threads if its operands are large, however
    little of them it reads, and the hand-over takes longer than a step. It leaves alone a
    kernel that writes into part of a buffer.
    """
    buffer = jax.lax.dynamic_update_slice_in_dim(buffer, amounts, 0, axis=0)
    return add_at(x, targets, buffer), buffer


def buffer_for(table: Indices, x: Array) -> Array:
    """That of `add`."""
    return jnp.zeros((table.shape[-1], *x.shape[1:]), x.dtype)


def terms(items: Array, *arrays: Array) -> list[Array]:
    """The k-th term of every segment of a step, for each k.

    They stay apart, as XLA's CPU compiler makes a far slower kernel of a stacked sum.
    """
    indices = jnp.unstack(items[1:, :-1])
    length = len(indices) // len(arrays)
    return [
        functools.reduce(jnp.multiply, map(take, arrays, indices[k::length]))
        for k in range(length)
    ]


def total(terms: Iterable[Array]) -> Array:
    """Their sum."""
    return functools.reduce(jnp.add, terms)


def sweep(table: Indices, coefficients: Array, x: Array) -> Array:
    """x after the updates `x[target] += coefficients[left] * x[right]`."""

    def step(carry: tuple[Array, Array], items: Array) -> tuple[tuple, None]:
        return add(*carry, items[0], total(terms(items, coefficients, carry[0]))), None

    return (
        jax.lax.scan(step, (x, buffer_for(table, x)), table)[0][0] if len(table) else x  # pyright: ignore[reportArgumentType]
    )

"""Where the blocks of a product of cones lie in a flat vector."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Vector

_Item = TypeVar("_Item")

_WASTE = 2
"""Padding may multiply the entries of a group by this much."""
_SMALL_WASTE, _SMALL = 5, 4096
"""And by this much up to so many entries, where one more pass costs more than they do."""


class Layout(eqx.Module):
    """The blocks of a vector, sorted into groups that are each handled by one `vmap`."""

    runs: tuple[tuple[int, int], ...] = eqx.field(static=True)
    """The group and the number of blocks of each stretch of one group, in order."""
    widths: tuple[int, ...] = eqx.field(static=True)
    """The number of entries in one block of each group, with its padding."""
    lengths: tuple[tuple[int, int], ...] | None = eqx.field(static=True, default=None)
    """If some blocks are padded: the true length and the count of each stretch."""

    @property
    def counts(self) -> list[int]:
        """The number of blocks in each group."""
        counts = [0] * len(self.widths)
        for group, count in self.runs:
            counts[group] += count
        return counts

    @property
    def size(self) -> int:
        if self.lengths is not None:
            return sum(length * count for length, count in self.lengths)
        return sum(count * self.widths[group] for group, count in self.runs)

    def _blocks(self) -> tuple[np.ndarray, np.ndarray]:
        """The group and the true length of each block."""
        groups = _decode(self.runs)
        if self.lengths is None:
            return groups, np.array(self.widths, int)[groups]
        return groups, _decode(self.lengths)

    def order(self) -> np.ndarray:
        """The permutation that lists the entries group by group."""
        return np.argsort(np.repeat(*self._blocks()), kind="stable")

    def rows(self) -> list[np.ndarray]:
        """For each group, the entries of each of its blocks, and -1 for padding."""
        groups, lengths = self._blocks()
        starts, rows = np.cumsum(lengths) - lengths, []
        for group, width in enumerate(self.widths):
            own, offsets = groups == group, np.arange(width)
            real = offsets < lengths[own, None]
            rows.append(np.where(real, starts[own, None] + offsets, -1))
        return rows

    def split(self, x: Array) -> list[Array]:
        """One array of shape (count, width, ...) per group, from the first axis of x."""
        if self.lengths is None and self.runs == tuple(enumerate(self.counts)) != ():
            shapes = [*zip(self.counts, self.widths, strict=True)]
            pieces = _cut(x, [count * width for count, width in shapes])
            return [
                a.reshape(*b, *x.shape[1:]) for a, b in zip(pieces, shapes, strict=True)
            ]
        parts = []
        for rows in self.rows():
            part = _take(x, rows)
            if (rows < 0).any():
                real = np.expand_dims(rows >= 0, tuple(range(2, part.ndim)))
                part = jnp.where(real, part, 0)
            parts.append(part)
        return parts

    def join(self, parts: Sequence[Array], like: Array) -> Array:
        """The inverse of `split`; with no groups, an empty array like `like`."""
        if not parts:
            return like[:0]
        flat = [jax.lax.collapse(part, 0, 2) for part in parts]
        real = [np.flatnonzero(rows >= 0) for rows in self.rows()]
        x = jnp.concatenate(list(map(_take, flat, real)))
        return _take(x, np.argsort(self.order()))

    def spread(self, values: Vector, reduce: Callable = jnp.max) -> Vector:
        """Each entry replaced by the largest in its block: weights that keep the cone."""
        parts = self.split(values)
        for k, (part, rows) in enumerate(zip(parts, self.rows(), strict=True)):
            if rows.shape[1] == 1:
                continue
            # A repeated entry changes no extreme, and the other reductions take a mask.
            extreme, mask = reduce in (jnp.max, jnp.min), {}
            if (rows < 0).any():
                part = jnp.where(rows < 0, part[:, :1], part) if extreme else part
                mask = {} if extreme else {"where": rows >= 0}
            total = reduce(part, axis=1, keepdims=True, **mask)
            parts[k] = jnp.broadcast_to(total, part.shape)
        return self.join(parts, values)

    def padded(self, families: Sequence[Hashable]) -> tuple["Layout", list[int]]:
        """Merge groups of one family, other than None, by padding their blocks.

        Returns the new layout, and for each of its groups the widest of the old ones.
        """
        counts, leaders = self.counts, list(range(len(self.widths)))
        classes: dict[Hashable, tuple[int, int, int]] = {}
        for group in sorted(leaders, key=lambda group: -self.widths[group]):
            if families[group] is None:
                continue
            alone = group, counts[group], counts[group] * self.widths[group]
            leader, blocks, entries = classes.get(families[group], (group, 0, 0))
            blocks, entries = blocks + alone[1], entries + alone[2]
            room = max(_WASTE * entries, min(_SMALL_WASTE * entries, _SMALL))
            fits = blocks * self.widths[leader] <= room
            classes[families[group]] = (leader, blocks, entries) if fits else alone
            leaders[group] = leader if fits else group
        kept = list(dict.fromkeys(leaders))
        if len(kept) == len(leaders):
            return self, kept
        runs = encode((kept.index(leaders[group]), count) for group, count in self.runs)
        lengths = tuple((self.widths[group], count) for group, count in self.runs)
        return Layout(runs, tuple(self.widths[group] for group in kept), lengths), kept


def encode(stretches: Iterable[tuple[_Item, int]]) -> tuple[tuple[_Item, int], ...]:
    """Items with their counts, where equal neighbours have become one."""
    return tuple(
        (item, sum(count for _, count in same))
        for item, same in itertools.groupby(stretches, key=lambda pair: pair[0])
    )


def _decode(stretches: tuple[tuple[int, int], ...]) -> np.ndarray:
    items, counts = np.array(stretches, int).reshape(-1, 2).T
    return np.repeat(items, counts)


def _cut(x: Array, sizes: list[int]) -> Sequence[Array]:
    if isinstance(x, np.ndarray) or len(sizes) == 1:
        return np.split(x, np.cumsum(sizes)[:-1]) if sizes[1:] else [x]  # pyright: ignore[reportReturnType]
    return jax.lax.split(x, sizes)


def _take(x: Array, rows: np.ndarray) -> Array:
    """`x[rows]`, as a slice where that will do. A negative row gives any entry."""
    first = int(rows.flat[0]) if rows.size else 0
    if np.array_equal(rows.ravel(), first + np.arange(rows.size)):
        part = x if rows.size == len(x) else x[first : first + rows.size]
        return part.reshape(*rows.shape, *x.shape[1:])
    if isinstance(x, np.ndarray):
        return x[rows]
    indexed = x.at[np.maximum(rows, 0).astype(np.int32)]
    return indexed.get(mode="promise_in_bounds", wrap_negative_indices=False)

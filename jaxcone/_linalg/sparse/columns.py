"""The elimination of single columns, entry by entry.

Column j subtracts `K[i, j] K[k, j] / D[j]` from `K[i, k]`. Each such term is listed at the
level of the column that it changes, so a step adds several to one entry.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..tolerances import epsilon, half_precision
from .analysis import Analysis
from .costs import Costs
from .layout import NOWHERE, add_at, per_lane, take
from .pattern import Indices, ragged
from .store import Store
from .sweeps import (
    Segments,
    add,
    additions,
    buffer_for,
    cheapest_width,
    segments_of,
    sweep,
    terms,
    total,
)
from .tree import heights

_PIVOT = 4
"""The cost of a pivot, in terms."""


def safe_pivots(pivots: Array, sizes: Array, signs: Array) -> Array:
    """The pivots, with a replacement for any of the wrong sign or lost to rounding.

    A replacement well above the rounding error of the pivot's terms keeps that error out
    of later columns.
    """
    lost = signs * pivots <= epsilon(pivots.dtype) * sizes
    sizes = jnp.where(sizes == 0, 1, sizes)
    replacement = jnp.maximum(half_precision(pivots.dtype) * sizes, jnp.abs(pivots))
    return jnp.where(lost, signs * replacement, pivots)


class Columns:
    """The tables of the single columns. Arrays have their lanes last."""

    def __init__(self, analysis: Analysis, store: Store, signs: Indices):
        self.store, n, single, costs = store, store.n, store.single, analysis.costs
        parents = store.numbers[analysis.tree.parents[store.nodes[:single]]]
        levels = heights(np.minimum(parents, single))
        depth = int(levels.max(initial=-1)) + 2
        levels = np.r_[levels, np.full(n - single, depth - 1)]
        count = np.searchsorted(store.columns, single)
        rows, columns = store.rows[:count], store.columns[:count]
        self.columns = np.r_[0, columns].astype(np.int32)
        """That of the zero, and of each entry of L."""

        def substitution(
            targets: Indices, sources: Indices, levels: Indices
        ) -> Indices:
            factors, blank = [1 + np.arange(count), sources], [0, n]
            segments = segments_of(targets, factors, levels, blank, costs)
            return additions(segments, segments.steps(depth), blank)

        self.up = substitution(rows, columns, levels[rows])
        self.down = substitution(columns, rows, depth - 1 - levels[columns])

        blank = [store.zero] * 3
        updates = self._outer_products(rows, columns, levels, blank, costs)
        pivots = self._pivots(levels[:single], signs, costs)
        # A step takes its updates and then its pivots, which wait only for the diagonal.
        diagonal = updates.steps(depth, updates.items[:, 0] < store.reciprocals)
        own = pivots.steps(depth)
        steps = np.maximum(updates.steps(depth), np.maximum(diagonal - 1, 0) + own)
        self.updates = additions(updates, steps, blank)
        padding = [store.zero, store.zero, NOWHERE, 1]
        self.pivots = pivots.table(np.cumsum(steps) - own, steps.sum(), padding)

    def _outer_products(
        self,
        rows: Indices,
        columns: Indices,
        levels: Indices,
        blank: list,
        costs: Costs,
    ) -> Segments:
        store, ends = self.store, np.searchsorted(columns, columns, side="right")
        upper, offsets = ragged(ends - np.arange(ends.size))
        lower = upper + offsets
        targets = store.slots(rows[lower], rows[upper], NOWHERE)
        # Each term of a diagonal entry is listed again, for that pivot's size.
        again = upper[offsets == 0]
        targets = np.r_[targets, store.sizes + rows[again]]
        lower, upper = np.r_[lower, again], np.r_[upper, again]
        first = store.zero + 1
        factors = [first + upper, store.reciprocals + columns[upper], first + lower]
        return segments_of(targets, factors, levels[rows[upper]], blank, costs)

    def _pivots(self, levels: Indices, signs: Indices, costs: Costs) -> Segments:
        store, nodes = self.store, np.argsort(levels, kind="stable")
        items = nodes, store.sizes + nodes, store.reciprocals + nodes, signs[nodes]
        width = cheapest_width(np.bincount(levels), costs.step, _PIVOT * costs.term)[1]
        return Segments(np.column_stack(items), levels[nodes], width)

    def eliminate(self, matrix: Array) -> tuple[Array, tuple[Array, Array]]:
        """The Schur complement in its slots; and -L with -1 / D."""
        store = self.store

        def step(carry: tuple[Array, Array], tables: tuple) -> tuple[tuple, None]:
            (matrix, buffer), (items, pivots) = carry, tables
            targets, products = items[0], terms(items, matrix, matrix, matrix)
            is_size = (targets >= store.sizes) & (targets < store.reciprocals)
            sizes = total(map(jnp.abs, products))
            amounts = jnp.where(per_lane(is_size[:-1], sizes), sizes, total(products))
            matrix, buffer = add(matrix, buffer, targets, amounts)
            diagonal, sizes, targets, signs = jnp.unstack(pivots)
            signs = per_lane(signs, matrix).astype(matrix.dtype)
            pivots = safe_pivots(take(matrix, diagonal), take(matrix, sizes), signs)
            return (add_at(matrix, targets, -1 / pivots), buffer), None

        start = matrix, buffer_for(self.updates, matrix)
        matrix = jax.lax.scan(step, start, (self.updates, self.pivots))[0][0]
        reciprocals = matrix[store.reciprocals : store.zero]
        entries = matrix[store.zero : store.zero + self.columns.size]
        return matrix, (entries * take(reciprocals, self.columns), reciprocals)

    def forward(self, factors: tuple[Array, Array], x: Array) -> Array:
        """`inv(L D) x`."""
        x, single = sweep(self.up, factors[0], x), self.store.single
        return jnp.concatenate([-factors[1] * x[:single], x[single:]])

    def backward(self, factors: tuple[Array, Array], x: Array) -> Array:
        """`inv(L') x`."""
        return sweep(self.down, factors[0], x)

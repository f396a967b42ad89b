"""The tables of indices that a factorisation and its solves run through.

Nodes are numbered in order of elimination, with the root last. One vector holds

    the diagonal | L by columns | a zero | a spare | the pivots' sizes | the root, square

and the factor is the part before the sizes. Padding reads the zero and writes the spare.
"""

import functools

import numpy as np

from .analysis import Analysis
from .panels import PANEL, TILE
from .pattern import Indices, pack, ragged, runs, spread
from .sweeps import Steps, additions, in_steps, schedule
from .tree import heights

_TILES_PER_STEP = 4
"""Enough work to hide the cost of a step, and little padding near the top of the tree."""
_AT_ONCE = 2**21
"""The slots looked up together, which bounds the temporary arrays."""


class Tables:
    """Everything about a factorisation that depends on the pattern alone.

    Attributes:
        order: The caller's number for each node, and `places` its inverse.
        split: The number of nodes before the root.
        assembly: The slot of each entry of the pattern.
        updates: The outer products of single columns, each listed at the level of the
            column that it changes. Then `scalings` divides the level's single columns by
            their pivots, `tiles` eliminates its panels, and `pairs` subtracts theirs.
        forward: The substitution with L, and `backward` that with L'.
    """

    def __init__(self, analysis: Analysis):
        tree, n = analysis.tree, analysis.root.size
        nodes = np.argsort(analysis.root, kind="stable")
        renumber = np.r_[np.argsort(nodes), n]
        self.order = tree.order[nodes].astype(np.int32)
        self.places = np.argsort(self.order).astype(np.int32)
        self.n, self.split = n, n - int(analysis.root.sum())
        sparse = nodes[: self.split]
        parents = np.minimum(renumber[tree.parents[sparse]], self.split)

        rows, columns = (renumber[side] for side in tree.entries())
        self._keys = np.sort((columns * n + rows)[columns < self.split])
        self._columns, self._rows = np.divmod(self._keys, max(n, 1))
        self.zero = n + self._keys.size
        self.spare, self.sizes = self.zero + 1, self.zero + 2
        self.root = self.sizes + n
        self.length = self.root + (n - self.split) ** 2
        if self.length > np.iinfo(np.int32).max:
            raise MemoryError(f"A factor of {analysis.entries:,} entries is too large.")
        pattern = analysis.pattern
        ends = np.sort(
            [self.places[pattern.rows], self.places[pattern.columns]], axis=0
        )
        self.assembly = self._slots(ends[1], ends[0], self.spare)

        panels = analysis.panels[sparse]
        levels = self._levels(parents, np.where(panels < 0, n + sparse, panels))
        self.depth = int(levels.max(initial=0)) + 1
        self.updates = self._outer_products(panels < 0, levels)
        self.scalings = self._scalings(panels < 0, levels)
        self.tiles, self.pairs = self._panels(panels, levels)
        self.forward, self.backward = self._substitutions(self._levels(parents, sparse))

    def _slots(self, rows: Indices, columns: Indices, missing: int) -> Indices:
        """Where each entry is stored; `missing` if it is not in the lower triangle."""
        if len(rows) > 1 and np.broadcast(rows, columns).size > _AT_ONCE:
            halves = (np.array_split(side, 2) for side in (rows, columns))
            parts = zip(*halves, strict=True)
            return np.concatenate([self._slots(i, j, missing) for i, j in parts])
        n, split = self.n, self.split
        keys = columns.astype(np.int64) * n + rows
        found = np.searchsorted(self._keys, keys)
        slots = np.where(np.r_[self._keys, -1][found] == keys, n + found, missing)
        in_root = self.root + (columns - split) * (n - split) + rows - split
        slots = np.where(
            rows == columns, rows, np.where(columns < split, slots, in_root)
        )
        return np.where((rows < columns) | (columns < 0), missing, slots).astype(
            np.int32
        )

    def _levels(self, parents: Indices, groups: Indices) -> Indices:
        """Each node's level, if a group of nodes takes one. The root's is the last."""
        own = heights(parents, groups != np.r_[groups, -1][parents])
        shared = np.zeros(groups.max(initial=0) + 1, int)
        np.maximum.at(shared, groups, own)
        return np.r_[shared[groups], np.full(self.n - self.split, shared.max() + 1)]

    def _outer_products(self, single: np.ndarray, levels: Indices) -> Steps:
        """K[i, k] -= K[i, j] L[k, j], for i >= k > j."""
        n, rows, columns = self.n, self._rows, self._columns
        ends = np.searchsorted(columns, columns, side="right")
        upper, offsets = ragged(
            np.where(single[columns], ends - np.arange(ends.size), 0)
        )
        lower = upper + offsets
        targets = self._slots(rows[lower], rows[upper], self.spare)
        padding = self.spare, self.zero, self.zero

        # Each term of a diagonal entry is listed again, for that pivot's size.
        again = upper[offsets == 0]
        targets = np.r_[targets, self.sizes + rows[again]]
        lower, upper = np.r_[lower, again], np.r_[upper, again]
        updates = targets, n + lower, n + upper
        return schedule(updates, levels[rows[upper]], self.depth, padding)

    def _scalings(self, single: np.ndarray, levels: Indices) -> Steps:
        """The slot and the column of each entry of a single column, with its diagonal."""
        nodes, entries = np.flatnonzero(single), np.flatnonzero(single[self._columns])
        columns = np.r_[nodes, self._columns[entries]]
        items = np.column_stack([np.r_[nodes, self.n + entries], columns])
        return additions(items, levels[columns], self.depth, (self.spare, 0))

    def _panels(self, panels: Indices, levels: Indices) -> tuple[Steps, Steps]:
        """The tables for tiles and for pairs of tiles.

        A tile lists the slots of [K11, K21'], and under them those of the rows' sizes. A
        pair lists those of [D, U21'] for its two tiles, and under them its targets.
        """
        pivots, rows, owners = self._tiles(panels)
        nodes = np.column_stack([pivots[owners], rows])
        tiles = self._slots(nodes[:, None, :], nodes[:, :PANEL, None], self.zero)
        sizes = np.where(nodes < 0, self.zero, self.sizes + nodes)[:, None]

        first, second = ragged(ragged(runs(owners)[1])[1] + 1)
        second = first - second
        targets = self._slots(rows[first, None, :], rows[second, :, None], self.spare)
        diagonal = np.where(pivots < 0, self.zero, pivots)[owners[first], None]
        diagonal = np.pad(diagonal, ((0, 0), (0, 0), (0, TILE - PANEL)), "edge")
        sides = tiles[second, :, PANEL:], tiles[first, :, PANEL:]
        pairs = np.concatenate([diagonal, *sides, targets], axis=1, dtype=np.int32)
        tiles = np.concatenate([tiles, sizes], axis=1, dtype=np.int32)
        levels = levels[pivots[owners, 0]]
        return (
            in_steps(tiles, levels, self.depth, self.zero, _TILES_PER_STEP),
            in_steps(pairs, levels[first], self.depth, self.zero, _TILES_PER_STEP),
        )

    def _tiles(self, panels: Indices) -> tuple[Indices, Indices, Indices]:
        """Each panel's columns, and each tile's rows and panel, padded with -1."""
        members = np.flatnonzero(panels >= 0)
        members = members[np.argsort(panels[members], kind="stable")]
        places, lines = pack(runs(panels[members])[1], PANEL)
        pivots = spread(members, places, lines.size * PANEL, -1).reshape(-1, PANEL)
        labels = spread(places // PANEL, members, self.n, -1).astype(np.int64)
        own = labels[self._columns]
        below = (own >= 0) & (own != labels[self._rows])
        own, rows = np.divmod(np.unique((own * self.n + self._rows)[below]), self.n)
        # A panel without rows below it still needs a tile, for its triangle.
        bare = np.setdiff1d(np.arange(lines.size), own)
        rows = np.insert(rows, np.searchsorted(own, bare), -1)
        places, lines = pack(np.bincount(np.r_[own, bare]), TILE)
        rows = spread(rows, places, lines.sum() * TILE, -1).reshape(-1, TILE)
        return pivots, rows, ragged(lines)[0]

    def _substitutions(self, levels: Indices) -> tuple[Steps, Steps]:
        """x[i] -= L[i, j] x[j] up the tree, and x[j] -= L[i, j] x[i] down it."""
        rows, columns = self._rows, self._columns
        slots, top = self.n + np.arange(rows.size), levels.max(initial=0)
        padding = self.n, self.zero, self.n
        return (
            schedule((rows, slots, columns), levels[rows], top + 1, padding),
            schedule((columns, slots, rows), top - levels[columns], top + 1, padding),
        )


@functools.lru_cache(maxsize=4)
def tables_of(analysis: Analysis) -> Tables:
    """The tables, of which few are kept: they are large, and only tracing needs them."""
    return Tables(analysis)

"""Where each number of a factorisation is kept while the nodes are eliminated.

Nodes are numbered in order of elimination: single columns, blocks, and the root. One
vector holds

    the diagonal | the pivots' sizes | -1 / pivots | a zero | L by columns | the root.

A pivot's size is the sum of the magnitudes of the terms that made it.
"""

import numpy as np

from .analysis import Analysis
from .layout import NOWHERE
from .pattern import Indices

_AT_ONCE = 2**21
"""The slots looked up together, which bounds the temporary arrays."""


class Store:
    """The numbering of nodes and slots.

    Attributes:
        nodes: The tree's number for each node, and `numbers` its inverse.
        order: The caller's number for each node, and `places` its inverse.
        single: The number of single columns, and `split` that of nodes before the root.
        rows: Those of the entries of L outside the root, and `columns` theirs.
    """

    def __init__(self, analysis: Analysis):
        tree, n = analysis.tree, analysis.single.size
        levels = [level.nodes for stage in analysis.stages for level in stage.levels]
        before = np.concatenate([np.flatnonzero(analysis.single), *levels])
        self.nodes = np.r_[before, np.setdiff1d(np.arange(n), before)]
        self.numbers = np.r_[np.argsort(self.nodes), n]
        self.order = tree.order[self.nodes].astype(np.int32)
        self.places = np.argsort(self.order).astype(np.int32)
        self.n, self.single, self.split = n, int(analysis.single.sum()), before.size

        self.sizes, self.reciprocals = n, 2 * n
        self.zero = self.reciprocals + self.single
        self.root = self.zero + 1 + int(tree.counts[before].sum())
        self.length = self.root + (n - self.split) ** 2
        if self.length >= NOWHERE:
            raise MemoryError(f"A factor of {self.length:,} entries is too large.")
        rows, columns = (self.numbers[side] for side in tree.entries())
        self._keys = np.sort((columns * n + rows)[columns < self.split])
        self.columns, self.rows = np.divmod(self._keys, max(n, 1))

    def slots(self, rows: Indices, columns: Indices, missing: int) -> Indices:
        """Where each entry is; `missing` above the diagonal, outside L, or in row n."""
        if len(rows) > 1 and np.broadcast(rows, columns).size > _AT_ONCE:
            halves = (np.array_split(side, 2) for side in (rows, columns))
            parts = zip(*halves, strict=True)
            return np.concatenate([self.slots(i, j, missing) for i, j in parts])
        n, split = self.n, self.split
        keys = columns.astype(np.int64) * n + rows
        slots = self.root + (columns - split) * (n - split) + rows - split
        if np.any(columns < split):
            found = np.minimum(np.searchsorted(self._keys, keys), self._keys.size - 1)
            known = self._keys[found] == keys if self._keys.size else False
            own = np.where(known, self.zero + 1 + found, missing)
            slots = np.where(columns < split, own, slots)
        slots = np.where(rows == columns, rows, slots)
        return np.where((rows < columns) | (rows >= n), missing, slots).astype(np.int32)

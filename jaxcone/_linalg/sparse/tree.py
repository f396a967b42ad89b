"""The elimination tree, and the pattern of the factor L that it implies.

A column's parent is the first row below its diagonal in L. Row i of L holds the nodes on
the paths up to i from the entries of row i of the matrix (Liu, "The role of elimination
trees in sparse factorization"). In postorder, those paths are made disjoint by ending each
where it meets the next.
"""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from .pattern import Indices, Pattern, ragged


class EliminationTree:
    """The tree for an order of elimination, in time and memory that ignore the fill.

    Attributes:
        order: The given order, rearranged as a postorder. Nodes are places in it.
        parents: Each node's parent, or n for the top of a tree.
        depths: The number of each node's ancestors.
        counts: The number of entries below the diagonal in each column of L.
    """

    def __init__(self, pattern: Pattern, order: Indices):
        n = order.size
        parents = _parents(_lower_triangle(pattern, order))
        places, sizes, depths = _postorder(parents)
        back = np.argsort(places)
        self.order, self.depths = order[back], depths[back]
        self.parents = np.r_[places, n][parents[back]]

        rows, columns = _lower_triangle(pattern, self.order).tocoo().coords
        followed = np.r_[rows[1:] == rows[:-1], False][: rows.size]
        ends = self._last_before(
            columns, np.where(followed, np.roll(columns, -1), rows)
        )
        lengths = self.depths[columns] - self.depths[ends] + 1
        self._paths = np.array([rows, columns, lengths], np.int32)
        # A path passes through a node if it starts in the node's subtree and ends above.
        change = np.bincount(columns, minlength=n)
        change -= np.bincount(self.parents[ends], minlength=n)
        total = np.r_[0, np.cumsum(change)]
        self.counts = total[1:] - total[np.arange(n) + 1 - sizes[back]]

    def entries(self) -> tuple[Indices, Indices]:
        """The rows and columns of the entries of L below its diagonal."""
        rows, starts, lengths = self._paths
        path, climbed = ragged(lengths)
        # An ancestor is the first node of its depth to follow in the postorder.
        n = self.order.size
        keys = np.sort(self.depths * n + np.arange(n))
        wanted = (self.depths[starts[path]] - climbed) * n + starts[path]
        return rows[path], keys[np.searchsorted(keys, wanted)] % n

    def _last_before(self, nodes: Indices, limits: Indices) -> Indices:
        """The highest node above each that precedes its limit, by binary lifting."""
        jumps = [np.r_[self.parents, self.parents.size]]
        for _ in range(int(self.depths.max(initial=0)).bit_length() - 1):
            jumps.append(jumps[-1][jumps[-1]])
        for jump in reversed(jumps):
            nodes = np.where((above := jump[nodes]) < limits, above, nodes)
        return nodes


def heights(parents: Indices) -> Indices:
    """The length of the longest path up to each node."""
    found = [0] * (parents.size + 1)
    for node, parent in enumerate(parents.tolist()):
        found[parent] = max(found[parent], found[node] + 1)
    return np.array(found[:-1], int)


def subtree_maxima(parents: Indices, values: Indices) -> Indices:
    """The largest value in each node's subtree."""
    found = [*values.tolist(), 0]
    for node, parent in enumerate(parents.tolist()):
        found[parent] = max(found[parent], found[node])
    return np.array(found[:-1], int)


def _lower_triangle(pattern: Pattern, order: Indices) -> scipy.sparse.csr_array:
    """The reordered pattern below the diagonal, with each entry's row as its value."""
    places = np.argsort(order)
    columns, rows = np.sort([places[pattern.rows], places[pattern.columns]], axis=0)
    off = rows != columns
    lower = scipy.sparse.csr_array(
        (np.ones(off.sum()), (rows[off], columns[off])), pattern.shape
    )
    lower.sum_duplicates()
    lower.data[:] = np.repeat(np.arange(order.size), np.diff(lower.indptr))
    return lower


def _parents(lower: scipy.sparse.csr_array) -> Indices:
    """Liu's algorithm, on a spanning forest that joins the same nodes at each row."""
    n = lower.indptr.size - 1
    parents, ancestors = [n] * n, list(range(n))
    columns, rows = np.sort(minimum_spanning_tree(lower).tocoo().coords, axis=0)
    order = np.argsort(rows)
    for row, node in zip(rows[order].tolist(), columns[order].tolist(), strict=True):
        while (above := ancestors[node]) != node:
            ancestors[node], node = row, above
        parents[node] = ancestors[node] = row
    return np.array(parents, int)


def _postorder(parents: Indices) -> tuple[Indices, Indices, Indices]:
    """Each node's place in a postorder, the size of its subtree, and its depth."""
    n, above = parents.size, parents.tolist()
    sizes, places, depths, ends = [1] * (n + 1), [0] * n, [-1] * (n + 1), [n] * (n + 1)
    for node, parent in enumerate(above):
        sizes[parent] += sizes[node]
    for node in reversed(range(n)):
        parent = above[node]
        places[node] = ends[node] = ends[parent] - 1
        ends[parent] -= sizes[node]
        depths[node] = depths[parent] + 1
    return np.array(places, int), np.array(sizes[:n], int), np.array(depths[:n], int)

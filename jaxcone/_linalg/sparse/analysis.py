"""How to factor a pattern, and what that will cost, before any large table is built.

Each column is eliminated in one of three ways, whichever is predicted to be cheapest: entry
by entry in a sweep, with its neighbours as a dense panel, or in the dense root.
"""

import dataclasses
import functools
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from . import ordering
from .panels import PANEL, panel_seconds
from .pattern import Indices, Pattern, ragged, runs
from .sweeps import STEP_SECONDS, TERM_SECONDS
from .tree import EliminationTree, heights, subtree_maxima

_SOLVES = 6
"""The solves that one factorisation is expected to serve."""
_PADDING = 1.6
"""The usual cost of an update in a sweep, with its padding and scatter, in terms."""
_SHARED = 0.7
"""The share of its parent's rows from which a column joins its supernode."""
_PANELS_SAVE = 1e-4
"""The seconds that panels must save to be worth their time in the compiler."""


@dataclasses.dataclass(frozen=True)
class Analysis:
    """A plan for the LDL' of the matrices with one pattern.

    Attributes:
        cost: The predicted seconds of a factorisation and six solves, for one lane.
        entries: The numbers that the factor stores.
        indices: Roughly, the 32-bit indices in the tables. Building them takes a few
            times their memory.
        tree: The elimination tree. The arrays below have an entry for each of its nodes.
        panels: Labels of the groups that are eliminated as dense panels, or -1.
        root: Whether the node is left to the dense root.
    """

    pattern: Pattern
    late: bytes = dataclasses.field(repr=False)
    cost: float = dataclasses.field(compare=False)
    entries: int = dataclasses.field(compare=False)
    indices: int = dataclasses.field(compare=False)
    tree: EliminationTree = dataclasses.field(compare=False, repr=False)
    panels: Indices = dataclasses.field(compare=False, repr=False)
    root: np.ndarray = dataclasses.field(compare=False, repr=False)


def analyse(pattern: Pattern, late: Any = ()) -> Analysis:
    """The cheapest plan found for a symmetric quasi-definite matrix.

    Args:
        pattern: Its entries off the diagonal, each on one side only.
        late: Nodes to leave to the dense root, which is factored with pivoting.
    """
    if pattern.shape[0] != pattern.shape[1]:
        raise ValueError(f"`pattern` must be square, got shape {pattern.shape}.")
    return _cheapest(pattern, np.unique(np.asarray(late, np.int64)).tobytes())


@functools.lru_cache(maxsize=16)
def _cheapest(pattern: Pattern, late: bytes) -> Analysis:
    orders = ordering.candidates(pattern, np.frombuffer(late, np.int64))
    plans = (_plan(pattern, late, EliminationTree(pattern, order)) for order in orders)
    return min(plans, key=lambda plan: plan.cost)


def _plan(pattern: Pattern, late: bytes, tree: EliminationTree) -> Analysis:
    counts = tree.counts.astype(float)
    # A column's outer product, and its scaling.
    updates = counts * (counts + 1) / 2 + 4 * (counts + 1)
    panels, seconds = _panels(tree, _PADDING * TERM_SECONDS * updates)
    seconds += _SOLVES * 2 * _PADDING * TERM_SECONDS * counts
    # A level takes a few steps in the factorisation, and two in each solve.
    levels = heights(tree.parents, np.ones(counts.size, int))
    waiting = STEP_SECONDS * (6 + 2 * _SOLVES) * levels
    forced = np.isin(tree.order, np.frombuffer(late, np.int64))
    root, cost = _root(tree, seconds, waiting, forced)
    entries = int(np.sum(tree.counts[~root] + 1)) + int(root.sum()) ** 2
    panels = np.where(root, -1, panels)
    indices = int(np.sum(np.where(panels < 0, 3 * updates, counts**2 / PANEL)[~root]))
    return Analysis(pattern, late, cost, entries, indices, tree, panels, root)


def _supernodes(tree: EliminationTree) -> Indices:
    """Labels of the chains in which each column has most of the rows of the next."""
    n, parents = tree.order.size, tree.parents
    nested = np.flatnonzero(tree.counts > _SHARED * np.r_[tree.counts, 2 * n][parents])
    nested = nested[np.argsort(-tree.counts[nested], kind="stable")]
    joined = nested[np.unique(parents[nested], return_index=True)[1]]
    links = np.ones(joined.size), (joined, parents[joined])
    return connected_components(scipy.sparse.csr_array(links, (n, n)), False)[1]


def _cut(keys: Indices) -> Indices:
    """Labels for groups of at most `PANEL` equal keys, in their order."""
    order = np.argsort(keys, kind="stable")
    ranks = ragged(runs(keys[order])[1])[1] % PANEL
    return (np.cumsum(ranks == 0) - 1)[np.argsort(order)]


def _panels(tree: EliminationTree, seconds: np.ndarray) -> tuple[Indices, np.ndarray]:
    """The panel of each node or -1, and its seconds, given those in a sweep.

    A panel is part of a supernode, or single columns whose parent has all their rows.
    """
    n, supernodes = seconds.size, _supernodes(tree)
    single = np.bincount(supernodes)[supernodes] == 1
    rows = np.where(single, np.r_[tree.counts + 1, 0][tree.parents], tree.counts)
    siblings = single & (2 * tree.counts > rows)
    groups = _cut(np.where(siblings, n + tree.parents, supernodes))
    tops = np.zeros(n, int)
    np.maximum.at(tops, groups, np.arange(n))
    sizes = np.bincount(groups)[groups]
    dense = panel_seconds(rows[tops[groups]]) / sizes
    saved = np.bincount(groups, seconds - dense)
    if saved[saved > 0].sum() < _PANELS_SAVE:
        return np.full(n, -1), seconds
    chosen = saved[groups] > 0
    return np.where(chosen, groups, -1), np.where(chosen, dense, seconds)


def _root(
    tree: EliminationTree, seconds: np.ndarray, waiting: np.ndarray, forced: np.ndarray
) -> tuple[np.ndarray, float]:
    """The top of the tree that is best left to LAPACK, and the cost of the whole."""
    n = forced.size
    fullest = subtree_maxima(tree.parents, np.where(forced, n, tree.counts))
    # Every node comes after its parent, so any start of this order can be the root.
    order = np.argsort(fullest, kind="stable")[::-1]
    rest = np.cumsum(seconds[order[::-1]]) + np.maximum.accumulate(waiting[order[::-1]])
    costs = np.r_[rest[::-1], 0] + dense_seconds(np.arange(n + 1.0))
    size = forced.sum() + np.argmin(costs[forced.sum() :])
    return np.argsort(order) < size, float(costs[size])


def dense_seconds(order: np.ndarray) -> np.ndarray:
    """The rough time of an LU of each order, with its solves."""
    factorisation = 1e-5 + 1e-7 * order + 1e-8 * order**2 + 2e-11 * order**3
    return np.where(order > 0, factorisation + _SOLVES * (2e-6 + 5e-10 * order**2), 0)

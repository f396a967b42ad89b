"""How to factor a pattern, and what that will cost, before any large table is built.

The bottom of the elimination tree is eliminated in single columns, its middle in levels
of dense blocks, and its top as one dense root. The platform's costs place the two cuts: a
CPU keeps most columns single, and an accelerator hardly any.
"""

import dataclasses
import functools

import numpy as np

from .costs import SOLVES, Costs
from .levels import Level, Stage, levels_of, stages_of
from .ordering import trees
from .pattern import Pattern
from .tree import EliminationTree, heights, subtree_maxima

MEMORY = 5e7
"""The numbers that a factorisation may store."""
_INDICES = 4096
"""The indices in the tables for each column of a block."""
_PADDING = 2
"""The usual cost of a term in a sweep, with its padding and its scatter."""


@dataclasses.dataclass(frozen=True)
class Analysis:
    """A plan for the factors of the matrices with one pattern, on one platform.

    Attributes:
        seconds: The predicted time of a factorisation and six solves, for one lane.
        tree: The elimination tree.
        single: Whether each of its nodes is eliminated as a single column.
        stages: The dense blocks. The nodes that are left make up the root.
    """

    pattern: Pattern
    costs: Costs
    seconds: float = dataclasses.field(compare=False)
    tree: EliminationTree = dataclasses.field(compare=False, repr=False)
    single: np.ndarray = dataclasses.field(compare=False, repr=False)
    stages: list[Stage] = dataclasses.field(compare=False, repr=False)


def fits(pattern: Pattern) -> bool:
    """Whether the factor fits in memory. A dense block stores both of its triangles."""
    return min(2 * tree.counts.sum() for tree in trees(pattern)) <= MEMORY


@functools.lru_cache(maxsize=16)
def analyse(pattern: Pattern, costs: Costs) -> Analysis:
    """The cheapest plan found for a symmetric matrix, given one side of each entry."""
    if pattern.shape[0] != pattern.shape[1]:
        raise ValueError(f"`pattern` must be square, got shape {pattern.shape}.")
    plans = (
        Analysis(pattern, costs, seconds, tree, single, stages)
        for tree in trees(pattern)
        for seconds, single, stages in _plans(tree, costs)
    )
    return min(plans, key=lambda plan: plan.seconds)


def _plans(
    tree: EliminationTree, costs: Costs
) -> list[tuple[float, np.ndarray, list[Stage]]]:
    """One without blocks, and one for each tier at which they may begin."""
    n, counts = tree.order.size, tree.counts.astype(float)
    terms = counts * (counts + 1) / 2 + 4 * (counts + 1) + 2 * SOLVES * counts
    seconds = _PADDING * costs.term * terms
    # A level of single columns takes a few steps to factor, and two in each solve.
    level = heights(tree.parents)
    waiting = costs.step * (4 + 2 * SOLVES) * level

    # No node is fuller than its parent, so any start of this order can go first.
    fullest = subtree_maxima(tree.parents, tree.counts)
    order = np.argsort(fullest, kind="stable")
    sweeps = np.r_[0, np.cumsum(seconds[order]) + np.maximum.accumulate(waiting[order])]
    totals = sweeps + costs.root(np.arange(n, -1, -1))
    plans = [(float(totals.min()), np.argsort(order) < totals.argmin(), [])]

    # The nodes of a tier have about equally many rows, so their blocks need little padding.
    tiers = 1 + np.ceil(np.log2(np.maximum(fullest / costs.rows, 1)))
    tiers[(fullest <= costs.single[0]) & (level < costs.single[1])] = 0
    levels: list[Level] = []
    for tier in np.unique(tiers[tiers > 0])[::-1]:
        nodes, single = np.flatnonzero(tiers == tier), tiers < tier
        levels = (
            _cheapest_levels(tree, nodes, costs.rows * 2 ** (tier - 1), costs) + levels
        )
        left = np.cumsum([0, *(each.nodes.size for each in levels[::-1])])[::-1]
        blocks = np.cumsum([0, *(Stage.of([each], costs).seconds for each in levels)])
        cut = int(np.argmin(blocks + costs.root(left)))
        stages = stages_of(levels[:cut], costs)
        total = seconds[single].sum() + waiting[single].max(initial=0)
        total += sum(stage.seconds + costs.stage for stage in stages)
        plans.append((float(total + costs.root(left[cut])), single, stages))
    return plans


def _cheapest_levels(
    tree: EliminationTree, nodes: np.ndarray, tallest: float, costs: Costs
) -> list[Level]:
    # Each block has a table of its updates, so a very tall one must be wide too.
    least = int(min(tallest**2 / _INDICES, tallest))
    widths = {max(width, least) for width in (*costs.widths, int(tallest) // 2)}
    return min(
        (levels_of(tree, nodes, width, tallest) for width in sorted(widths)),
        key=lambda levels: sum(Stage.of([level], costs).seconds for level in levels),
    )

"""Cutting an elimination tree into levels of dense blocks, and those into stages.

A level takes every maximal subtree, up to some width, of what the earlier ones have left.
Siblings share a block if they fit, so that one product updates their common boundary. A
stage is a run of levels that are padded to one shape, and so is compiled once.
"""

import itertools
from typing import NamedTuple

import numpy as np

from .costs import Costs
from .pattern import Indices, runs
from .sweeps import cheapest_width
from .tree import EliminationTree

_MOST_STAGES = 6


class Level(NamedTuple):
    """Blocks that do not depend on each other."""

    nodes: Indices
    blocks: Indices
    """That of each node, numbered from 0."""
    size: int
    """The number of blocks."""
    width: int
    height: int


class Stage(NamedTuple):
    """Levels that are eliminated `batch` blocks at a time, and their predicted cost."""

    levels: list[Level]
    batch: int
    seconds: float

    @classmethod
    def of(cls, levels: list[Level], costs: Costs) -> "Stage":
        """With the cheapest size of batch."""
        counts, widths, heights = np.array([level[2:] for level in levels], float).T
        block = costs.block(widths.max(), heights.max())
        seconds, batch = cheapest_width(counts, costs.level, block)
        return cls(levels, batch, float(seconds))


def levels_of(
    tree: EliminationTree, nodes: Indices, width: int, tallest: float
) -> list[Level]:
    """Those of some nodes in postorder. Siblings get at most `tallest` rows together."""
    size = nodes.size
    places = np.full(tree.parents.size + 1, size)
    places[nodes] = np.arange(size)
    parents = tree.parents[nodes]
    above, levels, sizes = places[parents].tolist(), [0] * (size + 1), [0] * (size + 1)
    for node, parent in enumerate(above):
        sizes[node] += 1
        if sizes[node] > width:
            levels[node], sizes[node] = levels[node] + 1, 1
        if levels[node] > levels[parent]:
            levels[parent], sizes[parent] = levels[node], sizes[node]
        elif levels[node] == levels[parent]:
            sizes[parent] += sizes[node]

    level = np.r_[levels[:size], -1]
    tops = np.flatnonzero(level[:size] != level[above])
    tops = tops[np.lexsort((parents[tops], level[tops]))]
    own, shared = tree.counts[nodes], np.r_[tree.counts + 1, 0][parents]
    blocks, heights, last, filled = [-1] * size, [], None, 0
    for top in tops.tolist():
        key, filled = (levels[top], parents[top]), filled + sizes[top]
        if key == last and filled <= width and shared[top] <= tallest:
            heights[-1] = min(heights[-1] + own[top], shared[top])
        else:
            last, filled = key, sizes[top]
            heights.append(own[top])
        blocks[top] = len(heights) - 1
    for node in reversed(range(size)):
        if blocks[node] < 0:
            blocks[node] = blocks[above[node]]

    def gathered(members: Indices) -> Level:
        own = labels[members]
        first, widths = own[0], np.bincount(own - own[0])
        height = max(heights[first : first + widths.size])
        return Level(nodes[members], own - first, widths.size, widths.max(), height)

    labels = np.array(blocks)
    order = np.argsort(labels, kind="stable")
    return [*map(gathered, np.split(order, runs(level[order])[0][1:]))]


def stages_of(levels: list[Level], costs: Costs) -> list[Stage]:
    """Neighbours are joined, the cheapest first, until the padding outweighs a stage."""

    def joined(pair: tuple[Stage, Stage]) -> tuple[float, Stage]:
        stage = Stage.of(pair[0].levels + pair[1].levels, costs)
        return stage.seconds - pair[0].seconds - pair[1].seconds, stage

    stages = [Stage.of([level], costs) for level in levels]
    joins = [*map(joined, itertools.pairwise(stages))]
    while joins:
        k = min(range(len(joins)), key=lambda k: joins[k][0])
        if joins[k][0] > costs.stage and len(stages) <= _MOST_STAGES:
            break
        stages[k : k + 2], first = [joins[k][1]], max(k - 1, 0)
        joins[first : k + 2] = map(joined, itertools.pairwise(stages[first : k + 2]))
    return stages

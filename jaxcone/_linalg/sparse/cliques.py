"""The cliques of a chordal extension of a symmetric pattern, merged and joined in a tree.

Column j of a symbolic factor gives the clique of j and the rows below it. A clique lists
its own nodes and then its separator, which its parent holds too. Small cliques are merged
as in Sun, Andersen and Vandenberghe, "Decomposition in conic optimization with partially
separable structure".
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from .ordering import trees
from .pattern import Indices, Pattern

_SEPARATOR = 3e-4
"""The most seconds of a step that it is worth spending to have one separator less. Where
the multiplier is nearly singular on one, rounding takes a direction from the factors, and
refinement recovers only a few. The worth grows with the square of the order up to 1,000."""
_MOST_ORDERS = 3
_PER_ORDER = 1.2
"""Each further order is compiled on its own, and must save a sixth of the cost."""


class Clique(NamedTuple):
    """A node of the clique tree."""

    nodes: Indices
    own: int
    """The number of those that come before the separator."""
    parent: int
    """A later clique, or -1."""


def cost(order: Any) -> Any:
    """The rough seconds that a semidefinite block adds to a step."""
    return 3e-6 + 2e-8 * (order * (order + 1) / 2) ** 2


def cliques_of(pattern: Pattern) -> list[Clique]:
    """Those of a pattern, children first."""
    tree = min(trees(pattern), key=lambda tree: np.sum(tree.counts.astype(float) ** 2))
    n, counts, parents = tree.order.size, tree.counts.tolist(), tree.parents.tolist()
    children: list[list[int]] = [[] for _ in range(n + 1)]
    own, owners = [1] * n, list(range(n))
    for node in range(n):
        for child in sorted(children[node], key=lambda child: -counts[child]):
            order = own[node] + counts[node]
            apart = cost(order) + cost(own[child] + counts[child])
            if cost(order + own[child]) <= apart + _SEPARATOR * min(n / 1000, 1) ** 2:
                own[node], owners[child] = own[node] + own[child], node
        children[parents[node]].append(node)
    for node in reversed(range(n)):
        owners[node] = owners[owners[node]]

    tops, labels = np.unique(owners, return_inverse=True)
    rows, columns = tree.entries()
    below = np.split(rows[np.lexsort((rows, columns))], np.cumsum(tree.counts))
    members = np.split(
        np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))
    )
    cliques, twins = [], {}
    for number, top in reversed([*enumerate(tops.tolist())]):
        # Cliques with one separator form a binary tree, so that none has many children.
        earlier = twins.setdefault(below[top].tobytes(), [])
        parent = (
            earlier[(len(earlier) - 1) // 2]
            if earlier
            else np.r_[labels, -1][parents[top]]
        )
        earlier.append(number)
        nodes = tree.order[np.r_[members[number], below[top]]]
        cliques.append(Clique(nodes, own[top], int(parent) if counts[top] else -1))
    return cliques[::-1]


def padded_orders(orders: Indices) -> Indices:
    """Each order raised to one of a few, at the least cost."""
    *smaller, largest = np.unique(orders)

    def padded(chosen: tuple) -> Indices:
        tops = np.array([*chosen, largest])
        return tops[np.searchsorted(tops, orders)]

    choices = (itertools.combinations(smaller, k) for k in range(_MOST_ORDERS))
    return padded(
        min(
            itertools.chain(*choices),
            key=lambda chosen: cost(padded(chosen)).sum() * _PER_ORDER ** len(chosen),
        )
    )

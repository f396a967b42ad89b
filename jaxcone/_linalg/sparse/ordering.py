"""Orders of elimination that keep a factor sparse."""

import functools
import importlib.util
from collections.abc import Callable

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .pattern import Indices, Pattern
from .tree import EliminationTree

_AFFORDABLE = 5e9
"""The multiplications of a factorisation up to which minimum degree is tried."""


@functools.lru_cache(maxsize=16)
def trees(pattern: Pattern) -> list[EliminationTree]:
    """The candidates: nested dissection gives a short tree, minimum degree less fill.

    The time of the latter grows with the fill, so the first tree, whose time does not,
    decides whether it is tried. Without METIS that is a band, which overstates the fill.
    """
    metis = importlib.util.find_spec("pymetis") is not None
    first = _tree(pattern, _nested_dissection if metis else reverse_cuthill_mckee)
    if np.sum(first.counts.astype(float) ** 2) > _AFFORDABLE * (1 if metis else 20):
        return [first]
    return [first, _tree(pattern, _minimum_degree)]


def _tree(pattern: Pattern, method: Callable) -> EliminationTree:
    n = pattern.shape[0]
    off = pattern.rows != pattern.columns
    ends = pattern.rows[off], pattern.columns[off]
    half = scipy.sparse.csr_array((np.ones(off.sum()), ends), (n, n))
    graph = half + half.T
    # As in AMD, nearly full rows are set aside: they would end up last, but slowly.
    full = np.diff(graph.indptr) > 10 * n**0.5
    free, last = np.flatnonzero(~full), np.flatnonzero(full)
    graph = graph[free][:, free]
    order = free[method(graph)] if graph.nnz else free
    return EliminationTree(pattern, np.r_[order, last])


def _minimum_degree(graph: scipy.sparse.csr_array) -> Indices:
    """SuperLU's order, from a factorisation that drops everything."""
    dominant = graph + scipy.sparse.diags_array(10 * graph.sum(axis=1) + 1)
    factors = scipy.sparse.linalg.spilu(
        dominant.tocsc(),
        drop_tol=1,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return np.argsort(factors.perm_c)


def _nested_dissection(graph: scipy.sparse.csr_array) -> Indices:
    import pymetis

    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)  # pyright: ignore[reportArgumentType]
    return np.asarray(pymetis.nested_dissection(adjacency)[0])

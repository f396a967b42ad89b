"""Orders of elimination that keep a factor sparse."""

import importlib.util

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from .pattern import Indices, Pattern


def candidates(pattern: Pattern, late: Indices) -> list[Indices]:
    """The nodes in order of elimination, by each method, with the late ones last.

    Minimum degree tends to give less fill, and nested dissection a shorter tree.
    """
    n = pattern.shape[0]
    off = pattern.rows != pattern.columns
    ends = pattern.rows[off], pattern.columns[off]
    half = scipy.sparse.csr_array((np.ones(off.sum()), ends), (n, n))
    graph = half + half.T
    # As in AMD, nearly full rows are set aside: they would end up last, but slowly.
    stage = (np.diff(graph.indptr) > 10 * n**0.5).astype(int)
    stage[late] = 2
    free, last = np.split(np.argsort(stage, kind="stable"), [np.sum(stage == 0)])
    graph = graph[free][:, free]
    if not graph.nnz:
        return [np.r_[free, last]]
    methods = [_minimum_degree]
    if importlib.util.find_spec("pymetis"):
        methods.append(_nested_dissection)
    return [np.r_[free[method(graph)], last] for method in methods]


def _minimum_degree(graph: scipy.sparse.csr_array) -> Indices:
    """SuperLU's order, from a factorisation that drops everything and so costs little."""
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

"""Semidefinite programs whose slack has a sparse pattern."""

import numpy as np
import scipy.sparse

import jaxcone as jc


def banded(order, width=2):
    return np.abs(np.subtract.outer(*[np.arange(order)] * 2)) <= width


def arrow(order, width=3):
    return (np.minimum.outer(*[np.arange(order)] * 2) < width) | np.eye(
        order, dtype=bool
    )


def grid(order):
    """Its order is a square."""
    side = round(order**0.5)
    line, same = banded(side, 1), np.eye(side, dtype=bool)
    return np.kron(line, same) | np.kron(same, line)


def svec(matrix):
    i, j = np.tril_indices(len(matrix))
    return matrix[i, j] * np.where(i == j, 1, 2**0.5)


def diagonal_bound(pattern, rng):
    """min sum(y) with diag(y) - C semidefinite, for a random C with that pattern."""
    n, half = len(pattern), np.tril(pattern * rng.normal(size=pattern.shape))
    index = np.arange(n)
    entries = -np.ones(n), (index * (index + 3) // 2, index)
    A = scipy.sparse.csc_array(entries, (n * (n + 1) // 2, n))
    return jc.ConicProgram(np.ones(n), A, -svec(half + half.T), jc.PSD(n))

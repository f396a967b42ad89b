"""The multiplier that CVXPY expects for a complex semidefinite constraint.

CVXPY writes H >> 0 as M = [[Re H, -Im H], [Im H, Re H]] >> 0, and reads the dual from
half of M's multiplier Y. That is right only if Y has M's form, `Y = J Y J'` with
J = [[0, -I], [I, 0]], and Y is not unique. But wherever the data of a block have that
form, `J Y J'` is a multiplier too, and so is the mean of the two.
"""

from typing import Any

import numpy as np
import scipy.sparse


def averaging(dims: Any, data: Any) -> scipy.sparse.csr_array:
    """The matrix that takes this mean on such blocks, and keeps other entries of y.

    Args:
        dims: CVXPY's `ConeDims`.
        data: A sparse matrix with all the coefficients of each constraint row.
    """
    data = scipy.sparse.csr_array(data)
    m = data.shape[0]  # pyright: ignore[reportOptionalSubscript]
    end = m - 3 * (dims.exp + len(dims.p3d))
    partner, signs = np.arange(m), np.ones(m)
    for order in reversed(dims.psd):
        row, column = np.tril_indices(order)
        first = end - row.size
        if order % 2 == 0:
            half = order // 2
            low, high = np.sort([(row + half) % order, (column + half) % order], axis=0)
            mirror = first + high * (high + 1) // 2 + low
            sign = np.where((row < half) == (column < half), 1.0, -1.0)
            block = data[first:end]
            gap = block - data[mirror].multiply(sign[:, None])
            if abs(gap).sum() <= 1e-12 * abs(block).sum():
                partner[first:end], signs[first:end] = mirror, sign
        end = first
    turn = scipy.sparse.csr_array((signs, (np.arange(m), partner)), (m, m))
    return (turn + scipy.sparse.eye_array(m)) / 2

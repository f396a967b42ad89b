"""`min x'x / 2 + c'x + W (u'x - d)^2 / 2` over x >= 0, for weights up to the largest.

The reference tries every active set, with `W (u'x - d)` as one more unknown, so that its
matrices are well conditioned.
"""

import itertools
from typing import NamedTuple

import numpy as np


class Heavy(NamedTuple):
    P: np.ndarray
    q: np.ndarray
    x: np.ndarray
    dx_dq: np.ndarray
    gap: np.ndarray
    """How far the solution is from a kink."""
    accuracy: np.ndarray
    """A few times what rounding P and q causes."""


def heavy_programs(dtype, count, n=4):
    rng, double = np.random.default_rng(0), dtype == np.float64
    weights = 10.0 ** rng.choice([6, 8, 10, 12] if double else [3, 4, 5, 6], count)
    c, u = rng.normal(size=(2, count, n))
    u[::3, 2:] = 0
    u /= np.linalg.norm(u, axis=1, keepdims=True)
    d = np.vecdot(u, rng.random((count, n))) * (np.arange(count) % 2)
    exact = zip(*map(_enumerate, weights, c, u, d), strict=True)
    P = np.eye(n) + weights[:, None, None] * u[:, :, None] * u[:, None]
    accuracy = 4 * weights * np.finfo(dtype).eps + (1e-7 if double else 2e-4)
    return Heavy(P, c - (weights * d)[:, None] * u, *map(np.array, exact), accuracy)


def _enumerate(weight, c, u, d):
    n = len(c)
    for free in map(np.array, itertools.product([True, False], repeat=n)):
        v = (u * free)[:, None]
        inverse = np.linalg.inv(np.block([[np.eye(n), v], [v.T, -1 / weight]]))
        *x, force = inverse @ np.append(-c * free, d)
        gap = np.where(free, x, c + force * u).min()
        if gap >= 0:
            return np.array(x), -inverse[:n, :n] * np.outer(free, free), gap
    raise AssertionError("A strongly convex program has a solution.")


def check_heavy(batch, x, jacobian, solved):
    assert solved.mean() >= 0.95
    assert np.all((abs(x - batch.x).max(axis=1) <= batch.accuracy)[solved])
    smooth = solved & (batch.gap > 2 * batch.accuracy)
    assert smooth.mean() > 0.5
    assert np.all(
        (abs(jacobian - batch.dx_dq).max(axis=(1, 2)) <= batch.accuracy)[smooth]
    )

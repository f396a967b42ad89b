"""Random affine problems with small integer data, and plain NumPy judges for them."""

import itertools

import numpy as np
import scipy.optimize


def integer_data(rng, count, n):
    """M and q with entries in -2..2, about half of those of M being zero."""
    M = rng.integers(-2, 3, (count, n, n)) * (rng.random((count, n, n)) < 0.6)
    return M.astype(float), rng.integers(-2, 3, (count, n)).astype(float)


def integer_bounds(rng, count, n):
    """Bounds of every kind: none, one, two and equal."""
    lower = rng.integers(-2, 2, (count, n)).astype(float)
    upper = lower + rng.integers(0, 4, (count, n))
    infinite = rng.random((2, count, n)) < 0.5
    return np.where(infinite[0], -np.inf, lower), np.where(infinite[1], np.inf, upper)


def solvable(M, q, lower, upper):
    """Whether a solution exists, by trying each entry at each bound and between them."""
    choices = [
        [(a, b, 0, 0)]
        + [(a, a, 0, np.inf)] * bool(a > -np.inf)
        + [(b, b, -np.inf, 0)] * bool(b < np.inf)
        for a, b in zip(lower, upper, strict=True)
    ]
    singular = []
    for face in itertools.product(*choices):
        low, high, least, most = np.array(face).T
        between = least == most
        system = np.where(between[:, None], M, np.eye(len(q)))
        rhs = np.where(between, -q, low)
        x = np.linalg.lstsq(system, rhs)[0]
        if clip_error(M, q, lower, upper, x) < 1e-9:
            return True
        if abs(np.linalg.det(system)) < 1e-9 and np.allclose(system @ x, rhs):
            singular.append((low, high, least, most))
    return any(
        scipy.optimize.milp(
            0 * q, constraints=(M, least - q, most - q), bounds=(low, high)
        ).success
        for low, high, least, most in singular
    )


def clip_error(M, q, lower, upper, x):
    """The largest entry of `x - clip(x - y)`, in a form that keeps y beside a huge x."""
    x = np.asarray(x, float)
    y = np.einsum("...ij,...j->...i", M, x) + q
    return np.abs(np.clip(y, x - upper, x - lower)).max(axis=-1)


def monotone_data(rng, count, n):
    """Sparse, strongly monotone M, and q: each problem has exactly one solution."""
    L, S = rng.normal(size=(2, count, n, n)) * (rng.random((2, count, n, n)) < 0.3)
    return L @ L.mT + S - S.mT + 0.3 * np.eye(n), rng.normal(size=(count, n))

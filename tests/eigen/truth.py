"""Eigenvalues and checks in plain NumPy, which share no code with the library."""

import numpy as np
import scipy.linalg

from ..reference import project, project_dual

PARETO = np.array([[8, -1, 4], [3, 4, 0.5], [2, -0.5, 6]])
PARETO_VALUES = [4.1339746, 4.6020842, 5, 5.8660254, 6, 7, 8, 9.3979158, 10]


def uniform_matrix(rng, n, symmetric=False):
    """Entries uniform in [-1, 1], symmetrised if asked."""
    A = rng.uniform(-1, 1, (n, n))
    return (A + A.T) / 2 if symmetric else A


def lorentz_pairs(A):
    """The Lorentz eigenpairs of a generic matrix, from two ordinary eigenproblems."""
    a, b, c, D = A[0, 0], A[0, 1:], A[1:, 0], A[1:, 1:]
    identity = np.eye(len(D))
    values, vectors = np.linalg.eig(A)
    inside = np.abs(vectors[0]) > np.linalg.norm(vectors[1:], axis=0)
    kept = np.flatnonzero(inside & (values.imag == 0))
    pairs = [(values[i].real, vectors[:, i].real / vectors[0, i].real) for i in kept]
    shifts = np.linalg.eigvals(np.block([[D, np.outer(c, c)], [identity, D.T]]))
    for shift in shifts[shifts.imag == 0].real:
        u = -np.linalg.solve(D - shift * identity, c)
        if a + b @ u >= shift:
            pairs.append(((a + b @ u + shift) / 2, np.append(1, u)))
    return sorted(pairs, key=lambda pair: pair[0])


def lorentz_values(A):
    """Their eigenvalues, in ascending order."""
    return np.array([value for value, _ in lorentz_pairs(A)])


def violation(A, blocks, x, value, B=None, size=None):
    """The largest error in the conditions for an eigenpair, relative to A or a size."""
    x = np.asarray(x, float)
    y = A @ x - float(value) * (x if B is None else B @ x)
    y /= size or np.linalg.norm(A, 2)
    return max(
        abs(np.linalg.norm(x) - 1),
        np.linalg.norm(x - project(blocks, x)),
        np.linalg.norm(y - project_dual(blocks, y)),
        abs(x @ y),
    )


def supports(n):
    """Every nonempty subset of n coordinates, as a mask."""
    return (np.arange(1, 2**n)[:, None] >> np.arange(n)[None]) % 2 == 1


def pareto_pairs(A, B, C=None):
    """The eigenpairs of a generic linear or quadratic pencil on the orthant."""
    pairs = []
    for S in supports(len(A)):
        grid, k = np.ix_(S, S), S.sum()
        left, right = A[grid], B[grid]
        if C is not None:
            left = np.block([[A[grid], -B[grid]], [0 * right, np.eye(k)]])
            right = np.block([[0 * right, C[grid]], [np.eye(k), 0 * right]])
        values, vectors = scipy.linalg.eig(left, right)
        real = np.isfinite(values) & (values.imag == 0)
        for value, part in zip(
            values[real].real, vectors[:k, real].real.T, strict=True
        ):
            x = np.zeros(len(A))
            x[S] = part * np.sign(part[0]) / np.linalg.norm(part)
            y = A @ x - value * B @ x - (0 if C is None else value**2 * C @ x)
            if np.where(S, x, y).min() > 0:
                pairs.append((value, x))
    return sorted(pairs, key=lambda pair: pair[0])

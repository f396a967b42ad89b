"""Comparisons of a spectrum with the definition and with a reference, in NumPy."""

import numpy as np

import jaxcone as jc
from tests.reference import project


def entries(found):
    """A `Spectrum` as pairs (lower, upper)."""
    return np.column_stack([found.values, found.upper]).astype(float)[
        : int(found.count)
    ]


def distance(left, right):
    """How far an end or a midpoint in either list lies from the other list."""

    def outside(entries, others):
        points = np.append(entries, entries.mean(axis=1))[:, None]
        misses = np.abs(np.clip(points, *others.T) - points)
        return misses.min(axis=1, initial=np.inf).max(initial=0)

    return max(outside(left, right), outside(right, left))


def verify(found, A, blocks, B=None, tol=1e-9):
    """Each vector has norm 1 and meets the conditions; the entries ascend."""
    A, pairs = np.asarray(A, float), entries(found)
    B = np.eye(len(A)) if B is None else B
    assert np.all(pairs[1:, 0] > pairs[:-1, 1]) and np.all(pairs[:, 1] >= pairs[:, 0])
    for value, x in zip(pairs[:, 0], np.asarray(found.vectors, float), strict=False):
        y = (A @ x - value * B @ x) / (np.linalg.norm(A) or 1)
        assert abs(np.linalg.norm(x) - 1) <= tol
        assert np.linalg.norm(x - project(blocks, x - y)) <= tol


def enumerated(A, blocks, B=None):
    """The verified spectrum on a cone or a list of cones, with no search behind it."""
    cone = jc.Product(*blocks) if isinstance(blocks, list) else blocks
    found = jc.spectrum(jc.Eigenproblem(A, cone, B), starts=0)
    verify(found, A, blocks, B)
    return found


def assert_spectrum(found, expected, atol):
    """The list is complete, matches the expected values or pairs, and repeats none."""
    expected = np.asarray(expected, float)
    expected = np.column_stack([expected] * 2) if expected.ndim == 1 else expected
    assert found.complete
    assert distance(entries(found), expected) <= atol
    assert found.count <= len(np.unique(expected, axis=0))


def rotation(rng, n):
    """An orthogonal map of the tail, which keeps every circular cone."""
    Q = np.eye(n)
    Q[1:, 1:] = np.linalg.qr(rng.normal(size=(n - 1, n - 1)))[0]
    return Q


def small_integers(rng, n):
    """Dense or sparse, and often symmetric or triangular: many are degenerate."""
    A = rng.integers(-2, 3, (n, n)) // rng.integers(1, 3)
    A *= rng.random((n, n)) < rng.choice([0.25, 0.5, 1])
    return [A, A, A + A.T, np.triu(A), np.outer(A[0], A[1])][rng.integers(5)]

import numpy as np
import pytest
import scipy.io
import scipy.linalg

import jaxcone as jc
from jaxcone.gallery.transformations import lyapunov, stein
from tests.spectrum.checks import (
    assert_spectrum,
    distance,
    entries,
    enumerated,
    rotation,
    small_integers,
    verify,
)
from tests.spectrum.exact import lorentz_spectrum

ORDERS = [3, pytest.param(5, marks=pytest.mark.slow)]


def lorentz(A):
    return enumerated(A, jc.Lorentz(len(A)))


@pytest.mark.parametrize("scale", [1, 1e-9, 1e9])
@pytest.mark.parametrize(
    ("A", "expected"),
    [
        (np.diag([5, 1, 3]), [3, 4, 5]),
        (np.diag([1, 2, 5]), [1]),
        (np.eye(3), [1]),
        (np.zeros((3, 3)), [0]),
        ([[0, 1, 0], [0, 0, 0], [0, 0, 0]], [(0, 0.5)]),
        ([[4, 1, 0], [0, 0, 0], [0, 0, 0]], [(1.5, 2.5), (4, 4)]),
        ([[0, 1, 0], [0, 0, 1], [0, 0, 0]], [0, 0.5]),
        ([[3, 0, 0], [0, 0, 1], [0, -1, 0]], [3]),
        ([[0, 0, 1], [0, 0, 1], [1, -1, 0]], None),
    ],
)
def test_known_spectra_survive_rotation_and_scaling(A, expected, scale, rng):
    expected = lorentz_spectrum(A) if expected is None else np.array(expected)
    for Q in np.eye(3), rotation(rng, 3), rotation(rng, 3):
        found = lorentz(scale * Q @ np.array(A) @ Q.T)
        assert_spectrum(found, scale * expected, 1e-11 * scale)


@pytest.mark.parametrize("n", ORDERS)
def test_small_integer_matrices_match_exact_arithmetic(n, rng):
    for _ in range(180 // n**2 + 10):
        A, Q = small_integers(rng, n), rotation(rng, n)
        expected = lorentz_spectrum(A)
        assert_spectrum(lorentz(A), expected, 1e-9)
        assert_spectrum(lorentz(Q @ A @ Q.T), expected, 1e-7)


@pytest.mark.parametrize("n", ORDERS)
@pytest.mark.parametrize("symmetric", [False, True])
def test_near_hard_cases_match_high_precision(n, symmetric, rng):
    for exponent in range(2, 18):
        V = rotation(rng, n)[1:, 1:] + 0.3 * (not symmetric) * rng.random((n - 1,) * 2)
        weights = 0.2 * rng.normal(size=n - 1)
        weights[: 1 + exponent % 2] *= 10.0**-exponent
        A = rng.normal(size=(n, n))
        A[0, 0], A[1:, 0] = 5, V @ weights
        A[1:, 1:] = V * np.linspace(-1, 1, n - 1) @ np.linalg.inv(V)
        A = np.tril(A) + np.tril(A, -1).T if symmetric else A
        found = lorentz(A)
        assert found.count >= 2
        assert_spectrum(found, lorentz_spectrum(A), 1e-9)


@pytest.mark.parametrize("size", [1e-3, 1e-6, 1e-9, 1e-11])
def test_a_small_push_breaks_an_interval_into_its_two_points(size):
    A = np.array([[4, 1, 0], [0.6 * size, 0, 0], [0.8 * size, 0, 0]])
    found = lorentz(A)
    assert found.count == 3
    assert_spectrum(found, lorentz_spectrum(A), 1e-9)


@pytest.mark.parametrize("n", ORDERS)
def test_a_disturbed_degenerate_matrix_is_right_or_in_doubt(n, rng):
    complete = 0
    for _ in range(16):
        change = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.5)
        A = small_integers(rng, n) + 10.0 ** -rng.integers(3, 11) * change
        found = lorentz(A)
        if found.complete:
            complete += 1
            assert distance(entries(found), lorentz_spectrum(A)) <= 1e-6
    assert complete >= 11


@pytest.mark.parametrize(
    ("A", "change"),
    [
        # A sign is wrong by a little; an interval breaks; a triple root splits.
        ([[0, 1, 2], [1, 0, 0], [2, 0, 0]], [[0, 0, 0], [0, 1, 0], [0, 0, 1]]),
        ([[4, 1, 0], [0, 0, 0], [0, 0, 0]], [[0, 0, 0], [3, 0, 0], [4, 0, 0]]),
        ([[0, -2, -2], [0, 0, 0], [2, 1, -2]], [[0, 0, 0], [0, 0, 1.3], [13, 0, 0]]),
    ],
)
def test_a_change_just_above_rounding_is_not_taken_for_rounding(A, change):
    assert lorentz(np.array(A)).complete
    for size in 1e-11, 1e-12, 1e-13, -1e-11, -1e-12, -1e-13:
        disturbed = A + size * np.array(change)
        if (found := lorentz(disturbed)).complete:
            assert distance(entries(found), lorentz_spectrum(disturbed)) <= 1e-6


def test_a_large_multiple_of_the_identity_only_shifts_the_spectrum(rng):
    for _ in range(10):
        A = rng.integers(-9, 10, (3, 3))
        assert_spectrum(lorentz(A + 1e6 * np.eye(3)), lorentz_spectrum(A) + 1e6, 1e-6)


@pytest.mark.parametrize("n", ORDERS)
def test_counts_are_odd_and_within_the_bounds_of_chen_and_pan(n, rng):
    for A in rng.uniform(-1, 1, (100, n, n)):
        for matrix, bound in (A + A.T, 3 * n - 2), (A, 6 * n - 5):
            found = lorentz(matrix)
            assert found.complete and found.count % 2 == 1 and found.count <= bound


@pytest.mark.parametrize("n", ORDERS)
def test_a_z_transformation_has_only_ordinary_eigenvalues(n, rng):
    # I - S is a Z-transformation if S maps the cone into itself, as these two S do.
    for _ in range(20):
        boost = np.zeros((n, n))
        boost[0, 1:] = boost[1:, 0] = rng.normal(size=n - 1) / 2
        p, q = (np.append(1, v / np.sqrt(n)) for v in rng.uniform(-1, 1, (2, n - 1)))
        for S in scipy.linalg.expm(boost) @ rotation(rng, n), np.outer(p, q):
            A = np.eye(n) - S
            found = lorentz(A)
            x = np.asarray(found.vectors).T
            assert found.complete and found.count >= 1
            np.testing.assert_allclose(A @ x, x * np.asarray(found.values), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("n", ORDERS)
def test_lyapunov_and_stein_spectra_come_from_jordan_eigenvalues(n, rng):
    for a in rng.uniform(-1, 1, (10, n)):
        t = a[0] + np.array([-1, 1]) * np.linalg.norm(a[1:])
        assert_spectrum(lorentz(lyapunov(a)), t, 1e-12)
        assert_spectrum(lorentz(stein(a)), 1 - t**2, 1e-12)


@pytest.mark.slow
def test_a_sparse_public_matrix_is_complete(data):
    A = scipy.io.mmread(data / "matrices" / "karate.mtx").toarray().astype(float)
    problem = jc.Eigenproblem(A, jc.Lorentz(len(A)))
    found = lorentz(A)
    assert found.complete
    value = jc.solve(problem).value
    assert np.min(np.abs(found.values - value)) < 1e-8


@pytest.mark.slow
def test_search_adds_to_a_list_in_doubt():
    A = np.array([[2, 0, 0], [1e-9, -1, 1e-9], [1e-9, 2, -1]])
    problem = jc.Eigenproblem(A, jc.Lorentz(3))
    found = jc.spectrum(problem, starts=100)
    verify(found, A, jc.Lorentz(3))
    assert not found.complete and 0 < found.hits.sum() == found.converged
    assert distance(entries(found), lorentz_spectrum(A)) < 1e-7

import numpy as np
import pytest
import scipy.linalg

import jaxcone as jc
from tests.spectrum.checks import assert_spectrum, enumerated, small_integers
from tests.spectrum.exact import orthant_spectrum

NINE = np.array([[8, -1, 4], [3, 4, 0.5], [2, -0.5, 6]])
VALUES = np.array([4.1339746, 4.6020842, 5, 5.8660254, 6, 7, 8, 9.3979158, 10])


def orthant(A, B=None):
    return enumerated(A, jc.Orthant(len(A)), B)


@pytest.mark.parametrize("scale", [1, 1e-9, 1e9])
def test_nine_eigenvalues_at_order_three(scale):
    found = orthant(scale * scipy.linalg.block_diag(NINE, 5))
    assert_spectrum(found, scale * VALUES, 1e-7 * scale)


def test_small_integer_matrices_match_exact_arithmetic(rng):
    for _ in range(30):
        A = small_integers(rng, 4)
        assert_spectrum(orthant(A), orthant_spectrum(A), 1e-10)


@pytest.mark.parametrize(
    ("push", "has_zero"), [(0, True), (1e-3, True), (-1e-3, False)]
)
def test_an_eigenvector_that_only_the_other_rows_single_out(push, has_zero):
    # On the first two coordinates every vector has eigenvalue 0, but y >= 0 needs x0 = x1.
    A = np.array([[0, 0, 0, 0], [0, 0, 0, 0], [1, -1, 3, 0], [-1, 1 + push, 0, 3]])
    A[:2, 2:] = 1
    found = orthant(A)
    assert found.complete
    assert np.any(np.abs(found.values) < 1e-12) == has_zero


@pytest.mark.slow
@pytest.mark.parametrize("size", [1e-9, 1e-11, 1e-12, 1e-13])
def test_a_sign_that_is_barely_wrong_gives_no_eigenvalue_in_a_complete_list(size):
    # The eigenvector near the first axis has a negative entry, and on the axis y has one.
    A = np.diag([2.0, 0, 0, 0])
    A[1, 0] = -size
    found = orthant(A)
    assert not found.complete or np.abs(found.values).max() < 1e-6


def test_a_huge_entry_does_not_merge_small_eigenvalues():
    values = [1e-9, 1, 2, 1e15]
    found = orthant(np.diag(values))
    assert found.complete
    np.testing.assert_allclose(found.values, values, rtol=1e-14)


@pytest.mark.slow
def test_every_support_can_give_an_eigenvalue():
    squares = 2.0 ** np.arange(11)
    found = orthant(np.sqrt(np.outer(squares, squares)))
    # A = v v' has the sum of v_i^2 on each support; there are more than the first guess.
    assert_spectrum(found, np.arange(1, 2**11), 1e-9)


@pytest.mark.slow
def test_a_large_orthant_is_split_into_its_coupled_groups(rng):
    order = rng.permutation(24)
    A = scipy.linalg.block_diag(*(NINE + 10 * k * np.eye(3) for k in range(8)))
    expected = np.concatenate([VALUES + 10 * k for k in range(8)])
    assert_spectrum(orthant(A[np.ix_(order, order)]), expected, 1e-7)
    assert not orthant(A + 1).complete


@pytest.mark.slow
def test_a_positive_definite_b_need_not_be_symmetric(rng):
    for _ in range(10):
        A, B = rng.normal(size=(3, 3)), np.eye(3) + rng.uniform(-0.3, 0.3, (3, 3))
        expected = []
        for code in range(1, 8):
            S = (code >> np.arange(3)) % 2 == 1
            values, vectors = scipy.linalg.eig(A[np.ix_(S, S)], B[np.ix_(S, S)])
            for value, x in zip(values, vectors.real.T, strict=True):
                x = x * np.sign(x[0])
                y = (A - value.real * B)[np.ix_(~S, S)] @ x
                expected += [value.real] * bool(not value.imag and min([*x, *y]) > 0)
        assert_spectrum(orthant(A, B), expected, 1e-10)
    assert not orthant(A, np.diag([1.0, -1, 1])).complete


@pytest.mark.slow
def test_the_units_of_the_orthant_do_not_change_its_spectrum(rng):
    for A in rng.normal(size=(20, 3, 3)):
        rows, columns = 10 ** rng.uniform(-6, 6, (2, 3))
        problem = jc.Eigenproblem(
            np.outer(rows, columns) * A, jc.Orthant(3), np.diag(rows * columns)
        )
        assert_spectrum(jc.spectrum(problem, starts=0), orthant_spectrum(A), 1e-9)

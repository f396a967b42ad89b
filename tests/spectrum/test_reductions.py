import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jaxcone as jc
from tests.eigen.truth import lorentz_values, pareto_pairs
from tests.spectrum.checks import (
    assert_spectrum,
    distance,
    entries,
    enumerated,
    rotation,
    small_integers,
    verify,
)
from tests.spectrum.exact import lorentz_spectrum, orthant_spectrum

pytestmark = pytest.mark.slow


def scanned(A, angle, B=None):
    """The spectrum of a generic pencil on Circular(3, angle), by a walk round the rim."""
    t, B = np.tan(angle), np.eye(3) if B is None else B

    def rim(phi):
        """The eigenvalue, y, and the part of y along the rim."""
        x = np.array([phi**0, t * np.cos(phi), t * np.sin(phi)])
        value = np.sum(x * (A @ x), axis=0) / np.sum(x * (B @ x), axis=0)
        y = A @ x - value * (B @ x)
        return value, y, y[2] * x[1] - y[1] * x[2]

    grid = np.linspace(0, 2 * np.pi, 20001) + 0.1
    changes = np.flatnonzero(np.diff(np.sign(rim(grid)[2])))
    roots = [
        rim(scipy.optimize.brentq(lambda phi: rim(phi)[2], *grid[i : i + 2]))
        for i in changes
    ]
    values, x = scipy.linalg.eig(A, B)
    inside = (values.imag == 0) & (np.linalg.norm(x[1:], axis=0) < t * np.abs(x[0]))
    return [value for value, y, _ in roots if y[0] >= 0] + list(values[inside].real)


def test_circular_cones_and_a_b_that_keeps_the_cone_circular(rng):
    for angle in np.pi / 12 * np.arange(1, 6):
        for A in rng.normal(size=(4, 3, 3)):
            A = A + A.T * rng.integers(2)
            boost = np.zeros((3, 3))
            boost[0, 1:] = boost[1:, 0] = rng.normal(size=2) / 2
            # X maps Circular(3, 1) onto Circular(3, angle).
            X = scipy.linalg.expm(boost) @ rotation(rng, 3)
            X = np.diag([1, *[np.tan(angle)] * 2]) @ X / [1, np.tan(1), np.tan(1)]
            found = enumerated(X.T @ A @ X, jc.Circular(3, 1.0), X.T @ X)
            assert_spectrum(found, scanned(A, angle), 1e-8)
    for B in np.triu(np.ones((3, 3))), np.diag([1.0, -1, -1]):
        assert not enumerated(A, jc.Circular(3, 1.0), B).complete
    for angle in 0.0, np.pi / 2:
        problem = jc.Eigenproblem(A, jc.Circular(3, angle), np.eye(3))
        assert not jc.spectrum(problem, starts=0).complete


def test_a_rotated_cone_is_a_reflected_lorentz_cone(rng):
    R = scipy.linalg.block_diag(np.array([[1, 1], [1, -1]]) / 2**0.5, 1)
    for _ in range(10):
        A = small_integers(rng, 3)
        M = R @ A @ R
        found = enumerated(M + M.T, jc.RotatedLorentz(3))
        assert_spectrum(found, lorentz_spectrum(A + A.T), 1e-9)


def test_block_structure_is_read_from_traced_data(rng):
    blocks = [jc.Lorentz(2), jc.Orthant(1), jc.Zero(1), jc.Lorentz(2), jc.Orthant(1)]
    cone, where = jc.Product(*blocks), ([0, 1], [4, 5], [2, 6])
    matrices, expected = np.zeros((12, 7, 7)), []
    for A in matrices:
        A[3], A[:, 3] = rng.normal(size=(2, 7))
        references = lorentz_spectrum, lorentz_spectrum, orthant_spectrum
        for index in where:
            A[np.ix_(index, index)] = small_integers(rng, 2)
        parts = [f(A[np.ix_(i, i)]) for f, i in zip(references, where, strict=True)]
        expected.append(np.vstack(parts))
    matrices[-2, 0, 4], matrices[-1, 2, 2] = 1e-9, np.nan

    batch = jax.jit(jax.vmap(lambda A: jc.spectrum(jc.Eigenproblem(A, cone), starts=0)))
    found = jax.device_get(batch(matrices))
    assert not found.complete[-2:].any()
    for i in range(10):
        lane = jax.tree.map(lambda leaf, i=i: leaf[i], found)
        verify(lane, matrices[i], blocks)
        assert_spectrum(lane, expected[i], 1e-9)
        assert np.isnan(lane.values[len(entries(lane)) :]).all()


@pytest.mark.parametrize("angle", [0.2, 1.3])
def test_generic_matrices_on_a_circular_cone(rng, angle):
    for A in rng.normal(size=(3, 3, 3)):
        assert_spectrum(enumerated(A, jc.Circular(3, angle)), scanned(A, angle), 1e-8)


def test_any_positive_definite_b_matches_a_walk_round_the_rim(rng):
    for trial in range(100):
        A, root = rng.normal(size=(2, 3, 3))
        A, B = A + A.T * (trial % 2), root @ root.T + 0.01 * np.eye(3)
        if trial % 5 == 0:  # Pairs of roots then share their eigenvalue.
            A, B = np.diag(A[0]), np.diag(np.diag(B))
        found = enumerated(A, jc.Circular(3, 1.0), B)
        expected = np.unique(np.round(scanned(A, 1.0, B), 9))
        assert_spectrum(found, expected, 1e-8 * np.abs(expected).max())
        assert found.count == len(expected)


def test_a_degenerate_matrix_on_an_elliptic_cone_is_right_or_in_doubt(rng):
    cone, B, complete = jc.Circular(3, 1.0), np.diag([1.0, 2, 3]), 0
    # Every vector on the rim is an eigenvector of this matrix, so no root is simple.
    assert not enumerated(np.diag([np.tan(1) ** 2, -1, -1]), cone, B).complete
    for A in (small_integers(rng, 3) for _ in range(60)):
        if (found := enumerated(A, cone, B)).complete and np.any(A):
            complete += 1
            expected = np.column_stack([scanned(A, 1.0, B)] * 2)
            assert distance(entries(found), expected) <= 1e-7
    assert 20 <= complete < 60


def test_any_invertible_image_of_the_lorentz_cone_is_complete(rng):
    def spectrum(A, M):
        return jc.spectrum(jc.Eigenproblem(A, jc.LinearImage(M, cone)), starts=0)

    cone = jc.Lorentz(6)
    for trial in range(12):
        A, M = rng.normal(size=(2, 6, 6))
        A += A.T * (trial % 2) + np.diag(3 * np.eye(6)[0])
        if trial % 3 == 0:  # Equal axes send some roots to infinity.
            M = np.diag([1.0, 1, 1, 1, 2, 2])
        preimage = jc.Eigenproblem(M.T @ A @ M, cone, M.T @ M)
        searched = jc.search(preimage, key=jax.random.key(0), starts=1000)
        assert_spectrum(spectrum(A, M), searched.values, 1e-7)
    Q = np.linalg.qr(M + A)[0]
    assert_spectrum(spectrum(A, 2 * Q), lorentz_values(Q.T @ A @ Q), 1e-8)
    assert not spectrum(A, np.diag([1.0, 1, 1, 1, 1, 0])).complete


def test_the_dual_of_an_invertible_image_of_the_orthant_is_complete(rng):
    for A, M in rng.normal(size=(6, 2, 3, 3)):
        cone, M = jc.LinearImage(M, jc.Orthant(3)).dual, np.linalg.inv(M).T
        found = jc.spectrum(jc.Eigenproblem(A, cone), starts=0)
        pairs = pareto_pairs(M.T @ A @ M, M.T @ M)
        assert_spectrum(found, [value for value, _ in pairs], 1e-8)
        assert np.linalg.solve(M, found.vectors.T).min() > -1e-9

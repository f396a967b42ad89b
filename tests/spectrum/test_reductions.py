import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jaxcone as jc
from tests.eigen.truth import pareto_pairs
from tests.spectrum.checks import (
    assert_spectrum,
    entries,
    enumerated,
    rotation,
    small_integers,
    verify,
)
from tests.spectrum.exact import lorentz_spectrum, orthant_spectrum

pytestmark = pytest.mark.slow


def scanned(A, angle):
    """The spectrum of a generic matrix on Circular(3, angle), by a walk round the rim."""
    t = np.tan(angle)

    def rim(phi):
        x = np.array([1, t * np.cos(phi), t * np.sin(phi)])
        value = x @ A @ x / (x @ x)
        return value, A @ x - value * x

    def twist(phi):
        return rim(phi)[1] @ [0, -np.sin(phi), np.cos(phi)]

    grid = np.linspace(0, 2 * np.pi, 2001)
    changes = np.flatnonzero(np.diff(np.sign(list(map(twist, grid)))))
    roots = [rim(scipy.optimize.brentq(twist, *grid[i : i + 2])) for i in changes]
    values, x = np.linalg.eig(A)
    inside = (values.imag == 0) & (np.linalg.norm(x[1:], axis=0) < t * np.abs(x[0]))
    return [value for value, y in roots if y[0] >= 0] + list(values[inside].real)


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
    for B in np.diag([1.0, 2, 3]), np.diag([1.0, -1, -1]):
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


def test_an_invertible_image_of_the_orthant_is_complete(rng):
    for dual in False, True:
        for A, M in rng.normal(size=(4, 2, 3, 3)):
            cone = jc.LinearImage(M, jc.Orthant(3))
            found = jc.spectrum(
                jc.Eigenproblem(A, cone.dual if dual else cone), starts=0
            )
            M = np.linalg.inv(M).T if dual else M
            pairs = pareto_pairs(M.T @ A @ M, M.T @ M)
            assert_spectrum(found, [value for value, _ in pairs], 1e-8)
            assert np.linalg.solve(M, found.vectors.T).min() > -1e-9
    flat = jc.LinearImage(np.diag([1.0, 1, 0]), jc.Orthant(3))
    assert not jc.spectrum(jc.Eigenproblem(A, flat), starts=0).complete


def test_an_image_of_the_lorentz_cone_is_complete_if_it_is_circular(rng):
    A, Q = rng.normal(size=(3, 3)), np.linalg.qr(rng.normal(size=(3, 3)))[0]
    for tail, complete in ([2, 2], True), ([2, 3], False):
        cone = jc.LinearImage(Q * np.array([1, *tail]), jc.Lorentz(3))
        found = jc.spectrum(jc.Eigenproblem(A, cone), starts=0)
        assert found.complete == complete
        if complete:
            assert_spectrum(found, scanned(Q.T @ A @ Q, np.arctan(2)), 1e-8)


def test_the_units_of_the_orthant_do_not_change_its_spectrum(rng):
    for A in rng.normal(size=(20, 3, 3)):
        rows, columns = 10 ** rng.uniform(-6, 6, (2, 3))
        problem = jc.Eigenproblem(
            np.outer(rows, columns) * A, jc.Orthant(3), np.diag(rows * columns)
        )
        assert_spectrum(jc.spectrum(problem, starts=0), orthant_spectrum(A), 1e-9)


@pytest.mark.parametrize("angle", [0.2, 1.3])
def test_generic_matrices_on_a_circular_cone(rng, angle):
    for A in rng.normal(size=(3, 3, 3)):
        assert_spectrum(enumerated(A, jc.Circular(3, angle)), scanned(A, angle), 1e-8)

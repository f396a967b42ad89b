import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import orth
from scipy.optimize import nnls

import jaxcone as jc
from tests import reference


@jax.jit
def project(matrix, cone, x):
    return jc.LinearImage(matrix, cone).project(x)


@pytest.mark.parametrize(
    "kind", ["square", "wide", "deficient", "graded", "ill", "zero"]
)
def test_polyhedral_images_match_nonnegative_least_squares(kind, rng):
    for _ in range(10):
        M, x = rng.normal(size=(8, 8)), rng.normal(size=8)
        U, _, V = np.linalg.svd(M)
        plain = {
            "wide": M * (np.arange(8) < 3)[:, None],
            "deficient": M[:, :4] @ M[:4],
            "ill": U * np.logspace(0, -5, 8) @ V,
            "zero": 0 * M,
        }.get(kind, M)
        M = plain * np.logspace(-100, 100, 8) if kind == "graded" else plain
        basis = orth(plain, 1e-10) if plain.any() else np.eye(8)
        expected = plain @ nnls(basis.T @ plain, basis.T @ x)[0]
        assert_allclose(project(M, jc.Orthant(8), x), expected, atol=1e-8)


@pytest.mark.slow
def test_a_point_that_the_image_lacks_is_never_returned_wrong():
    # The image is the open half-plane x[0] > 0 with the origin.
    M, cone = np.array([[1.0, -1, 0], [0, 0, 1]]), jc.Lorentz(3)
    assert_allclose(project(M, cone, np.array([1.0, 2])), [1, 2])
    result = project(M, cone, np.array([-1.0, 2]))
    assert np.isnan(result).all() or np.allclose(result, [0, 2], atol=1e-6)


@pytest.mark.slow
def test_derivatives_in_the_matrix_and_the_cone(rng):
    x, w = np.array([-0.3, 2.0, 0.5]), rng.normal(size=3)

    def cone(v):
        base = jc.Product(jc.Circular(3, v[-1]), jc.Orthant(1))
        return jc.LinearImage(v[:-1].reshape(3, 4), base).dual

    v, h = np.append(np.eye(3, 4) + 0.2 * rng.random((3, 4)), 0.5), rng.normal(size=13)
    gradient = jax.jit(jax.grad(lambda v: cone(v).project(x) @ w))(v)
    expected = reference.difference(lambda v: reference.project(cone(v), x) @ w, v, h)
    assert abs(expected) > 0.01
    assert_allclose(gradient @ h, expected, atol=1e-6)

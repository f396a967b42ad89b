"""The dense solve behind the derivatives: in any units, singular, and beyond repair."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcone._linalg.dense import PseudoInverse

PRECISIONS = [(np.float64, 12, 1e-8), (np.float32, 5, 2e-3)]


@jax.jit
@jax.vmap
def solves(matrix, rhs):
    inverse = PseudoInverse(matrix)
    return inverse.solve(rhs[0]), inverse.solve_transposed(rhs[1]), inverse.singular


def check(matrix, rows, columns, dtype, tol, rng):
    """Solve in other units, and compare with NumPy in the plain ones."""
    rhs = rng.normal(size=rows.shape)
    scaled = rows[:, :, None] * matrix * columns[:, None]
    both = np.stack([rows * rhs, columns * rhs], axis=1)
    u, v, singular = solves(jnp.asarray(scaled, dtype), jnp.asarray(both, dtype))
    assert not singular.any()
    for found, system in (columns * u, matrix), (rows * v, matrix.mT):
        exact = np.linalg.solve(system, rhs[..., None])[..., 0]
        assert np.all(abs(found - exact).max(1) <= tol * abs(exact).max(1))


@pytest.mark.parametrize("dtype, digits, tol", PRECISIONS)
def test_units_make_no_matrix_singular(rng, dtype, digits, tol):
    matrix = rng.normal(size=(200, 6, 6)) + 4 * np.eye(6)
    check(matrix, *10 ** rng.uniform(-digits, digits, (2, 200, 6)), dtype, tol, rng)


@pytest.mark.parametrize("dtype, digits, tol", PRECISIONS)
def test_a_light_objective_makes_no_kkt_matrix_singular(rng, dtype, digits, tol):
    matrix = np.zeros((200, 6, 6))
    matrix[:, :4, :4] = np.eye(4)
    matrix[:, 4:, :4] = np.linalg.qr(rng.normal(size=(200, 4, 2)))[0].mT
    matrix[:, :4, 4:] = matrix[:, 4:, :4].mT
    rows = np.tile(np.where(np.arange(6) < 4, 10.0 ** (-digits / 2), 1), (200, 1))
    rows[:, 4:] = 10.0 ** (digits / 2)
    check(matrix, rows, rows, dtype, tol, rng)


@pytest.mark.parametrize("dtype, _, tol", PRECISIONS)
def test_singular_systems_get_a_short_solution(rng, dtype, _, tol):
    left, right = np.linalg.qr(rng.normal(size=(2, 200, 6, 5)))[0]
    matrix, planted = left @ right.mT, rng.normal(size=(200, 6, 1))
    rhs = np.stack([matrix @ planted, matrix.mT @ planted], axis=1)[..., 0]
    u, v, singular = solves(jnp.asarray(matrix, dtype), jnp.asarray(rhs, dtype))
    assert singular.all()
    np.testing.assert_allclose(np.matvec(matrix, u), rhs[:, 0], atol=tol)
    np.testing.assert_allclose(np.vecmat(v, matrix), rhs[:, 1], atol=tol)
    assert abs(u).max() < 30 and abs(v).max() < 30


def test_a_solve_that_loses_its_digits_is_nan_in_its_own_lane(rng):
    """Wilkinson's matrix doubles the entries of U in every step of the elimination."""
    n = 60
    growing = np.eye(n) - np.tri(n, k=-1)
    growing[:, -1] = 1
    nearly_singular = np.eye(n) - np.tri(n, k=-1).T
    matrices = np.stack([growing, np.eye(n), nearly_singular])
    rhs = rng.normal(size=(3, 2, n))
    u, *_ = solves(jnp.asarray(matrices, np.float32), jnp.asarray(rhs, np.float32))
    np.testing.assert_allclose(u[1], rhs[1, 0], rtol=1e-6)
    for found, matrix, b in zip(u, matrices, rhs[:, 0], strict=True):
        exact = np.linalg.solve(matrix, b)
        right = abs(found - exact).max() <= 0.02 * abs(exact).max()
        assert right or np.isnan(found).all()


@pytest.mark.parametrize("dtype, digits, tol", PRECISIONS)
def test_a_heavy_term_of_rank_one_drops_no_direction(rng, dtype, digits, tol):
    u, rhs = rng.normal(size=(200, 6, 1)), rng.normal(size=(200, 2, 6))
    u, weight = u / np.linalg.norm(u, axis=1, keepdims=True), 10.0**digits
    matrix = np.eye(6) + weight * u @ u.mT
    *found, _ = solves(jnp.asarray(matrix, dtype), jnp.asarray(rhs, dtype))
    exact = rhs @ (np.eye(6) - u @ u.mT / (1 + 1 / weight))
    assert (
        abs(np.stack(found, axis=1) - exact).max() < 10 * weight * np.finfo(dtype).eps
    )

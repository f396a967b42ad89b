"""The residual's promises, at points that no solver chose."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxcone as jc
from jaxcone._newton.solution import Answer
from tests.complementarity.test_solve import DIFFERENCE, ORTHANT, affine, lcp


@jax.jit
def _residual(problem, x):
    return problem._prepare(None)[0]._residual(Answer(x, x, x, x[0]))


def residual(M, q, x, cone=ORTHANT):
    problem = jc.Complementarity(affine, cone, (M, np.array(q, float)))
    return float(_residual(problem, np.array(x, float)))


@pytest.mark.parametrize("other", [1e-30, 1, 1e12, 1e100])
def test_an_unrelated_variable_loosens_nothing(other):
    M = np.array([[2.0, 1, 0, 0], [1, 2, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    q = [-3, -3, -other, other]
    assert residual(M, q, [1, 1, other, 0]) < 1e-15
    np.testing.assert_allclose(residual(M, q, [1 + 3e-6, 1, other, 0]), 2e-6, rtol=0.5)


def test_a_far_constraint_loosens_nothing():
    M = np.eye(4)
    M[3, :3] = -1
    assert residual(M, [-1, 0, 0, 1e15], [1, 1e-3, 0, 0]) > 1e-4


def test_units_hide_no_error(rng):
    M, x = rng.normal(size=(4, 4)), np.array([1.0, 2, 0, 0])
    q = np.array([0, 0, 1.0, 2]) - M @ x
    for _ in range(100):
        rows, columns = 10 ** rng.uniform(-9, 9, (2, 4))
        data = rows[:, None] * M * columns, rows * q
        assert residual(*data, x / columns) < 1e-9
        wrong = x + 1e-4 * np.eye(4)[rng.integers(4)]
        assert residual(*data, wrong / columns) > 1e-6


@pytest.mark.parametrize("size", 10.0 ** np.arange(0, 30, 3))
def test_a_huge_iterate_excuses_no_error(size):
    # x1 - x2 is at least 1 and at most 0.999.
    assert residual(DIFFERENCE, [-1, 0.999, 0, 0], [size + 1, size, 0, 0]) > 1e-5
    # The broken row has no constant of its own.
    cycle = np.roll(np.eye(4), 1, axis=1) - np.eye(4)
    assert residual(cycle, [-1, 0, 0, 0], size + np.array([0, 1, 1, 0])) > 1e-5


def test_a_heavy_term_hides_no_error():
    # Where the entries of x sum to 1, the backward error is 1e-12.
    M, q = np.eye(4) + 1e12, np.full(4, -1e12)
    assert residual(M, q, [0.25] * 4) < 1e-9 < residual(M, q, [0.26, 0.24, 0.25, 0.25])
    assert residual(M, q, [0.5, 0.5, 0, 0]) > 1e-6


def test_a_huge_x_does_not_hide_y():
    assert residual(np.zeros((4, 4)), [1, 0, 0, 0], [1e30, 0, 0, 0]) == 1
    edge = 1e30 * np.array([1, 1, 0, 0])
    for y, holds in (
        ([1, -1, 0, 0], True),
        ([1, 0, 0, 0], False),
        ([1, -1, 1, 0], False),
    ):
        error = residual(np.zeros((4, 4)), y, edge, jc.Lorentz(4))
        assert error < 1e-15 if holds else error > 0.1


def test_a_diverging_iterate_is_no_solution():
    M = np.diag([0, 0, -2.0, 1]) + 2 * np.outer(np.eye(4)[0], np.eye(4)[1])
    assert not lcp(M, np.array([-2.0, 2, 1, 1])).success


@pytest.mark.slow
@pytest.mark.parametrize("n", [300, 2500])
def test_a_solution_that_fades_away_beside_a_huge_one(n):
    chain = scipy.sparse.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(n, n))
    M = scipy.sparse.block_diag([chain, [[1.0]]], format="csr")
    q = np.append(-np.exp(-(np.arange(n) ** 2.0)), -1e20)
    sol = lcp(M, q, jc.Orthant(n + 1))
    assert sol.success
    expected = scipy.sparse.linalg.spsolve(chain.tocsr(), -q[:-1])
    np.testing.assert_allclose(sol.x[:-1], expected, atol=1e-9)


def cournot(x, cost):
    """Marginal cost less marginal revenue; the cost has an infinite slope at 0."""
    return cost + jnp.sqrt(x) + x + jnp.sum(x) - 10


@pytest.mark.slow
def test_an_infinite_slope_that_the_solution_does_not_use():
    def root(q, mix):
        def fn(x, q):
            return mix @ jnp.sqrt(x) + q

        x = jc.solve(jc.Complementarity(fn, jc.Orthant(2), q)).x
        return x, x

    jacobian = jax.jit(jax.jacrev(root, has_aux=True))
    for mix in np.eye(2), np.array([[1.0, 0], [1, 1]]):
        slopes, x = jacobian(np.array([1.0, -2]), mix)
        np.testing.assert_allclose(x, [0, 4], atol=1e-8)
        np.testing.assert_allclose(slopes, np.diag([0, -4]), atol=1e-8)


@pytest.mark.slow
def test_a_cournot_market_in_which_one_firm_stays_out():
    def output(cost):
        sol = jc.solve(jc.Complementarity(cournot, jc.Orthant(2), cost))
        return sol.x, sol

    # The first firm alone solves sqrt(x) + 2 x = 10 - cost.
    cost = np.array([0.0, 9])
    slopes, sol = jax.jit(jax.jacfwd(output, has_aux=True))(cost)
    np.testing.assert_allclose(sol.x, [4, 0], atol=1e-8)
    np.testing.assert_allclose(slopes, np.diag([-1 / 2.25, 0]), atol=1e-8)
    assert jc.diagnose(
        jc.Complementarity(cournot, jc.Orthant(2), cost), sol
    ).differentiable


@pytest.mark.slow
def test_rounding_in_heavy_rows_excuses_no_other_row_of_their_block(rng):
    # y[0] = -1 for every x, so there is no solution.
    def solve(u, weight):
        def fn(x, _):
            return weight * (u @ x - 1) * u - np.eye(4)[0]

        return jc.solve(jc.Complementarity(fn, jc.Lorentz(4)))

    u = np.pad(rng.integers(1, 4, (12, 3)), [(0, 0), (1, 0)]).astype(float)
    assert not jax.vmap(solve)(u, np.repeat([1e5, 1e6, 1e7], 4)).success.any()

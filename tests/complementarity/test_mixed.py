"""Complementarity between bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxcone as jc
from bench import _unplanted_maps as unplanted
from jaxcone._complementarity.sets import Box
from tests import reference
from tests.complementarity.test_residual import cournot
from tests.complementarity.test_solve import affine

INF = np.inf
LOWER, UPPER = (
    np.array([0, -INF, -1, 2, -INF, -1e20]),
    np.array([INF, 1, 1, 2, INF, 1e20]),
)


@jax.jit
def solve(M, q, lower, upper, start):
    return jc.solve(jc.MixedComplementarity(affine, lower, upper, (M, q)), start=start)


def test_each_kind_of_bound():
    for target in -3.0, 0.25, 3.0:
        sol = solve(np.eye(6), np.full(6, -target), LOWER, UPPER, np.zeros(6))
        assert sol.success
        np.testing.assert_allclose(sol.x, np.clip(target, LOWER, UPPER), atol=1e-9)
        np.testing.assert_allclose(sol.y, sol.x - target, atol=1e-15)


@pytest.mark.slow
def test_maps_whose_slope_misjudges_the_size_of_the_solution():
    def fn(x, args):
        kind, c = args
        maps = jnp.sqrt(x) - c, jnp.log(x / c), jnp.exp(x) - c, 1 - c / x, x**3 - c
        return jax.lax.select_n(kind, *maps)

    @jax.vmap
    def roots(kind, c):
        return jc.solve(jc.MixedComplementarity(fn, 0, [INF], (kind, c)))

    small, large = np.array([1e-2, 1e-3, 1e-6]), np.array([1e2, 1e4, 1e10])
    c = np.concatenate([small, small, large, small, large])
    sol = roots(np.repeat(np.arange(5), 3), c)
    assert sol.success.all()
    expected = np.concatenate([small**2, small, np.log(large), small, np.cbrt(large)])
    np.testing.assert_allclose(sol.x[:, 0], expected, rtol=1e-7)


def test_a_warm_start_saves_steps(rng):
    (M,), (q,) = unplanted.monotone_data(rng, 1, 6)
    cold = solve(M, q, LOWER, UPPER, np.zeros(6))
    assert solve(M, q, LOWER, UPPER, cold.x).steps == 0
    warm = solve(M, q + 1e-4, LOWER, UPPER, cold.x)
    assert warm.success and warm.steps <= 3 < cold.steps


def test_traced_bounds_that_cross_or_are_nan():
    upper = np.where(np.arange(6) == 2, -1.5, UPPER)
    sol = solve(np.eye(6), np.ones(6), LOWER, upper, np.zeros(6))
    assert sol.status == jc.Status.infeasible
    np.testing.assert_array_equal(sol.y, [0, 0, 0.5, 0, 0, 0])
    upper[2] = np.nan
    assert (
        solve(np.eye(6), np.ones(6), LOWER, upper, np.zeros(6)).status
        == jc.Status.nonfinite
    )


@pytest.mark.parametrize("mu", [1e-20, 1e-3, 1, 1e8])
def test_the_smoothed_projection_minimises_the_barrier(mu, rng):
    z = rng.normal(size=1000) * 10 ** rng.uniform(-2, 2, 1000)
    width = 10 ** rng.uniform(-3, 3, 1000)
    # The nearer bound is 0, so that the distance from it is not rounded.
    z = np.minimum(z, width / 2)
    p = jax.jit(Box.project)(Box(0 * width, width), z, np.array(mu, float))
    terms = np.array([p, -z, -mu / p, mu / (width - p)])
    assert np.abs(terms.sum(axis=0) / np.abs(terms).max(axis=0)).max() < 1e-13


@pytest.mark.slow
def test_1000_monotone_problems_and_their_derivatives_in_the_bounds(rng):
    count, n = 1000, 10
    M, q = unplanted.monotone_data(rng, count, n)
    lower, upper = unplanted.integer_bounds(rng, count, n)
    weights, move, widen = rng.normal(size=(3, count, n))

    @jax.jit
    @jax.vmap
    def loss(M, q, weights, bounds):
        def value(bounds):
            sol = jc.solve(jc.MixedComplementarity(affine, *bounds, (M, q)), tol=1e-12)
            return weights @ (sol.x + sol.y), sol

        return jax.value_and_grad(value, has_aux=True)(bounds)

    bounds = np.stack([lower, upper], axis=1)
    (_, sol), gradient = loss(M, q, weights, bounds)
    assert sol.success.all()
    assert unplanted.clip_error(M, q, lower, upper, sol.x).max() < 1e-10
    # Equal bounds can only move together.
    h = np.stack([move, move + widen * (lower < upper)], axis=1)
    slope = reference.difference(
        lambda b: loss(M, q, weights, b)[0][0], bounds, h, 1e-6
    )
    np.testing.assert_allclose(np.sum(gradient * h, axis=(1, 2)), slope, atol=1e-3)


@pytest.mark.slow
def test_a_cournot_market_with_capacities():
    def market(capacity):
        return jc.MixedComplementarity(cournot, 0, capacity, np.array([0, 1.0, 9]))

    def output(capacity):
        sol = jc.solve(market(capacity))
        return sol.x, sol

    # The first firm is at its capacity c, and the second has sqrt(x) + 2 x = 9 - c.
    capacity = np.array([3.0, INF, 5])
    slopes, sol = jax.jit(jax.jacrev(output, has_aux=True))(capacity)
    np.testing.assert_allclose(sol.x, [3, 2.25, 0], atol=1e-8)
    np.testing.assert_allclose(slopes, np.outer([1, -3 / 7, 0], [1, 0, 0]), atol=1e-8)
    report = jc.diagnose(market(capacity), sol)
    assert report.differentiable and (report.alpha, report.gamma) == (1, 2)


@pytest.mark.slow
def test_an_obstacle_problem_of_10000_unknowns():
    side = 100
    line = scipy.sparse.diags_array(
        [-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side)
    )
    laplacian = scipy.sparse.kronsum(line, line, format="csr") * (side + 1) ** 2
    grid = np.linspace(-1, 1, side + 2)[1:-1] ** 2
    obstacle = 0.3 - np.add.outer(grid, grid).ravel()

    def membrane(lift):
        problem = jc.MixedComplementarity(
            lambda x, A: A @ x, obstacle + lift, INF, laplacian
        )
        sol = jc.solve(problem)
        return sol.x.sum(), sol

    lowered = jax.jit(jax.value_and_grad(membrane, has_aux=True)).lower(0.0)
    assert "10000x10000" not in lowered.as_text()
    (_, sol), slope = lowered.compile()(0.0)
    assert sol.success
    x = np.asarray(sol.x)
    assert np.abs(np.minimum(x - obstacle, laplacian @ x / side**2)).max() < 1e-8
    free = x > obstacle
    assert 100 < np.sum(~free) < 5000
    pull = laplacian[free][:, ~free].sum(axis=1)
    rise = scipy.sparse.linalg.spsolve(laplacian[free][:, free], -pull)
    np.testing.assert_allclose(slope, np.sum(~free) + rise.sum(), rtol=1e-6)


@pytest.mark.slow
def test_numbers_for_bounds_keep_float32_and_a_tuple_is_laid_end_to_end():
    def fn(x, target):
        return x[0] - target[0], x[1:] - target[1:]

    problem = jc.MixedComplementarity(fn, 0, 1.0, np.float32([-1, 0.5, 2]))
    sol = jc.solve(problem, start=np.zeros(3, np.float32))
    assert sol.x.dtype == np.float32
    np.testing.assert_allclose(sol.x, [0, 0.5, 1], atol=1e-5)


def test_a_printed_problem_shows_its_size_and_its_set():
    mixed = jc.MixedComplementarity(affine, 0, [1, INF])
    assert (
        repr(mixed) == "MixedComplementarity(variables=2, lower=0., upper=[ 1., inf])"
    )
    cone = jc.Product(jc.Orthant(2), jc.Lorentz(3))
    assert (
        repr(jc.Complementarity(affine, cone))
        == f"Complementarity(variables=5, cone={cone!r})"
    )


@pytest.mark.parametrize(
    ("fn", "lower", "upper", "message"),
    [
        (affine, [0, 2], 1, r"2 <= x\[1\] <= 1"),
        (affine, INF, [INF], "finite value"),
        (affine, [np.nan], 1, "finite value"),
        (affine, [0, 0], [1, 1, 1], "same length"),
        (affine, np.zeros((2, 2)), 1, "`lower` must be a number or a vector"),
        (affine, [0], None, "`upper` must be"),
        (affine, 0, 1, "length of x is unknown"),
        (lambda x: x, [0], 1, "lambda x, args"),
        (lambda x, _: jnp.append(x, 1), [0], 1, r"shape \(1,\)"),
    ],
)
def test_bad_input_is_named(fn, lower, upper, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jc.solve(jc.MixedComplementarity(fn, lower, upper))


@pytest.mark.slow
@pytest.mark.parametrize("far", [[1, 0, 0, 0], [1, 1, -1, 1]])
def test_a_narrow_box_far_from_the_origin_in_float32(rng, far):
    F, skew = rng.normal(size=(2, 200, 4, 4))
    M = np.float32(F @ F.mT / 4 + (skew - skew.mT) / 4 + np.eye(4))
    q, lower = (
        np.float32(rng.normal(size=(200, 4))),
        np.float32(rng.choice([1e4, 1e5], (200, 1)) * far),
    )

    @jax.jit
    @jax.vmap
    def between(M, q, lower):
        problem = jc.MixedComplementarity(
            lambda x, _: M @ (x - lower) + q, lower, lower + 1
        )
        return jc.solve(problem)

    sol, near = between(M, q, lower), between(M, q, 0 * lower)
    assert sol.success.all() and near.success.all()
    x, ulp = (
        np.asarray(sol.x - lower),
        np.spacing(np.abs(lower).max(axis=1, keepdims=True)),
    )
    assert np.all(np.abs(x - near.x) <= 4 * ulp)

"""Variables that only name a residual are removed, and no answer changes."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from bench._models import MODELS
from jaxcone.cvxpy import CvxpyLayer


def unknowns(problem):
    """The number of variables in the program that the layer solves."""
    return CvxpyLayer(problem, problem.parameters(), [])._form._presolve.columns.size


def test_copies_go_and_wide_or_learned_matrices_stay(rng):
    counts = {"safety_filter": 4, "portfolio": 210, "denoise": 999, "lasso": 140}
    for name, count in counts.items():
        assert unknowns(MODELS[name](rng, 1).problem) == count


def test_normal_equations_are_formed_only_if_well_conditioned(rng):
    x, y = cp.Variable(8), cp.Parameter(50)
    powers = np.vander(np.linspace(1, 2, 50), 8)
    for D, count in (rng.normal(size=(50, 8)) * np.logspace(0, 7, 8), 8), (powers, 58):
        assert unknowns(cp.Problem(cp.Minimize(cp.sum_squares(D @ x - y)))) == count


@pytest.fixture(scope="module")
def fit():
    """max 2 - w |Dx - y|^2 - |t|^2 - c't with t = d * x - 1 and |x| <= u."""
    D = np.random.default_rng(1).normal(size=(9, 3))
    x, t, y, d = cp.Variable(3), cp.Variable(3), cp.Parameter(9), cp.Parameter(3)
    w, u, c = cp.Parameter(nonneg=True), cp.Parameter(), np.array([1.0, -2, 3])
    rules = [cp.multiply(d, x) - 1 == t, x <= u, x >= -u]
    squares = cp.quad_form(t, np.diag([1.0, 1, 1])) + w * cp.sum_squares(
        D @ x - np.ones(9)
    )
    problem = cp.Problem(
        cp.Maximize(2 - squares - c @ t - cp.sum_squares(x - y[:3])), rules
    )
    assert unknowns(problem) == 3
    layer = CvxpyLayer(problem, [w, y, d, u], [x, t, rules[0].dual_variables[0]])

    def exact(w, y, d):
        """The same without the bounds."""
        gram = w * D.T @ D + jnp.diag(d**2 + 1)
        x = jnp.linalg.solve(gram, w * D.sum(axis=0) + d * (1 - c / 2) + y[:3])
        t = d * x - 1
        cost = w * jnp.sum((D @ x - 1) ** 2) + t @ (t + c) + jnp.sum((x - y[:3]) ** 2)
        return x, t, 2 * t + c, 2 - cost

    return layer, exact


@pytest.mark.slow
def test_values_duals_objective_and_gradients_beside_failed_lanes(fit, rng):
    layer, exact = fit
    y, d = rng.normal(size=(3, 9)), rng.normal(size=3)
    y[2, 0], u = np.nan, np.array([9.0, -1, 9])

    def loss(w, y, d):
        variables, solution = layer.solve(w, y, d, u)
        parts = *variables, solution.value
        return sum(map(jnp.sum, parts)), (parts, solution.status)

    gradient = jax.jit(jax.grad(loss, (0, 1, 2), has_aux=True))
    (dw, dy, dd), (parts, status) = gradient(0.7, y, d)
    assert [s.name for s in status] == ["solved", "infeasible", "nonfinite"]
    for found, wanted in zip(parts, exact(0.7, y[0], d), strict=True):
        np.testing.assert_allclose(found[0], wanted, atol=1e-8)
    slopes = jax.grad(lambda *a: sum(map(jnp.sum, exact(*a))), (0, 1, 2))(0.7, y[0], d)
    for found, wanted in zip((dw, dy[0], dd), slopes, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-7)
    assert not np.any(dy[1:]) and not np.any(parts[2][1])


@pytest.mark.slow
def test_a_solution_restarts_the_smaller_program(fit, rng):
    values = 0.7, rng.normal(size=9), rng.normal(size=3), 0.1
    _, cold = fit[0].solve(*values)
    _, warm = fit[0].solve(*values, start=jc.Start(cold.x, cold.y))
    assert cold.x.shape == (18,) and warm.success and warm.steps <= 1

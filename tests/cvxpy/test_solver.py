"""The solver object: statuses, options, warm starts and refusals."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxcone as jc
from jaxcone.cvxpy import Solver


@pytest.fixture
def box():
    """min w |x|^2 - c'x with lower <= x <= 1; one shape serves every test."""
    x = cp.Variable(2, bounds=[None, 1])
    c, lower = cp.Parameter(2, value=[4, -4]), cp.Parameter(2, value=[0, 0])
    w = cp.Parameter(nonneg=True, value=1, name="w")
    problem = cp.Problem(cp.Minimize(w * cp.sum_squares(x) - c @ x + 5), [x >= lower])
    return problem, x, lower


def test_values_and_duals_in_float64_whatever_the_default(box):
    problem, x, _ = box
    with jax.enable_x64(False):
        value = problem.solve(solver=Solver())
        assert not jax.config.jax_enable_x64
    assert (problem.status, problem.solver_stats.solver_name) == ("optimal", "JAXCONE")
    assert value == pytest.approx(2) and problem.solution.opt_val == pytest.approx(2)
    np.testing.assert_allclose(x.value, [1, 0], atol=1e-9)
    np.testing.assert_allclose(problem.constraints[0].dual_value, [0, 4], atol=1e-9)


def test_infeasible_with_a_certificate(box):
    problem, x, lower = box
    lower.value = [2, 0]
    assert problem.solve(solver=Solver()) == np.inf
    assert problem.status == "infeasible" and x.value is None
    first, second = problem.constraints[0].dual_value
    assert first * (2 - 1) + second * (0 - 1) > 0


@pytest.mark.slow
def test_a_second_solve_starts_from_the_first(box):
    problem, *_ = box
    problem.param_dict["w"].value = 0
    problem.solve(solver=Solver())
    cold = problem.solver_stats.num_iters
    problem.solve(solver=Solver())
    assert problem.solver_stats.num_iters < cold


@pytest.mark.slow
def test_the_step_limit_is_a_user_limit(box):
    problem, *_ = box
    problem.param_dict["w"].value = 0
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver=Solver(), max_steps=0)
    assert problem.status == "user_limit"


def test_an_unknown_option_is_refused(box):
    with pytest.raises(TypeError, match="max_iters"):
        box[0].solve(solver=Solver(), max_iters=3)


@pytest.mark.slow
def test_a_hinge_loss_agrees_with_clarabel(rng):
    X, labels, w = rng.normal(size=(12, 3)), rng.choice([-1, 1], 12), cp.Variable(3)
    loss = cp.sum(cp.pos(1 - cp.multiply(labels, X @ w)))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(w) + loss))
    value = problem.solve(solver=Solver())
    assert value == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-6)


def test_the_solver_carries_a_method(box):
    box[0].solve(solver=Solver())
    with pytest.raises(TypeError, match="PseudoTransient"):
        box[0].solve(solver=Solver(method=jc.PseudoTransient()))


def test_the_solver_is_built_like_any_reduction(box):
    class Plain(Solver):
        def __init__(self):
            pass

    for solver in Solver(box[0]), Solver(problem=box[0]):
        assert solver.problem is box[0]
        assert solver.method is None
    assert box[0].solve(solver=Plain()) == pytest.approx(box[0].solve(cp.CLARABEL))


@pytest.mark.slow
def test_a_perspective():
    x, s = cp.Variable(2), cp.Variable(nonneg=True)
    cost = (
        cp.perspective(cp.sum_squares(x), s) + s + cp.sum_squares(x - np.array([3, 4]))
    )
    assert cp.Problem(cp.Minimize(cost)).solve(solver=Solver()) == pytest.approx(9)
    np.testing.assert_allclose(x.value, [2.4, 3.2], atol=1e-7)


@pytest.mark.slow
def test_nonsymmetric_atoms_agree_with_clarabel_in_values_and_duals(rng):
    X, x, t = cp.Variable((2, 2), symmetric=True), cp.Variable(3), cp.Variable()
    cost = cp.sum(cp.logistic(x) - cp.entr(x) + cp.kl_div(x, rng.uniform(1, 2, 3)))
    cost += cp.sum(cp.power(x, 1.7, approx=False)) - cp.log_det(X) - t
    cost -= cp.geo_mean(x, [1, 2, 3], approx=False)
    constraints = [
        cp.trace(X) + cp.sum(x) <= 2,
        cp.PowConeND(x, t, np.array([0.2, 0.3, 0.5])),
        cp.ExpCone(x[0] - 1.2, X[0, 0], x[1]),
    ]
    problem, found = cp.Problem(cp.Minimize(cost), constraints), []
    for solver in Solver(), cp.CLARABEL:
        problem.solve(solver=solver)
        leaves = [X, x, t, *(dual for c in constraints for dual in c.dual_variables)]
        found.append(np.concatenate([np.ravel(leaf.value) for leaf in leaves]))
    np.testing.assert_allclose(*found, atol=1e-3)


@pytest.mark.slow
def test_least_squares_with_many_rows_on_the_simplex(rng):
    D, x = rng.normal(size=(3000, 4)), cp.Variable(4, nonneg=True)
    target = D @ [0.7, 0.5, -0.3, 0.1] + rng.normal(size=3000)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(D @ x - target)), [cp.sum(x) == 1])
    problem.solve(solver=Solver())
    found = x.value
    assert problem.status == "optimal"
    problem.solve(solver=cp.CLARABEL)
    np.testing.assert_allclose(found, x.value, atol=1e-5)

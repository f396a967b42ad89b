"""What code written for cvxpylayers passes to a layer, and expects of it."""

import copy
import pickle
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from jaxcone.cvxpy import CvxpyLayer


def ball(radius=1.0):
    """The arguments for max p'x + w x[0] over a ball, with x and the cone's duals."""
    x, p, w = cp.Variable(3), cp.Parameter(2), cp.Parameter(nonneg=True)
    cone = cp.SOC(x[0], x[1:])
    problem = cp.Problem(cp.Maximize(p @ x[1:] + w * x[0]), [cone, x[0] <= radius])
    return problem, [p, w], [x, *cone.dual_variables]


P = np.array([3.0, 4.0])


def test_duals_have_their_shape_and_rounding_breaks_no_sign():
    arguments = ball()
    found = CvxpyLayer(*arguments)(P, -1e-8)
    assert [v.shape for v in found] == [v.shape for v in arguments[2]]
    assert found[2].shape == (2,)
    np.testing.assert_allclose(found[2], -P, atol=1e-8)


def test_layers_of_one_problem_have_one_tree_structure():
    layer = CvxpyLayer(*ball(), method=jc.PathFollowing(smoothing=0.1))
    same = CvxpyLayer(*ball(), method=jc.PathFollowing(smoothing=0.1))
    jax.eval_shape(lambda: jax.tree.map(jnp.add, layer, same))
    for other in same, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)):
        assert jax.tree.map(jnp.add, (layer, 1), (other, 2))[1] == 3
        assert hash(jax.tree.structure(layer)) == hash(jax.tree.structure(other))
    problem, parameters, variables = ball()
    different = [
        CvxpyLayer(*ball()),
        CvxpyLayer(*ball(2.0)),
        CvxpyLayer(*ball(), tol=1e-3),
        CvxpyLayer(problem, parameters[::-1], variables),
        CvxpyLayer(problem, parameters, variables[::-1]),
    ]
    assert len({*map(jax.tree.structure, [layer, *different])}) == 6


def test_foreign_options_are_mapped_or_warned_of_once():
    arguments = {"eps": 1e-3, "max_iters": 7, "acceleration_lookback": 0}
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            layer = CvxpyLayer(*ball(), cp.SCS, False, False, "SCIPY", arguments)
    first, second = (str(warning.message) for warning in caught)
    assert "solver='SCS'" in first and "acceleration_lookback" in second
    assert (layer._options.loose_tol, layer._options.max_steps) == (1e-3, 7)


def test_errors_are_of_the_type_that_cvxpylayers_raises():
    problem, (p, w), variables = ball()
    concave = cp.Problem(cp.Maximize(cp.norm(variables[0])))
    for call in (
        lambda: CvxpyLayer(problem, {p, w}, variables),
        lambda: CvxpyLayer(concave, [], variables[:1]),
        lambda: CvxpyLayer(problem, [p, w], variables)(P),
    ):
        with pytest.raises(ValueError):
            call()


@pytest.mark.slow
def test_options_of_a_call(capsys):
    layer = CvxpyLayer(*ball(), solver_args={"eps": 1e-14, "verbose": True})
    assert layer.solve(P.astype(np.float32), 0)[1].success
    assert "solved" in capsys.readouterr().out
    with pytest.warns(RuntimeWarning, match="max_steps"):
        layer(P, 0.0, solver_args={"max_iters": 0})
    cold, warm = (layer.solve(P, 0.0, warm_start=True)[1] for _ in range(2))
    assert warm.success and warm.steps < cold.steps


@pytest.mark.slow
def test_a_geometric_program_and_its_gradient():
    x, y = cp.Variable(pos=True), cp.Variable(pos=True)
    a, b, c = cp.Parameter(pos=True), cp.Parameter(pos=True), cp.Parameter(pos=True)
    problem = cp.Problem(cp.Maximize(c * x**c * y), [a * x + y <= b])
    with pytest.raises(ValueError, match="gp=True"):
        CvxpyLayer(problem, [a, b, c], [x, y])
    dual = problem.constraints[0].dual_variables[0]
    layer = CvxpyLayer(problem, [a, b, c], [x, y, dual], gp=True)

    def found(values):
        variables, solution = layer.solve(*values)
        return jnp.stack([*variables, solution.value])

    def exact(values):
        a, b, c = values
        x, y = b * c / (a * (1 + c)), b / (1 + c)
        return jnp.stack([x, y, 1 + c, c * x**c * y])

    values = jnp.array([2.0, 3.0, 0.5])
    jacobian, outputs = jax.jacrev(lambda v: (found(v),) * 2, has_aux=True)(values)
    np.testing.assert_allclose(outputs, exact(values), rtol=1e-8)
    np.testing.assert_allclose(jacobian, jax.jacfwd(exact)(values), atol=1e-7)


@pytest.mark.slow
def test_entropy_gives_the_softmax_and_its_jacobian(rng):
    p, s, scores = cp.Variable(5), cp.Parameter(5), 2 * rng.normal(size=5)
    problem = cp.Problem(cp.Maximize(s @ p + cp.sum(cp.entr(p))), [cp.sum(p) == 1])
    layer = CvxpyLayer(problem, [s], [p])
    jacobian, found = jax.jacrev(lambda s: layer(s) * 2, has_aux=True)(scores)
    wanted = np.exp(scores) / np.exp(scores).sum()
    np.testing.assert_allclose(found, wanted, atol=1e-9)
    np.testing.assert_allclose(
        jacobian, np.diag(wanted) - np.outer(wanted, wanted), atol=1e-8
    )

"""Degenerate or strongly curved constraints, and variables as PyTrees."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from bench._control import PLANTS


@pytest.mark.slow
@pytest.mark.parametrize("corner", [0.0, 0.3])
def test_the_derivative_under_a_complementarity_constraint(corner):
    def nearest(t, start):
        problem = jc.NonlinearProgram(
            lambda x, t: jnp.sum((x - corner - t) ** 2),
            lambda x, _: (jnp.prod(x[:2] - corner), x[:2] - corner),
            jc.Product(jc.Zero(1), jc.Orthant(2)),
            t,
        )
        sol = jc.solve(problem, start=jnp.full(3, start))
        return sol.x, sol.success

    jacobian = jax.jit(jax.jacrev(nearest, has_aux=True))
    for t, slopes in ([3.0, -1, 2], [1, 0, 1]), ([-3.0, -1, 2], [0, 0, 1]):
        for start in 0.0, 1.0:
            found, solved = jacobian(np.array(t), start)
            assert solved
            np.testing.assert_allclose(found, np.diag(slopes), atol=1e-7)


@pytest.mark.slow
def test_output_feedback_for_a_helicopter():
    plant = PLANTS["helicopter HE1"]
    sol = jc.solve(plant.program(), start=plant.start())
    assert sol.success and sol.x["K"].shape == (2, 1)
    np.testing.assert_allclose(sol.value, 13.3115, atol=1e-4)


def test_variables_in_a_tree():
    def distance(x, target):
        return jnp.sum((x["matrix"] - target) ** 2) + (x["pair"][0] - 1) ** 2

    def nearest(target, start):
        problem = jc.NonlinearProgram(
            distance, lambda x, _: x["pair"][1] - x["pair"][0], jc.Zero(2), target
        )
        sol = jc.solve(problem, start=start)
        return sol.x["matrix"][0, 1], (problem, sol)

    start, target = (
        {"matrix": np.zeros((2, 2)), "pair": (0.0, np.zeros(2))},
        np.eye(2, k=1),
    )
    _, (problem, sol) = nearest(target, start)
    assert jax.tree.structure(sol.x) == jax.tree.structure(start) and "solved" in repr(
        sol
    )
    np.testing.assert_allclose(sol.x["pair"][1], 1)
    assert jc.diagnose(problem, sol).differentiable
    np.testing.assert_allclose(
        jax.grad(lambda t: nearest(t, sol)[0])(target), target, atol=1e-9
    )
    with pytest.raises(TypeError, match=r"`start\.x` must be an array"):
        jc.solve(jc.Complementarity(lambda x, _: x, jc.Orthant(2)), start=start)

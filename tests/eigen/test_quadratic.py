import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxcone as jc

from ..reference import difference
from .audits import quadratic_pencil, quadratic_search
from .truth import pareto_pairs, violation


def test_a_search_matches_the_enumeration_of_supports(rng):
    for kind in ["definite", "general", "negative"] * 2:
        A, B, C = quadratic_pencil(rng, 3, kind)
        found, error = quadratic_search(jc.Orthant(3), A, B, C, starts=500)
        assert_allclose(found.values, [v for v, _ in pareto_pairs(A, B, C)], atol=1e-8)
        assert error < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("cone", [jc.Orthant(50), jc.Lorentz(50)])
def test_most_starts_converge_at_order_fifty(rng, cone):
    # Positive entries guarantee an eigenvalue on the orthant alone.
    for kind in ["definite", "negative"] + ["positive"] * isinstance(cone, jc.Orthant):
        runs = [
            quadratic_search(cone, *quadratic_pencil(rng, 50, kind), 10)
            for _ in range(5)
        ]
        assert sum(found.hits.sum() for found, _ in runs) >= 45
        assert max(error for _, error in runs) < 1e-8


@pytest.mark.slow
def test_a_layer_has_derivatives_in_all_three_matrices_at_any_scale(rng):
    data, weights = np.stack(quadratic_pencil(rng, 4, "definite")), rng.normal(size=4)
    units = np.array([1e-20, 1e-5, 1e10])[:, None, None]

    @jax.jit
    def loss(data):
        A, B, C = units * data
        sol = jc.nn.EigenLayer(A, jc.Lorentz(4), B, C=C)()
        return 1e15 * sol.value + weights @ sol.x, sol

    gradient, sol = jax.grad(loss, has_aux=True)(data)
    value = 1e15 * float(sol.value)
    assert (
        violation(data[0] - value**2 * data[2], jc.Lorentz(4), sol.x, value, data[1])
        < 1e-8
    )
    for mask in np.eye(3):
        direction = mask[:, None, None] * rng.normal(size=(4, 4))
        expected = difference(lambda data: loss(data)[0], data, direction, step=1e-4)
        assert_allclose(np.sum(gradient * direction), expected, rtol=1e-4)


def test_a_linear_layer_has_no_leaf_for_c():
    layer = jc.nn.EigenLayer(np.eye(2), jc.Orthant(2), 2 * np.eye(2))
    assert [
        leaf[0, 0] for leaf in jax.tree.leaves(eqx.filter(layer, eqx.is_array))
    ] == [1, 2]
    with pytest.raises(ValueError, match="`C` has order 3"):
        jc.Eigenproblem(np.eye(2), jc.Orthant(2), C=np.eye(3))


@pytest.mark.slow
def test_a_double_root_in_lambda_is_diagnosed_and_b_defaults_to_the_identity():
    # On the first axis a - lambda - lambda^2 = 0, whose roots meet at a = -1 / 4.
    for a, value, simple in (2.0, -2.0, True), (-0.25, -0.5, False):
        problem = jc.Eigenproblem([[a, 0], [1, 5]], jc.Orthant(2), C=np.eye(2))
        sol = jc.solve(problem, start=jc.Start([1.0, 0], value=value))
        assert sol.success and abs(sol.value - value) < 1e-7
        assert jc.diagnose(problem, sol).differentiable == simple


@pytest.mark.slow
def test_sparse_matrices_take_the_matrix_free_route(rng):
    n = 1100
    A = scipy.sparse.diags_array([-1.0, 3, -0.5], offsets=[-1, 0, 1], shape=(n, n))
    C = scipy.sparse.diags_array(rng.uniform(1, 2, n))
    sol = jc.solve(jc.Eigenproblem(A, jc.Lorentz(n), C=C))
    shifted = (A - float(sol.value) ** 2 * C).toarray()
    assert (
        sol.success
        and violation(shifted, jc.Lorentz(n), sol.x, sol.value, size=4) < 1e-8
    )

"""Conic programs by the augmented Lagrangian method, without matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxcone as jc
from bench.sparse_programs import planted

from ..planted import plant
from ..reference import difference

pytestmark = pytest.mark.slow
METHOD = jc.AugmentedLagrangian(matrix_free=True)


def small(q, A, b, P=((0, 0), (0, 0)), method=METHOD):
    q, A, b, P = (np.array(part, float) for part in (q, A, b, P))
    return jc.solve(jc.ConicProgram(q, A, b, jc.Orthant(2), P), method)


@pytest.mark.parametrize("far", [np.inf, 1e15])
def test_far_bounds(far):
    sol = small([-3, -3], np.eye(2), [1, far], np.eye(2))
    assert sol.success and sol.y[1] == 0
    np.testing.assert_allclose([*sol.x, sol.s[1]], [1, 3, far], rtol=1e-8)


def test_certificates():
    A, b = np.array([[-1, -1], [2, 2]]), np.array([-1, 0])
    sol = small([1, 1], A, b, np.eye(2))
    assert sol.status == jc.Status.infeasible and min(sol.y) >= 0
    np.testing.assert_allclose([*A.T @ sol.y, b @ sol.y], [0, 0, -1], atol=1e-8)

    sol = small([-1, 1], -np.eye(2), [0, 0])
    assert sol.status == jc.Status.unbounded
    np.testing.assert_allclose(sol.x, [1, 0], atol=1e-8)

    sol = small([0, 0], np.eye(2), [1, 1], [[1, 0], [0, -1]])
    assert sol.status == jc.Status.nonconvex


def test_a_sparse_program():
    problem, value = planted("SOCP", 200)
    sol = jc.solve(problem, METHOD)
    assert sol.success
    np.testing.assert_allclose(sol.value, value, rtol=1e-7)


def test_a_failed_inner_solve_shows(rng):
    root = rng.normal(size=(30, 30)) * np.geomspace(1, 1e-4, 30)[:, None]
    problem = jc.NonlinearProgram(lambda x, _: jnp.sum((root @ x - 1) ** 2))
    method = jc.AugmentedLagrangian(matrix_free=True, max_products=2)
    sol = jc.solve(problem, method, start=np.zeros(30), max_steps=30)
    assert sol.status == jc.Status.linear_solve_failed


def test_derivatives_with_a_repeated_row_and_an_infinite_bound(rng):
    blocks = [jc.Zero(2), jc.Lorentz(4), jc.Orthant(4)]
    A = rng.normal(size=(10, 8))
    A[1] = A[0]
    data = plant(rng, 8, blocks, A=A)
    b = np.append(data.b[:-1], np.inf)

    @jax.jit
    @jax.value_and_grad
    def loss(q):
        A = scipy.sparse.csr_array(data.A)
        problem = jc.ConicProgram(q, A, b, jc.Product(*blocks), data.P)
        return jnp.sum(jc.solve(problem, METHOD, tol=1e-11).x ** 2)

    direction = rng.normal(size=8)
    expected = difference(lambda q: loss(q)[0], data.q, direction, 1e-4)
    np.testing.assert_allclose(loss(data.q)[1] @ direction, expected, rtol=1e-5)

import dataclasses

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import jaxcone as jc

from ..reference import difference
from .truth import uniform_matrix, violation

CONE = jc.Lorentz(5)
MATRIX_FREE = jc.PseudoTransient(matrix_free=True)


def pencil(rng, n=5):
    root = rng.normal(size=(n, n))
    return uniform_matrix(rng, n), root @ root.T + np.eye(n)


@pytest.mark.parametrize(
    "blocks",
    [
        [CONE],
        pytest.param([jc.PSD(3), jc.Orthant(4), jc.Zero(1)], marks=pytest.mark.slow),
        pytest.param([jc.Free(2), jc.Circular(4, 0.3)], marks=pytest.mark.slow),
    ],
)
def test_the_default_start_suffices_at_any_scale(rng, blocks):
    cone = blocks[0] if len(blocks) == 1 else jc.Product(*blocks)
    for trial in range(30):
        A, B = pencil(rng, cone.dim)
        # With a free block, only a symmetric matrix is sure to have an eigenvalue.
        A = A + A.T if trial % 2 or isinstance(blocks[0], jc.Free) else A
        a, b = 10.0 ** rng.integers(-60, 60, 2) * rng.choice([-1, 1], 2)
        sol = jc.solve(jc.Eigenproblem(a * A, cone, b * B))
        assert sol.success
        value = sol.value * abs(b / a)
        assert violation(np.sign(a) * A, blocks, sol.x, value, np.sign(b) * B) < 1e-8


def test_a_warm_start_stays_at_each_eigenvalue(rng):
    problem = jc.Eigenproblem(np.diag([5.0, 1, 3, 7, 8]), CONE)
    for x, value in ([1, 1, 0, 0, 0], 3), ([1, 0, -1, 0, 0], 4), ([1, 0, 0, 0, 0], 5):
        start = np.array(x) + 1e-3 * rng.normal(size=5)
        sol = jc.solve(problem, start=start, history=True)
        assert sol.success and 1 <= sol.steps <= 4 and abs(sol.value - value) < 1e-9
        assert len(sol.history.residual) == sol.steps + 1
        assert (
            sol.history.kind[0] == jc.StepKind.start and sol.history.residual[0] < 0.1
        )
        assert jc.solve(problem, start=sol.x, history=True).steps == 0
    sol = jc.solve(problem, start=np.zeros(5), history=True)
    assert sol.success and jc.StepKind.restart in sol.history.kind


def test_failures_set_the_status(rng):
    A, B = pencil(rng)
    assert jc.solve(jc.Eigenproblem(A * np.nan, CONE, B)).status == jc.Status.nonfinite
    assert jc.solve(jc.Eigenproblem(A, CONE, B + np.inf)).status == jc.Status.nonfinite
    # x' A x > 0 = x' B x, so there is no eigenvalue.
    assert not jc.solve(jc.Eigenproblem(B, CONE, A - A.T)).success
    assert not jc.solve(jc.Eigenproblem(B, CONE, 0 * A)).success


def test_derivatives_match_finite_differences(rng):
    data, weights = np.stack(pencil(rng)), rng.normal(size=5)

    def loss(data):
        sol = jc.solve(jc.Eigenproblem(data[0], CONE, data[1]))
        return sol.value + weights @ sol.x

    gradient = jax.grad(loss)(data)
    for direction in rng.normal(size=(3, *data.shape)):
        expected = difference(loss, data, direction, step=1e-4)
        assert_allclose(np.sum(gradient * direction), expected, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["sparse", "function"])
def test_matrix_free_values_and_gradients(rng, form):
    # Above order 1000 the route is matrix-free without being asked for.
    n, method = (1200, None) if form == "sparse" else (40, MATRIX_FREE)
    A = scipy.sparse.random_array((n, n), density=4 / n, rng=rng) / 4
    A = (
        A + scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    ).tocoo()
    index = np.column_stack(A.coords)

    def solve(entries):
        matrix = BCOO((entries, index), shape=(n, n))
        if form == "function":
            dense = matrix.todense()
            matrix = lambda x: dense @ x  # noqa: E731
        sol = jc.solve(jc.Eigenproblem(matrix, jc.Lorentz(n)), method)
        return sol.value + sol.x[1], sol

    differentiate = jax.jit(jax.value_and_grad(solve, has_aux=True))
    assert (
        f"{n}x{n}x" not in differentiate.lower(A.data).as_text() or form == "function"
    )
    (_, sol), gradient = differentiate(A.data)
    assert (
        sol.success and violation(A.toarray(), jc.Lorentz(n), sol.x, sol.value) < 1e-8
    )
    direction = rng.normal(size=A.nnz)
    expected = difference(lambda e: differentiate(e)[0][0], A.data, direction, 1e-4)
    assert_allclose(gradient @ direction, expected, rtol=1e-4)


@pytest.mark.slow
def test_a_matrix_free_search_on_operators():
    A, B = (lx.DiagonalLinearOperator(jnp.array(d)) for d in ([5.0, 1, 3], [2.0, 2, 2]))
    problem = jc.Eigenproblem(A, jc.Lorentz(3), B)
    found = jc.search(problem, MATRIX_FREE, key=jax.random.key(0), starts=50)
    assert_allclose(found.values, [1.5, 2, 2.5])


@pytest.mark.slow
def test_a_stiffness_matrix_on_which_plain_steps_cycle(data):
    A, cone = scipy.io.mmread(data / "matrices" / "bcsstk01.mtx"), jc.Orthant(48)
    sol = jc.solve(jc.Eigenproblem(A, cone))
    assert sol.success and violation(A.toarray(), cone, sol.x, sol.value) < 1e-11


@pytest.mark.slow
def test_a_huge_multiplier_does_not_drown_the_vector(rng):
    steps = []
    for A in rng.normal(size=(30, 3, 3)):
        A[1, 0] = 10 ** rng.uniform(6, 12)
        sol = jc.solve(jc.Eigenproblem(A, jc.RotatedLorentz(3)), start=np.eye(3)[0])
        assert sol.success
        steps.append(sol.steps)
    assert np.median(steps) <= 5


def test_a_problem_prints_its_arguments_and_can_replace_them():
    problem = jc.Eigenproblem(np.eye(2), jc.Orthant(2))
    assert repr(problem) == "Eigenproblem(A=f64[2,2], cone=Orthant(2), B=None)"
    assert dataclasses.replace(problem, A=3 * problem.A).A[0, 0] == 3

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose

import jaxcone as jc

from ..reference import difference
from .audits import damaging_bar, lowest_agreement
from .truth import lorentz_values, pareto_pairs, uniform_matrix, violation

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("cone", "count", "dtype"),
    [
        (jc.Orthant(6), 40, np.float64),
        pytest.param(jc.Lorentz(6), 100, np.float64, marks=slow),
        pytest.param(jc.Lorentz(6), 40, np.float32, marks=slow),
    ],
)
def test_it_agrees_with_the_complete_spectrum(rng, cone, count, dtype):
    with jax.numpy_dtype_promotion("strict"):
        solved, least = lowest_agreement(rng, cone, count, dtype)
    assert solved == 1 and least >= 0.99


@slow
def test_the_damaging_bar_leaves_its_saddle_and_has_a_gradient():
    A, cone, B = damaging_bar(1000)
    constant = np.repeat([0.0, 1], [999, 1001])
    problem = jc.Eigenproblem(A, cone, B)
    assert_allclose(constant @ A @ constant / (constant @ B @ constant), 64)

    def lowest(entries):
        sol = jc.lowest(with_entries(entries), start=constant)
        return sol.value + sol.x[1500:].sum() + sol.x[999], sol

    def with_entries(entries):
        return eqx.tree_at(lambda problem: problem.A.data, problem, entries)

    differentiate = jax.jit(jax.value_and_grad(lowest, has_aux=True))
    (_, sol), gradient = differentiate(problem.A.data)
    assert sol.success and abs(sol.value - 34.32044) < 1e-5 and sol.steps < 200
    rows, columns = np.asarray(problem.A.indices).T
    direction = np.where(rows == columns, np.cos(rows / 300) / 1000, 0)
    expected = difference(
        lambda e: differentiate(e)[0][0], problem.A.data, direction, 1e-3
    )
    assert_allclose(gradient @ direction, expected, rtol=1e-4)


@slow
def test_a_semidefinite_b_and_a_free_block_in_any_units(rng):
    cone, head = jc.Product(jc.Lorentz(4), jc.Free(2)), slice(0, 4)
    lowest = jax.jit(
        jax.value_and_grad(lambda A, B: jc.lowest(jc.Eigenproblem(A, cone, B)).value)
    )
    for _ in range(10):
        A = uniform_matrix(rng, 6, symmetric=True) + np.diag([0, 0, 0, 0, 3, 3])
        B = np.diag([1.0, 1, 1, 1, 0, 0])
        schur = A[head, head] - A[head, 4:] @ np.linalg.solve(A[4:, 4:], A[4:, head])
        d = np.repeat(10 ** rng.uniform(-4, 4, 3), [4, 1, 1])
        value, gradient = lowest(np.outer(d, d) * A, np.outer(d, d) * B)
        assert_allclose(value, lorentz_values(schur)[0], atol=1e-8)
        assert_allclose(np.sum(gradient * np.outer(d, d) * A), value, atol=1e-8)


@slow
def test_an_ill_conditioned_b(rng):
    lowest = jax.jit(lambda A, B: jc.lowest(jc.Eigenproblem(A, jc.Orthant(3), B)))
    for decades in np.linspace(3, 7, 30):
        A, Q = uniform_matrix(rng, 3, symmetric=True), rng.normal(size=(3, 3))
        Q = np.linalg.qr(Q)[0]
        B = (Q * np.logspace(0, -decades, 3)) @ Q.T
        sol = lowest(A, B)
        assert sol.success
        assert_allclose(sol.value, min(pair[0] for pair in pareto_pairs(A, B)), 1e-6)


@slow
def test_an_operator_of_large_order_is_not_made_dense():
    n = 1200
    diagonal = np.append(5, np.linspace(1, 3, n - 1) ** 0.01 * 3)
    diagonal[7] = 1
    sol = jc.lowest(jc.Eigenproblem(lambda x: diagonal * x, jc.Lorentz(n)))
    assert sol.success and abs(sol.value - 3) < 1e-9


@slow
def test_sparse_matrices_on_a_product_of_lorentz_cones(rng):
    blocks = [uniform_matrix(rng, 3, symmetric=True) + np.eye(3) for _ in range(70)]
    blocks[11] = np.diag([1.0, -9, 2])
    A, cones = scipy.linalg.block_diag(*blocks), [jc.Lorentz(3)] * 70
    sol = jc.lowest(jc.Eigenproblem(scipy.sparse.csr_array(A), jc.Product(*cones)))
    assert sol.success and abs(sol.value + 4) < 1e-9
    assert violation(A, cones, sol.x, sol.value) < 1e-9


@pytest.mark.slow
def test_failures_set_the_status_and_bad_input_is_named():
    cone = jc.Product(jc.Free(1), jc.Orthant(1))
    lowest = jax.jit(lambda A: jc.lowest(jc.Eigenproblem(A, cone, np.diag([0.0, 1]))))
    assert lowest(np.array([[1.0, 1], [1, 3]])).value == pytest.approx(2)
    # The quotient falls without limit along the free entry, and 3 + 1 is a saddle.
    assert not lowest(np.array([[-1.0, 1], [1, 3]])).success
    assert lowest(jnp.full((2, 2), jnp.nan)).status == jc.Status.nonfinite
    with pytest.raises(ValueError, match="`A` must be symmetric"):
        jc.lowest(jc.Eigenproblem([[1, 2], [0, 1]], cone))
    with pytest.raises(ValueError, match="linear"):
        jc.lowest(jc.Eigenproblem(np.eye(2), cone, C=np.eye(2)))
    with pytest.raises(ValueError, match="`starts`"):
        jc.lowest(jc.Eigenproblem(np.eye(2), cone), starts=0)


@pytest.mark.parametrize("A", [[[1.0, 2], [2, -1]], [[1.0, -1], [-1, 0]]])
def test_a_quotient_without_a_lower_bound(A):
    def lowest(mass):
        return jc.lowest(
            jc.Eigenproblem(np.array(A), jc.Orthant(2), np.diag([1.0, mass]))
        )

    solution = lowest(0)
    assert solution.status == jc.Status.unbounded and solution.value == -np.inf
    np.testing.assert_array_equal(solution.x, [0, 1])
    assert lowest(1e-12).success


@pytest.mark.slow
def test_the_quotient_is_unbounded_if_a_is_negative_on_the_null_ray(rng):
    half, F = rng.normal(size=(2, 100, 4, 4))
    A, rays = half + half.mT + np.eye(4), rng.uniform(0.1, 1, (100, 4))
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    F -= rays[:, :, None] * (rays[:, None] @ F)
    lowest = jax.vmap(lambda A, B: jc.lowest(jc.Eigenproblem(A, jc.Orthant(4), B)))
    found, falls = lowest(A, F @ F.mT), np.einsum("ki,kij,kj->k", rays, A, rays) < 0
    np.testing.assert_array_equal(found.status == jc.Status.unbounded, falls)
    np.testing.assert_allclose(found.x[falls], rays[falls], atol=1e-5)
    assert found.success[~falls].all() and falls.sum() > 10


@pytest.mark.slow
@pytest.mark.parametrize("corner", [0, 1e-10, 1e-6])
def test_a_quotient_that_falls_only_outside_the_cone_is_bounded(corner):
    A, B = np.array([[1, 1], [1, corner]], float), np.diag([1.0, 0])
    least = jc.lowest(jc.Eigenproblem(A, jc.Orthant(2), B))
    assert least.success and least.value == pytest.approx(1)

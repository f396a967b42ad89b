import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxcone as jc
from tests.eigen.truth import lorentz_values
from tests.reference import difference
from tests.spectrum.checks import (
    assert_spectrum,
    distance,
    entries,
    enumerated,
    small_integers,
    verify,
)
from tests.spectrum.exact import lorentz_spectrum

THREE = jc.Eigenproblem(np.diag([5.0, 1, 3]), jc.Lorentz(3))


@pytest.mark.parametrize(
    "cone", [jc.PSD(2), pytest.param(jc.Free(3), marks=pytest.mark.slow)]
)
def test_a_multiple_of_the_identity_is_complete_on_any_cone(cone):
    for value in 0, 1, -1e-9:
        assert_spectrum(enumerated(value * np.eye(3), cone), [value], 1e-20)


@pytest.mark.slow
def test_the_zero_cone_has_no_eigenvalue():
    found = enumerated(np.eye(2), jc.Zero(2))
    assert found.complete and found.count == 0


@pytest.mark.slow
def test_a_small_capacity_keeps_the_lowest_and_is_not_complete():
    found = jc.spectrum(THREE, capacity=2)
    np.testing.assert_allclose(found.values, [3, 4])
    assert found.overflow and not found.complete and found.converged == 0


def test_no_search_runs_when_the_list_is_complete():
    calls = []
    found = jc.spectrum(THREE, jax.random.key(1), progress=lambda *a: calls.append(a))
    assert found.complete and not calls and not found.hits.any()


@pytest.mark.parametrize(
    ("problem", "settings", "error", "message"),
    [
        (np.eye(3), {}, TypeError, "`problem` must be an Eigenproblem"),
        (THREE, {"starts": -1}, ValueError, "`starts` must be at least 0"),
        (THREE, {"capacity": 0}, ValueError, "`capacity` must be at least 1"),
        (
            jc.Eigenproblem(np.diag([np.inf, 1, 1]), jc.Lorentz(3)),
            {},
            ValueError,
            "`A`",
        ),
    ],
)
def test_bad_arguments_are_named(problem, settings, error, message):
    with pytest.raises(error, match=message):
        jc.spectrum(problem, **settings)


@pytest.mark.slow
def test_a_large_sparse_matrix_is_not_made_dense():
    A = scipy.sparse.diags(np.arange(100_000.0))
    found = jc.spectrum(jc.Eigenproblem(A, jc.Lorentz(100_000)), starts=0)
    assert found.count == 0 and not found.complete


@pytest.mark.slow
def test_under_vmap_only_the_lanes_in_doubt_search():
    matrices = np.array([np.eye(3), np.diag([1.0, 2, 3])])
    found = jax.vmap(lambda A: jc.spectrum(jc.Eigenproblem(A, jc.PSD(2)), starts=20))(
        matrices
    )
    assert found.complete.tolist() == [True, False]
    assert found.converged[0] == 0 < found.converged[1]
    np.testing.assert_allclose(found.values[1, : found.count[1]], [1, 3])


@pytest.mark.slow
def test_float32_is_right_where_it_says_complete(rng):
    matrices = [small_integers(rng, 3) for _ in range(30)]
    matrices = np.array([*matrices, *rng.normal(size=(30, 3, 3))], np.float32)
    batch = jax.jit(
        jax.vmap(lambda A: jc.spectrum(jc.Eigenproblem(A, jc.Lorentz(3)), starts=0))
    ).trace(matrices)
    assert "f64[" not in str(batch.jaxpr).replace("f64[]", "")
    found = jax.device_get(batch.lower().compile()(matrices))
    assert found.values.dtype == np.float32 and found.complete.mean() > 0.9
    for i in np.flatnonzero(found.complete):
        lane = jax.tree.map(lambda leaf, i=i: leaf[i], found)
        verify(lane, matrices[i], jc.Lorentz(3), tol=2e-5)
        assert distance(entries(lane), lorentz_spectrum(matrices[i])) < 1e-3


@pytest.mark.slow
def test_gradients_match_finite_differences(rng):
    A = np.diag([5.0, 1, 3]) + 0.1 * rng.normal(size=(3, 3))
    direction = rng.normal(size=(3, 3))

    def loss(A):
        found = jc.spectrum(jc.Eigenproblem(A, jc.Lorentz(3)), starts=0)
        return jnp.sum(found.values[:5] ** 2) + found.vectors[0, 1]

    slope = np.sum(jax.grad(loss)(A) * direction)
    np.testing.assert_allclose(slope, difference(loss, A, direction), rtol=1e-6)


def test_a_generic_matrix_compiles_only_its_verification(rng, caplog):
    A = rng.normal(size=(7, 7))
    with jax.log_compiles():
        found = jc.spectrum(jc.Eigenproblem(A, jc.Lorentz(7)))
    assert "listed" in caplog.text and "_enumerate" not in caplog.text
    assert_spectrum(found, lorentz_values(A), 1e-10)

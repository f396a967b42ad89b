"""Spectra of many matrices under `vmap`, against enumerations in NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from jaxcone._spectrum.simple import simple_spectrum
from tests.eigen.truth import lorentz_values, pareto_pairs
from tests.spectrum.checks import distance, entries, rotation, small_integers
from tests.spectrum.exact import lorentz_spectrum


@functools.partial(jax.jit, static_argnums=1)
def spectra(matrices, cone):
    return jax.vmap(lambda A: jc.spectrum(jc.Eigenproblem(A, cone), starts=0))(matrices)


@jax.jit
def simple_spectra(matrices, cone):
    tol = 1e-9 if matrices.dtype == np.float64 else 1e-5
    return jax.vmap(lambda A: simple_spectrum(jc.Eigenproblem(A, cone), tol, 64))(
        matrices
    )


def random_matrices(rng, count, n):
    """Every other one is symmetric."""
    A = rng.normal(size=(count, n, n))
    A[::2] += A[::2].mT
    return A


def assert_values(found, matrices, reference, chosen, atol):
    values, counts = np.asarray(found.values), np.asarray(found.count)
    for k in np.flatnonzero(chosen):
        expected = reference(matrices[k].astype(float))
        assert counts[k] == len(expected)
        assert np.abs(values[k, : counts[k]] - expected).max() <= atol


@pytest.mark.slow
@pytest.mark.parametrize("n", [3, 6, 12])
def test_twenty_thousand_lorentz_spectra(rng, n):
    matrices = random_matrices(rng, 20_000, n)
    found = spectra(matrices, jc.Lorentz(n))
    assert found.complete.all()
    # The reference squares the data, and has half of the digits near a double root.
    assert_values(found, matrices, lorentz_values, found.complete, 1e-5)


@pytest.mark.parametrize(("dtype", "atol"), [(np.float32, 1e-5), (np.float64, 1e-9)])
def test_most_matrices_on_an_orthant_need_no_other_route(rng, dtype, atol):
    matrices = random_matrices(rng, 200, 4).astype(dtype)
    found, proved = simple_spectra(matrices, jc.Orthant(4))
    assert found.values.dtype == dtype and np.mean(proved) > 0.97

    def reference(A):
        return [value for value, _ in pareto_pairs(A, np.eye(4))]

    assert_values(found, matrices, reference, proved, atol)


@pytest.mark.parametrize(
    "cone", [jc.RotatedLorentz(4), jc.Circular(4, 0.4).dual], ids=str
)
def test_other_round_cones_agree_with_single_calls(rng, cone):
    matrices = random_matrices(rng, 20, 4)
    found, proved = simple_spectra(matrices, cone)
    assert proved.all()
    for A, lane in zip(matrices, found, strict=True):
        single = jc.spectrum(jc.Eigenproblem(A, cone))
        np.testing.assert_allclose(lane.values, single.values, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("n", [3, 4])
def test_degenerate_matrices_inside_a_batch(rng, n):
    hard = [small_integers(rng, n) for _ in range(60)]
    turned = [(Q := rotation(rng, n)) @ A @ Q.T for A in hard]
    matrices = np.concatenate([hard, turned, random_matrices(rng, 20_000 - 120, n)])
    found = jax.device_get(spectra(matrices, jc.Lorentz(n)))
    assert found.complete[:60].mean() > 0.9 and found.complete[120:].all()
    for k in np.flatnonzero(found.complete[:120]):
        assert distance(entries(found[k]), lorentz_spectrum(hard[k % 60])) < 1e-6


@pytest.mark.slow
def test_gradients_in_a_batch_match_finite_differences(rng):
    matrices, direction = random_matrices(rng, 5, 3), rng.normal(size=(5, 3, 3))

    @jax.jit
    @jax.value_and_grad
    def loss(t):
        found = spectra(matrices + t * direction, jc.Lorentz(3))
        return jnp.nansum(found.values) + jnp.sum(found.vectors[:, 0] ** 3)

    difference = (loss(1e-6)[0] - loss(-1e-6)[0]) / 2e-6
    np.testing.assert_allclose(loss(0.0)[1], difference, rtol=1e-6)

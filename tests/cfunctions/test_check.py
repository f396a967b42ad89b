"""The checker refutes false C-functions and leaves true ones alone."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from jaxcone import cfunctions as cf
from jaxcone.cfunctions import ncp, theta
from tests import reference

FB, CONE = ncp.FischerBurmeister(), jc.Lorentz(3)


def distance(cone, found):
    x, y = np.asarray(found.x), np.asarray(found.y)
    return np.linalg.norm(x - reference.project(cone, x - y))


def test_the_printed_crossed_form_is_refuted():
    printed = cf.LorentzForm(FB, crossed=True, as_printed=True)
    found = cf.find_counterexample(printed, CONE)
    assert np.abs(found.value).max() < 1e-14
    assert distance(CONE, found) > 0.1
    assert "not complementary" in repr(found)
    assert not np.any(printed(CONE, [1.0, 1, 0], [1.0, 1, 0]))


def test_entrywise_minimum_misses_complementary_pairs_of_the_lorentz_cone():
    found = cf.find_counterexample(lambda cone, x, y: jnp.minimum(x, y), CONE)
    assert distance(CONE, found) < 1e-12
    assert np.abs(found.value).max() > 1e-3


def test_the_jordan_product_forgets_the_cone():
    assert distance(CONE, cf.find_counterexample(jc.jordan.product, CONE)) > 0.1


def test_a_nan_is_reported():
    found = cf.find_counterexample(lambda cone, x, y: x * y / x, CONE)
    assert found is not None
    found = cf.find_counterexample(
        lambda cone, x, y: (x - cone.project(x - y)) * jnp.sum(x * x) / jnp.sum(x * x),
        CONE,
    )
    assert "finite" in found.reason


@pytest.mark.slow
def test_descent_finds_a_zero_that_no_sample_hits():
    cone = jc.Orthant(1)
    found = cf.find_counterexample(lambda a, b: FB(a, b) * (a + 0.37 * b - 1.713), cone)
    assert distance(cone, found) > 0.1
    np.testing.assert_allclose(found.x + 0.37 * found.y, 1.713)


@pytest.mark.slow
@pytest.mark.parametrize(
    "phi",
    [
        cf.LorentzForm(FB, crossed=True),
        cf.Mangasarian(theta.Power(5)),
        cf.Mangasarian(theta.SquareRoot()),
        cf.FischerBurmeister(),
    ],
)
def test_true_functions_pass(phi):
    assert cf.find_counterexample(phi, CONE) is None

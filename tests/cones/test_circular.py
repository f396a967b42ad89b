import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcone as jc
from jaxcone._cones.product import stacked
from tests import reference


@pytest.mark.parametrize("smooth", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_derivatives_in_the_angle_to_second_order(smooth, rng):
    def project(v):
        return jc.Circular(3, v[3])._project(v[:3], v[4] if smooth else None)

    value, slope = jax.jit(project), jax.jit(jax.jacrev(project))
    bend = jax.jit(jax.jacfwd(slope))
    for _ in range(10):
        v, h = (
            np.append(rng.normal(size=3), rng.uniform(0.1, 1.4, 2)),
            rng.normal(size=5),
        )
        assert_allclose(slope(v) @ h, reference.difference(value, v, h), atol=1e-7)
        assert_allclose(bend(v) @ h, reference.difference(slope, v, h), atol=1e-7)
    if not smooth:
        assert_allclose(slope(np.array([2.0, 3, 4, 0, 0]))[:, 3], [5, 1.2, 1.6])
    for angle in 0, np.pi / 2:
        assert np.isfinite(bend(np.array([1.0, 0, 0, angle, 0.1]))).all()


def test_smoothing_is_that_of_the_lorentz_cone_and_splits_x(rng):
    x, smoothed = rng.normal(size=(5, 3)), jc.jordan.smoothed_projection
    expected = smoothed(jc.Lorentz(3), x, 0.3)
    assert_allclose(smoothed(jc.Circular(3, np.pi / 4), x, 0.3), expected, atol=1e-14)
    cone = jc.Circular(3, 0.2)
    p, q = np.asarray(smoothed(cone, x, 0.3)), np.asarray(smoothed(cone.dual, -x, 0.3))
    assert_allclose(p - q, x, atol=1e-14)
    assert_allclose(np.sum(p * q, axis=1), 0.3)


def test_batched_angles_keep_tiny_ones_exact_and_spoil_invalid_ones():
    angles = np.array([1e-100, 0.5, -0.1])
    cone = stacked(jax.vmap(lambda angle: jc.Circular(2, angle))(angles), 3)
    tiny, plain, invalid = np.reshape(cone.dual.dual.project(np.ones(6)), (3, 2))
    assert_allclose(tiny, [1, 1e-100])
    assert_allclose(plain, reference.project(jc.Circular(2, 0.5), np.ones(2)))
    assert np.isnan(invalid).all()


def test_the_method_of_a_cone_with_arrays_can_be_jitted():
    for angle in 0.3, 0.6:
        cone = jc.Circular(2, angle)
        expected = reference.project(cone, np.ones(2))
        assert_allclose(jax.jit(cone.project)(np.ones(2)), expected)

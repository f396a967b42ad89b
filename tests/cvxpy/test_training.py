"""A layer inside a training loop: warm starts in a scan, and a schedule of smoothing."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from bench._rollouts import SYSTEMS, rollout


@pytest.fixture(scope="module")
def layer():
    x, p = cp.Variable(1), cp.Parameter(1)
    return jc.cvxpy.CvxpyLayer(
        cp.Problem(cp.Minimize(cp.sum_squares(x) / 2), [x <= p]), [p], [x]
    )


def test_a_blank_start_is_the_first_carry_of_a_scan(layer):
    bounds = np.float32([[-1], [2], [-3], [4]])

    def step(start, scale):
        (x,), sol = layer.solve(scale * bounds, start=start)
        return jc.Start(sol.x, sol.y), x

    blank = layer.blank_start(bounds)
    assert blank.x.shape[0] == 4 and blank.x.dtype == np.float32
    for start in blank, jc.Start(jnp.zeros_like(blank.x), blank.y):
        _, x = jax.lax.scan(step, start, np.float32([1, 2]))
        np.testing.assert_allclose(x[1], np.minimum(2 * bounds, 0), atol=1e-6)


def test_a_schedule_of_smoothing_compiles_once(layer):
    slope = jax.jit(jax.grad(lambda p, mu: layer(p, smoothing=mu)[0][0]))
    for mu in 0.75, 2.0:
        # x (x - p) = mu
        np.testing.assert_allclose(
            slope(jnp.ones(1), mu), (1 - (1 + 4 * mu) ** -0.5) / 2
        )
    assert slope._cache_size() == 1
    with pytest.raises(ValueError, match="`smoothing` must be a number >= 0"):
        layer(jnp.ones(1), smoothing=-1)


@pytest.mark.slow
@pytest.mark.parametrize("system", SYSTEMS)
def test_warm_rollouts_give_the_cold_inputs_and_gradients(system, rng):
    *controller, x = system(rng, 32)
    (cold, (expected, *_)), (warm, (u, solved, steps)) = (
        rollout(*controller, warm)(x) for warm in (False, True)
    )
    assert solved.all() and np.median(steps) <= 4
    np.testing.assert_allclose(u, expected, atol=1e-7)
    np.testing.assert_allclose(warm, cold, rtol=1e-5, atol=1e-5)

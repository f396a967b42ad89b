"""Newton steps where they apply, and least-squares steps elsewhere."""

import jax.numpy as jnp
import numpy as np

from jaxcone._newton.driver import Limits, iterate
from jaxcone._newton.least_squares import LeastSquares
from jaxcone._newton.status import Status, StepKind

LIMITS = Limits(1e-12, 100, history=True)


def run(function, *start):
    return iterate(LeastSquares(function), jnp.array(start), LIMITS)


def test_a_regular_system_takes_newton_steps():
    result = run(lambda u: u**2 - jnp.array([2.0, 9]), 1.0, 2.0)
    np.testing.assert_allclose(result.point, [2**0.5, 3])
    assert set(result.history.kind[1 : result.steps + 1].tolist()) == {StepKind.newton}


def test_a_singular_system_takes_least_squares_steps():
    result = run(lambda u: jnp.stack([u @ u - 1, 0 * u[0]]), 3.0, 4.0)
    np.testing.assert_allclose(result.point, [0.6, 0.8])
    assert result.history.kind[1] == StepKind.regularised


def test_an_inconsistent_system_ends_at_the_least_squares_point():
    result = run(lambda u: u[0] - jnp.array([1.0, 2, 6]), 0.0)
    assert result.status(LIMITS) == Status.stationary
    np.testing.assert_allclose(result.point, 3, rtol=1e-6)

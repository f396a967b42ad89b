"""Smoothed derivatives, against the barrier's equations solved in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from bench import _unplanted_maps as unplanted
from tests import reference
from tests.complementarity.test_solve import affine, natural

pytestmark = pytest.mark.slow
CONE = jc.Product(jc.Orthant(2), jc.Lorentz(3))
SIGNS = np.array([1, -1, -1])


def central_point(M, q, force, x):
    """Damped Newton steps on `M x + q = force(x)`, where the force is NaN outside."""

    def error(x):
        return M @ x + q - force(x)

    for _ in range(60):
        columns = [reference.difference(error, x, h, 1e-7) for h in np.eye(x.size)]
        step = np.linalg.solve(np.array(columns).T, -error(x))
        while np.isnan(error(x + 1.1 * step)).any():
            step /= 2
        x = x + step
    assert np.abs(error(x)).max() < 1e-12
    return x


def test_on_the_orthant_and_the_lorentz_cone(rng):
    def answer(q, M, mu):
        method = jc.SmoothingNewton(smoothing=mu)
        x = jc.solve(jc.Complementarity(affine, CONE, (M, q)), method).x
        return x, x

    def force(x):
        """mu times the inverse of x, so that `x o y = mu e`."""
        determinant = SIGNS @ x[2:] ** 2
        inside = min(*x[:3], determinant) > 0
        return (
            mu * np.append(1 / x[:2], SIGNS * x[2:] / determinant)
            if inside
            else x * np.nan
        )

    jacobian = jax.jit(jax.jacrev(answer, has_aux=True))
    units = np.array([1e3, 1e-2, 10, 10, 10])
    for M, q, mu in zip(
        *unplanted.monotone_data(rng, 3, 5), [1e-2, 0.3, 20], strict=True
    ):
        slopes, x = jacobian(units * q, units[:, None] * M * units, mu)
        x = units * x
        assert natural(CONE, x, M @ x + q) < 1e-8
        h, start = rng.normal(size=5), np.array([1.0, 1, 1, 0, 0])
        expected = reference.difference(
            lambda q, M=M, start=start: central_point(M, q, force, start), q, h, 1e-5
        )
        np.testing.assert_allclose(units * (slopes @ (units * h)), expected, atol=1e-6)


def test_with_bounds_and_without_matrices(rng):
    data = np.array([np.zeros(4), [0, -np.inf, -1, -np.inf], [np.inf, 1, -0.5, np.inf]])
    (M,), (data[0],) = unplanted.monotone_data(rng, 1, 4)

    def answer(data, mu):
        problem = jc.MixedComplementarity(affine, data[1], data[2], (M, data[0]))
        return jc.solve(problem, jc.SmoothingNewton(smoothing=mu, matrix_free=True)).x

    def smoothed(data, mu):
        def force(x):
            gaps = np.array([x - data[1], data[2] - x])
            return mu / gaps[0] - mu / gaps[1] if gaps.min() > 0 else x * np.nan

        return central_point(M, data[0], force, np.array([1, 0, -0.75, 0]))

    jacobian, h = jax.jit(jax.jacrev(answer)), rng.normal(size=(3, 4))
    for mu in 1e-3, 0.3, 20.0:
        expected = reference.difference(lambda d, mu=mu: smoothed(d, mu), data, h, 1e-5)
        np.testing.assert_allclose(
            np.tensordot(jacobian(data, mu), h), expected, atol=1e-6
        )


def test_no_central_point_gives_nan_and_no_smoothing_the_exact_slope():
    @jax.jit
    @jax.grad
    def slope(q, M, mu):
        problem = jc.Complementarity(lambda x, q: M * x + q, jc.Orthant(1), q)
        return jc.solve(problem, jc.SmoothingNewton(smoothing=mu)).x[0]

    # x (1 - x) = mu has no root above mu = 1 / 4.
    assert jnp.isnan(slope(1.0, -1.0, 1.0))
    np.testing.assert_allclose(slope(-1.0, 2.0, 0.0), -0.5)
    np.testing.assert_allclose(slope(1.0, 2.0, 0.0), 0, atol=1e-15)

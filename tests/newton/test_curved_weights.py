"""Heavy weights on a Lorentz cone, whose curvature enters the derivative through y."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import jaxcone as jc

N, COUNT = 4, 24
CONE = jc.Lorentz(N)


def complementarity(v, t):
    def gradient(x, _):
        return x - t + v * (v @ (x - t))

    return jc.solve(jc.Complementarity(gradient, CONE))


def program(v, t):
    def objective(x, _):
        return (jnp.sum((x - t) ** 2) + (v @ (x - t)) ** 2) / 2

    problem = jc.NonlinearProgram(objective, lambda x, _: x, CONE)
    return jc.solve(problem, start=jnp.zeros_like(t))


@mpmath.workdps(50)
def planted(v, x, multiplier):
    """The t whose nearest point is x in the metric `P = I + v v'`, and dx / dt.

    On the boundary, `P (x - t) = multiplier R x` and `x'R x = 0` with `R = diag(1, -I)`.
    """
    v, x = mpmath.matrix(v.tolist()), mpmath.matrix(x.tolist())
    P, R = mpmath.eye(N) + v * v.T, mpmath.diag([1] + [-1] * (N - 1))
    t = x - multiplier * P**-1 * R * x
    free, normal = (P - multiplier * R) ** -1, R * x
    if multiplier:
        free -= free * normal * normal.T * free / (normal.T * free * normal)[0]
    return np.array(t.tolist(), float)[:, 0], np.array((free * P).tolist(), float)


@pytest.mark.slow
@pytest.mark.parametrize("solve", [complementarity, program])
@pytest.mark.parametrize(
    "dtype, alone, coupling", [(np.float64, 1e12, 1e12), (np.float32, 1e6, 1e4)]
)
def test_a_heavy_weight_spoils_no_derivative(solve, dtype, alone, coupling, rng):
    @jax.jit
    @jax.vmap
    def jacobians(v, t):
        def nearest(t):
            sol = solve(v, t)
            return sol.x, (sol.x, sol.success)

        return jax.jacrev(nearest, has_aux=True)(t)

    x, u = rng.normal(size=(2, COUNT, N))
    multipliers = np.where(np.arange(COUNT) % 3, rng.uniform(0.2, 0.8, COUNT), 0)
    x[:, 0] = np.linalg.norm(x[:, 1:], axis=1) + (multipliers == 0)
    u /= np.linalg.norm(u, axis=1, keepdims=True)
    axes, eps = np.tile(np.eye(N), (COUNT // N, 1)), np.finfo(dtype).eps
    # Rounding the data moves the solution by eps times a weight that couples variables.
    for v, tol in (
        (alone**0.5 * axes, eps**0.5),
        (coupling**0.5 * u, 10 * coupling * eps),
    ):
        v = v.astype(dtype)
        t, expected = map(
            np.stack, zip(*map(planted, v, x, multipliers.tolist()), strict=True)
        )
        found, (points, solved) = jacobians(v, t.astype(dtype))
        assert (
            solved.mean() >= 0.75
        )  # Such a weight can keep a solve from its tolerance.
        np.testing.assert_allclose(points[solved], x[solved], atol=tol)
        np.testing.assert_allclose(found[solved], expected[solved], atol=tol)

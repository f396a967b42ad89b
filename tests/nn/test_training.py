"""Training through a layer recovers planted parameters, despite an infeasible sample.

The model is `x = argmin |x - W u - c|^2 / 2` over x in K with `<e, x> = t`. No x meets a
negative t. The targets come from NumPy, by bisection on the multiplier of that row.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcone as jc

ROOT2 = np.sqrt(2)


def project_lorentz(z):
    radius = np.linalg.norm(z[1:])
    low, high = max(z[0] - radius, 0), max(z[0] + radius, 0)
    return np.r_[high + low, (high - low) * z[1:] / radius] / 2


def project_psd(z):
    rows, columns = np.tril_indices(3)
    weights = np.where(rows == columns, 1, ROOT2)
    matrix = np.zeros((3, 3))
    matrix[rows, columns] = z / weights
    values, vectors = np.linalg.eigh(matrix)
    return (vectors @ np.diag(np.maximum(values, 0)) @ vectors.T)[
        rows, columns
    ] * weights


def nearest_on_slice(project, z, e, t):
    low, high = -100.0, 100.0
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if e @ project(z + middle * e) < t else (low, middle)
    return project(z + low * e)


class Cost(eqx.Module):
    linear: eqx.nn.Linear

    def __call__(self, u, t):
        return -self.linear(u)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cone", "e", "project"),
    [
        (jc.Lorentz(4), np.array([1.0, 0, 0, 0]), project_lorentz),
        (jc.PSD(3), np.array([1.0, 0, 1, 0, 0, 1]), project_psd),
    ],
    ids=["lorentz", "psd"],
)
def test_planted_weights_are_recovered(cone, e, project, rng):
    n = cone.dim
    # A shift along e changes no solution, so only the rest of W and c can be found.
    across = np.eye(n) - np.outer(e, e) / (e @ e)
    W, c = across @ rng.normal(size=(n, 2)), across @ rng.normal(size=n)
    inputs, totals = rng.normal(size=(16, 2)), rng.uniform(1, 6, size=16)
    points = inputs @ W.T + c
    targets = np.array(
        [
            nearest_on_slice(project, z, e, t)
            for z, t in zip(points, totals, strict=True)
        ]
    )
    free = points + np.outer(totals, e) / (e @ e)
    assert np.sum(np.linalg.norm(targets - free, axis=1) > 1e-3) >= 3  # the cone binds
    totals[5] = -1

    model = jc.nn.ConicLayer(
        q=Cost(eqx.nn.Linear(2, n, key=jax.random.key(0))),
        A=lambda u, t: np.vstack([e, -np.eye(n)]),
        b=lambda u, t: jnp.zeros(n + 1).at[0].set(t),
        cone=jc.Product(jc.Zero(1), cone),
        P=lambda u, t: jnp.eye(n),
    )
    optimiser = optax.sgd(0.3, momentum=0.7)

    def loss(model):
        # The infeasible sample stays in the sum: it must add nothing to the gradient.
        solution = jax.vmap(model)(inputs, totals)
        return jnp.sum((solution.x - targets) ** 2) / 16, solution.status

    @eqx.filter_jit
    def step(model, state):
        grads, status = eqx.filter_grad(loss, has_aux=True)(model)
        updates, state = optimiser.update(grads, state)
        return eqx.apply_updates(model, updates), state, status

    state = optimiser.init(eqx.filter(model, eqx.is_inexact_array))
    wanted = np.where(totals < 0, jc.Status.infeasible, jc.Status.solved)
    for _ in range(200):
        model, state, status = step(model, state)
        np.testing.assert_array_equal(status, wanted)
    np.testing.assert_allclose(across @ model.q.linear.weight, W, atol=1e-6)
    np.testing.assert_allclose(across @ model.q.linear.bias, c, atol=1e-6)

"""Projected gradient descent ends at the nearest point of the cone."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcone as jc


def test_chosen_parameters_end_at_their_projections(rng):
    G = rng.normal(size=(3, 3))
    target = {
        "matrix": G + G.T,
        "rows": np.array([[0.0, 3, 4], [2, 1, 0]]),
        "scalars": (np.array(-1.0), np.array(2.0)),
        "free": np.array([-1.0]),
    }
    optimiser = optax.chain(
        optax.sgd(0.5),
        jc.nn.keep_in_cone(jc.PSD(3), lambda p: p["matrix"]),
        jc.nn.keep_in_cone(jc.Lorentz(3), lambda p: p["rows"]),
        jc.nn.keep_in_cone(jc.Orthant(1), lambda p: p["scalars"]),
    )

    def step(_, params):
        grads = jax.tree.map(jnp.subtract, params, target)
        updates, _ = optimiser.update(grads, optimiser.init(params), params)
        return optax.apply_updates(params, updates)

    params = jax.lax.fori_loop(0, 50, step, jax.tree.map(jnp.zeros_like, target))
    values, vectors = np.linalg.eigh(G + G.T)
    assert values[0] < 0
    nearest = vectors @ np.diag(np.maximum(values, 0)) @ vectors.T
    np.testing.assert_allclose(params["matrix"], nearest, atol=1e-9)
    np.testing.assert_allclose(params["rows"], [[2.5, 1.5, 2], [2, 1, 0]], atol=1e-9)
    np.testing.assert_allclose([*params["scalars"], *params["free"]], [0, 2, -1])


@pytest.mark.parametrize("where", [None, lambda m: (m.layers[0], m.layers[1])])
def test_a_model_with_leaves_that_are_not_arrays(where):
    model = eqx.nn.MLP(2, 2, 2, depth=1, key=jax.random.key(0))
    updates = jax.tree.map(jnp.zeros_like, eqx.filter(model, eqx.is_array))
    keep = jc.nn.keep_in_cone(jc.Orthant(2), where)
    kept = eqx.apply_updates(model, keep.update(updates, keep.init(model), model)[0])
    for before, after in zip(model.layers, kept.layers, strict=True):
        np.testing.assert_array_equal(after.weight, np.maximum(before.weight, 0))


def test_bad_use_is_named():
    keep, w = jc.nn.keep_in_cone(jc.Lorentz(3)), jnp.ones(2)
    with pytest.raises(ValueError, match="needs the parameters"):
        keep.update(w, keep.init(w))
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 3\)"):
        keep.update(w, keep.init(w), w)
    with pytest.raises(TypeError, match="`where`"):
        jc.nn.keep_in_cone(jc.Lorentz(3), "w")

"""Each layer against a closed form, with its gradient."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxcone as jc

U = np.array([3.0, -1.0])


def unit(_):
    return jnp.eye(2)


def test_projection_on_the_orthant_is_the_relu(rng):
    linear = eqx.nn.Linear(2, 3, key=jax.random.key(0))
    model = eqx.nn.Sequential([linear, jc.nn.Projection(jc.Orthant(3))])
    wanted = np.maximum(linear.weight @ U + linear.bias, 0)
    np.testing.assert_allclose(model(U), wanted)


def test_smoothed_projection(rng):
    t = rng.normal(size=(4, 3)).astype(np.float32)
    found = jc.nn.Projection(jc.Orthant(3), smoothing=0.1)(t)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, (t + np.sqrt(t**2 + 0.4)) / 2, rtol=1e-5)
    with pytest.raises(ValueError, match="`smoothing`"):
        jc.nn.Projection(jc.Orthant(3), smoothing=-1.0)


def test_the_angle_of_a_circular_cone_is_learnable():
    # (0, 1) projects to sin(a) (cos a, sin a).
    layer = jc.nn.Projection(jc.Circular(2, jnp.array(0.3)))
    grads = eqx.filter_grad(lambda layer: layer(jnp.array([0.0, 1.0]))[1])(layer)
    np.testing.assert_allclose(jax.tree.leaves(grads), [np.sin(0.6)])


def test_arrays_are_parameters_and_functions_are_not():
    layer = jc.nn.ConicLayer(jnp.negative, unit, [1, 1], jc.Orthant(2), unit)

    @eqx.filter_jit
    @eqx.filter_value_and_grad(has_aux=True)
    def run(layer):
        solution = layer(U)
        return jnp.sum(solution.x), solution

    (_, solution), grads = run(layer)
    assert solution.status == jc.Status.solved
    np.testing.assert_allclose(solution.x, [1, -1], atol=1e-9)
    np.testing.assert_allclose(jax.tree.leaves(grads), [[1, 0]], atol=1e-9)


def test_sparse_data_and_several_inputs_reach_the_problem():
    layer = jc.nn.ConicLayer(
        lambda u, v: u,
        scipy.sparse.eye_array(2),
        lambda u, v: v,
        jc.Orthant(2),
        offset=lambda u, v: u @ v,
        maximize=True,
    )
    problem = eqx.filter_jit(lambda layer: layer.problem(U, 2 * U))(layer)
    assert problem.maximize and problem.offset == 20
    np.testing.assert_array_equal([problem.q, problem.b], [U, 2 * U])
    np.testing.assert_array_equal(problem.A.todense(), np.eye(2))


@pytest.mark.slow
def test_the_start_picks_the_eigenvalue():
    # diag(5, 1, 3) has the Lorentz spectrum 3, 4, 5.
    start = jc.Start(jnp.array([1.0, 1.0, 0.0]), value=3.0)
    layer = jc.nn.EigenLayer(jnp.diag, jc.Lorentz(3), start=start)
    diagonal = jnp.array([5.0, 1.0, 3.0])
    value, slope = jax.value_and_grad(lambda d: layer(d).value)(diagonal)
    np.testing.assert_allclose([value, *slope], [3, 0.5, 0.5, 0], atol=1e-8)
    other = jc.Start(jnp.array([1.0, 0.0, 0.0]), value=5.0)
    assert layer(diagonal, start=other).value == pytest.approx(5)


class Spring(eqx.Module):
    stiffness: jax.Array

    def __call__(self, x, load):
        return self.stiffness * x - load


def energy(x, args):
    return jnp.sum(args["stiffness"] * x**2 / 2 - args["load"] * x)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["complementarity", "nonlinear"])
def test_weights_and_inputs_of_functions_get_gradients(kind):
    # Both give x = max(load, 0) / stiffness.
    stiffness = jnp.array(2.0)
    if kind == "complementarity":
        layer = jc.nn.ComplementarityLayer(Spring(stiffness), jc.Orthant(2))
    else:
        args = {"stiffness": stiffness, "load": lambda u: u}
        layer = jc.nn.NonlinearLayer(
            energy, lambda x, _: x, jc.Orthant(2), args, start=jnp.ones_like
        )
    total = eqx.filter_value_and_grad(lambda both: jnp.sum(both[0](both[1]).x))
    value, (weights, load) = eqx.filter_jit(total)((layer, U))
    np.testing.assert_allclose([value, *load], [1.5, 0.5, 0], atol=1e-8)
    np.testing.assert_allclose(jax.tree.leaves(weights), [-0.75], atol=1e-8)


@pytest.mark.slow
def test_a_bound_is_learnable_and_a_number_is_not():
    # x = clip(load / stiffness, 0, upper)
    layer = jc.nn.MixedComplementarityLayer(Spring(jnp.array(2.0)), 0, [1.0, jnp.inf])
    total = eqx.filter_value_and_grad(lambda layer: jnp.sum(layer(jnp.abs(U)).x))
    value, grads = eqx.filter_jit(total)(layer)
    assert grads.lower is None
    found = [value, grads.fn.stiffness, *grads.upper]
    np.testing.assert_allclose(found, [1.5, -0.25, 1, 0], atol=1e-8)

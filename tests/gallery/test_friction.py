"""Coulomb friction against the law itself and against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import jaxcone as jc
from bench._pile import pile
from bench._siconos import read_contact
from jaxcone.gallery.friction import coulomb_friction
from tests import reference


def assert_coulomb(W, q, mu, r, tol=1e-7):
    """No pulling, no penetration, and the most friction against any sliding."""
    u = (W @ np.asarray(r) + q).reshape(len(mu), -1) / np.linalg.norm(q)
    r = np.reshape(r, u.shape) / max(np.linalg.norm(r), 1e-300)
    speed = np.linalg.norm(u[:, 1:], axis=1, keepdims=True)
    assert min(r[:, 0].min(), u[:, 0].min()) > -tol
    assert np.abs(r[:, 0] * u[:, 0]).max() < tol
    assert np.all(np.linalg.norm(r[:, 1:], axis=1) <= mu * r[:, 0] + tol)
    assert np.abs(speed * r[:, 1:] + mu[:, None] * r[:, :1] * u[:, 1:]).max() < tol


def contacts(rng, count=4, freedoms=14):
    H = rng.normal(size=(3 * count, freedoms))
    q = H @ rng.normal(size=freedoms)
    return H @ H.T, q, rng.uniform(0.1, 0.9, count)


@pytest.mark.parametrize("freedoms", [14, 8])
@pytest.mark.slow
def test_random_contacts_obey_the_law(freedoms, rng):
    for _ in range(10):
        W, q, mu = contacts(rng, freedoms=freedoms)
        mu[0] = 0
        sol = jc.solve(coulomb_friction(W, q, mu))
        assert sol.success
        assert_coulomb(W, q, mu, sol.x)


@pytest.mark.slow
def test_derivatives_when_sliding_frictionless_and_sticking():
    def force(w, q, mu):
        return jc.solve(coulomb_friction(w * jnp.eye(2), q, mu[None])).x

    jacobian = jax.jit(jax.jacrev(force, (0, 1, 2)))
    q = np.array([-1.0, 2])
    # Sliding gives r = (-q_N, mu q_N) / w, and sticking r = -q / w.
    for mu, expected in [
        (0.5, ([-1, 0.5], [[-1, 0], [0.5, 0]], [0, -1])),
        (0.0, ([-1, 0], [[-1, 0], [0, 0]], [0, -1])),
        (3.0, ([-1, 2], [[-1, 0], [0, -1]], [0, 0])),
    ]:
        for got, wanted in zip(jacobian(1.0, q, np.array(mu)), expected, strict=True):
            np.testing.assert_allclose(got, wanted, atol=1e-7)


@pytest.mark.slow
def test_gradient_descent_recovers_the_friction_coefficient(rng):
    # The observations come from planted sliding states, not from the solver.
    W, _, _ = contacts(rng, count=2)
    load, angle = rng.uniform(0.5, 1.5, (2, 1)), rng.uniform(0, 6, 2)
    heading = np.column_stack([np.cos(angle), np.sin(angle)])
    observed = (load * np.column_stack([np.ones(2), -0.37 * heading])).ravel()
    q = np.column_stack([np.zeros(2), 10 * heading]).ravel() - W @ observed

    @jax.jit
    @jax.grad
    def gradient(mu):
        forces = jc.solve(coulomb_friction(W, q, jnp.full(2, mu))).x
        return jnp.sum((forces - observed) ** 2)

    optimiser, mu = optax.sgd(0.1), jnp.zeros(())
    state = optimiser.init(mu)
    for _ in range(100):
        change, state = optimiser.update(gradient(mu), state)
        mu += change
    assert abs(mu - 0.37) < 1e-6


@pytest.mark.slow
def test_a_large_sparse_problem_and_its_gradient_need_no_matrix(rng):
    count = 700
    H = scipy.sparse.diags_array(
        rng.uniform(-0.4, 0.4, (3, 3 * count)),
        offsets=[1, 2, 5],
        shape=(3 * count,) * 2,
    ) + scipy.sparse.eye_array(3 * count)
    W, q, mu = H @ H.T, rng.normal(size=3 * count), np.full(count, 0.4)

    def work(mu):
        sol = jc.solve(coulomb_friction(W, q, mu), tol=1e-11)
        return sol.x @ q, sol

    lowered = jax.jit(jax.value_and_grad(work, has_aux=True)).lower(mu)
    assert "2100x2100" not in lowered.as_text()
    compiled = lowered.compile()
    (_, sol), gradient = compiled(mu)
    assert sol.success
    assert_coulomb(W, q, mu, sol.x, 1e-10)
    expected = reference.difference(lambda mu: compiled(mu)[0][0], mu, np.ones(count))
    np.testing.assert_allclose(gradient.sum(), expected, rtol=1e-4)


@pytest.mark.slow
def test_a_jammed_rigid_pile():
    W, q, mu = pile(300, compliance=0)
    method = jc.SmoothingNewton(matrix_free=True)
    sol = jc.solve(coulomb_friction(W, q, mu), method, tol=2e-5)
    assert sol.success
    assert_coulomb(W, q, mu, sol.x, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Rover1039", "Confeti-ex13-4contact-Fc3D-SBM"])
def test_public_problems(name, data):
    W, q, mu = read_contact(data / "contact" / f"{name}.dat")
    sol = jc.solve(coulomb_friction(W, q, mu))
    assert sol.success
    assert_coulomb(W, q, mu, sol.x)


@pytest.mark.parametrize(
    ("W", "q", "mu", "message"),
    [
        (np.eye(3), np.ones(3), [-0.1], "nonnegative"),
        (np.eye(3), np.ones(3), [np.nan], "finite"),
        (np.eye(3), np.ones(3), [0.1, 0.2], "one entry per contact"),
        (np.eye(3), np.ones(3), [[0.1]], "one entry per contact"),
        (np.eye(4), np.ones(4), 0.1, "`dimension` = 3"),
        (np.eye(2), np.ones(3), [0.1], "`W` must have shape"),
    ],
)
def test_bad_input_is_named(W, q, mu, message):
    with pytest.raises(ValueError, match=message):
        coulomb_friction(W, q, mu)


def test_a_shared_coefficient_and_the_dimension():
    W, q = np.eye(6), np.ones(6)
    for mu, dimension, contacts in [(0.5, None, 2), (0.5, 2, 3), ([0.5], 6, 1)]:
        problem = coulomb_friction(W, q, mu, dimension=dimension)
        np.testing.assert_array_equal(problem.args[2], np.full(contacts, 0.5))
    with pytest.warns(UserWarning, match="1 contact.* in 6 dimensions"):
        coulomb_friction(W, q, [0.5])
    with pytest.raises(ValueError, match="one entry per contact"):
        coulomb_friction(W, q, [0.5, 0.5], dimension=2)


@pytest.mark.slow
def test_a_light_and_a_heavy_body_slide_in_float32():
    def speeds(mu, mass):
        W = jnp.diag(jnp.repeat(1 / mass, 3))
        q = np.tile(np.float32([-0.0981, 1, 0]), 2)
        return (W @ jc.solve(coulomb_friction(W, q, mu)).x + q)[1::3]

    slopes = jax.jit(jax.jacfwd(speeds))
    with jax.numpy_dtype_promotion("strict"):
        for heavy in 300, 1e6:
            found = slopes(np.float32(0.5), np.float32([1, heavy]))
            np.testing.assert_allclose(found, -0.0981, rtol=1e-4)


@pytest.mark.slow
def test_a_large_coefficient_hides_no_error_in_float32(rng):
    q = rng.normal(size=(200, 3))
    q[:, 0] *= 10 ** rng.uniform(-2, 0, 200)
    mu = rng.choice([2, 10, 100, 1e3, 1e6], 200)
    q[:2], mu[:2] = [[-1, 0, 1], [-0.1, 0, 1]], [1000, 100]
    solve = jax.vmap(
        lambda q, mu: jc.solve(coulomb_friction(np.eye(3, dtype="f"), q, mu))
    )
    with jax.numpy_dtype_promotion("strict"):
        sol = solve(np.float32(q), np.float32(mu))
    load = np.maximum(-q[:, 0], 0)
    grip = np.minimum(mu * load / np.linalg.norm(q[:, 1:], axis=1), 1)
    expected = np.column_stack([load, -grip[:, None] * q[:, 1:]])
    error = np.abs(sol.x - expected).max(axis=1) / np.abs(q).max(axis=1)
    solved = np.asarray(sol.success)
    assert sol.x.dtype == np.float32 and solved[mu <= 10].all()
    assert error[solved].max() < 5e-3

"""Statuses, answers and Jacobians on LPs and QPs that nobody planted."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc

from ..heavy import check_heavy, heavy_programs
from ..unplanted import programs

pytestmark = pytest.mark.slow
DTYPES = [np.float64, np.float32]
DIGITS = {np.float64: 6, np.float32: 3}
ACCURACY = {np.float64: 1e-5, np.float32: 3e-3}


def _objective(x, data):
    return x @ (data[0] @ x / 2 + data[1])


def _constraint(x, data):
    return data[3] - data[2] @ x


@jax.jit
@jax.vmap
@functools.partial(jax.jacrev, argnums=1, has_aux=True)
def _solve(P, q, A, b):
    cone = jc.Product(jc.Zero(1), jc.Orthant(5))
    problem = jc.NonlinearProgram(_objective, _constraint, cone, (P, q, A, b))
    sol = jc.solve(problem, start=jnp.zeros_like(q))
    return sol.x, sol


def solve(data, dtype):
    """In batches of one size, so that one slow lane holds up few others."""
    chunks = zip(
        *(part.astype(dtype).reshape(-1, 20, *part.shape[1:]) for part in data),
        strict=True,
    )
    with jax.numpy_dtype_promotion("strict"):
        results = [_solve(*chunk) for chunk in chunks]
    jacobian, sol = jax.tree.map(lambda *parts: np.concatenate(parts), *results)
    return sol.status.code, sol.x, jacobian


def padded(batch):
    """The data with a fourth variable e >= 0 that costs e^2 / 2, and so stays at 0."""
    P, q, A, b = (np.pad(a, [(0, 0)] + [(0, 1)] * (a.ndim - 1)) for a in batch.data)
    P[:, -1, -1], A[:, -1, -1] = 1, -1
    return P, q, A, b


def check(batch, status, x, jacobian, dtype, share):
    solved, accuracy = status == jc.Status.solved, ACCURACY[dtype]
    assert not np.any(solved & ~batch.solvable)
    assert not np.any((status == jc.Status.unbounded) & ~batch.unbounded)
    assert solved[batch.solvable].mean() >= share
    assert np.isfinite(jacobian).all() and not jacobian[~solved].any()

    batch, x, jacobian = batch.take(solved), x[solved, :3], jacobian[solved, :3, :3]
    value = np.vecdot(x, np.matvec(batch.P, x) / 2 + batch.q)
    np.testing.assert_allclose(value, batch.value, rtol=accuracy, atol=accuracy)
    slack = batch.b - np.matvec(batch.A, x)
    assert slack.min() > -accuracy and slack[:, 0].max() < accuracy
    for found, exact in (x, batch.x), (jacobian, batch.dx_dq):
        found, exact = found[batch.regular], exact[batch.regular]
        np.testing.assert_allclose(found, exact, rtol=accuracy, atol=accuracy)


@pytest.mark.parametrize("dtype", DTYPES)
def test_no_status_is_false(dtype):
    batch = programs(2000)
    status, x, jacobian = solve(padded(batch), dtype)
    check(batch, status, x, jacobian, dtype, share=0.98)
    assert np.mean(status[batch.unbounded] == jc.Status.unbounded) > 0.95
    assert np.mean(status[~batch.feasible] == jc.Status.stationary) > 0.95
    assert not np.any(batch.feasible & (status == jc.Status.stationary))

    rays = status == jc.Status.unbounded
    batch, ray = batch.take(rays), x[rays, :3]
    assert np.vecdot(batch.q, ray).max() < 0
    assert np.matvec(batch.A, ray).max() < ACCURACY[dtype]


@pytest.mark.parametrize("dtype", DTYPES)
def test_other_units(rng, dtype):
    batch = programs(2000).take(slice(600))
    P, q, A, b = padded(batch)
    exponents = rng.uniform(-DIGITS[dtype], DIGITS[dtype], (600, 11))
    objective, columns, rows = np.split(10**exponents, [1, 5], axis=1)
    both = objective[:, None] * columns[:, :, None] * columns[:, None]
    A = rows[:, :, None] * A * columns[:, None]
    status, x, jacobian = solve((both * P, objective * columns * q, A, rows * b), dtype)
    check(batch, status, columns * x, both * jacobian, dtype, share=0.95)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("change", ["unrelated", "linear penalty", "quadratic penalty"])
def test_a_large_term_that_changes_nothing(dtype, change):
    batch = programs(2000)
    batch = batch.take(np.flatnonzero(batch.feasible)[:400])
    P, q, A, b = padded(batch)
    large = 10.0 ** DIGITS[dtype]
    if change == "unrelated":
        q[:, -1] = -large
    else:
        # Now e relaxes two of the inequalities, at a price that is never worth paying.
        A[:, 1:3, -1] = -1
        linear = change == "linear penalty"
        q[:, -1], P[:, -1, -1] = (large**2, 0) if linear else (0, large**2)
    check(batch, *solve((P, q, A, b), dtype), dtype, share=0.95)


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_heavy_weight_that_couples_variables(dtype):
    batch = heavy_programs(dtype, 240)
    # The first and last rows say 0 = 0 and 0 <= 1, and the others x >= 0.
    A = np.tile(-np.eye(6, 4, -1), (240, 1, 1))
    b = np.tile(np.eye(6)[5], (240, 1))
    status, x, jacobian = solve((batch.P, batch.q, A, b), dtype)
    assert not np.any(status == jc.Status.unbounded)
    check_heavy(batch, x, jacobian, status == jc.Status.solved)

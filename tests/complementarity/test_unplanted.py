"""Problems that nobody planted, and solved ones in disguise, in both precisions."""

import functools

import jax
import numpy as np
import pytest

import jaxcone as jc
from bench import _planted_maps as planted
from bench import _unplanted_maps as unplanted
from tests.heavy import check_heavy, heavy_programs

pytestmark = pytest.mark.slow
COUNT, ORDER = 250, 4
"""Each compiled solver takes this many problems of this order."""
each_solver = pytest.mark.parametrize(
    ("bounded", "dtype"),
    [(b, t) for b in (False, True) for t in (np.float64, np.float32)],
)
DIGITS = {np.float64: 6, np.float32: 3}
"""Units change by up to this power of ten, and weights by its square."""
WRONG = {np.float64: 1e-6, np.float32: 3e-3}


@functools.partial(jax.jit, static_argnums=0)
@functools.partial(jax.vmap, in_axes=(None, 0, 0, 0, 0))
def _solver(bounded, M, q, lower, upper):
    def answer(q):
        def fn(x, q):
            return M @ x + q

        sol = jc.solve(
            jc.MixedComplementarity(fn, lower, upper, q)
            if bounded
            else jc.Complementarity(fn, jc.Orthant(ORDER), q),
            max_steps=200,
        )
        return sol.x, (sol.x, sol.success)

    jacobian, (x, solved) = jax.jacfwd(answer, has_aux=True)(q)
    return x, jacobian, solved


def solve(bounded, dtype, M, q, lower, upper, rows=None, columns=None):
    """x, dx / dq and the successes, in the first units after solving in others."""
    rows, columns = (np.ones_like(q),) * 2 if rows is None else (rows, columns)
    data = (
        rows[:, :, None] * M * columns[:, None],
        rows * q,
        lower / columns,
        upper / columns,
    )
    with jax.numpy_dtype_promotion("strict"):
        x, jacobian, solved = jax.device_get(_solver(bounded, *map(dtype, data)))
    assert x.dtype == jacobian.dtype == dtype
    return x * columns, columns[:, :, None] * jacobian * rows[:, None], solved


def bounds(rng, bounded):
    if bounded:
        return unplanted.integer_bounds(rng, COUNT, ORDER)
    return np.zeros((COUNT, ORDER)), np.full((COUNT, ORDER), np.inf)


@functools.cache
def integer_problems(bounded, seed):
    rng = np.random.default_rng(seed)
    data = *unplanted.integer_data(rng, COUNT, ORDER), *bounds(rng, bounded)
    return data, np.array([unplanted.solvable(*one) for one in zip(*data, strict=True)])


def check_integer_problems(bounded, dtype, seeds):
    found = []
    for seed in seeds:
        data, solvable = integer_problems(bounded, seed)
        x, _, solved = solve(bounded, dtype, *data)
        assert 0.3 < solvable.mean() < 0.7
        assert not np.any(solved & ~solvable)
        # A point far out on a ray of solutions has the rounding error of M x.
        terms = np.matvec(np.abs(data[0]), np.abs(x)).max(axis=1)
        error = unplanted.clip_error(*data, x) - 2 * np.finfo(dtype).eps * terms
        assert error[solved].max() < WRONG[dtype]
        found.extend(solved[solvable])
    assert np.mean(found) >= 0.95


@pytest.mark.parametrize("dtype", DIGITS)
@pytest.mark.parametrize("bounded", [False, True])
def test_no_false_success_on_2000_integer_problems(bounded, dtype):
    check_integer_problems(bounded, dtype, range(8))


def other_units(rng, digits, M, q, lower, upper):
    return M, q, lower, upper, *10 ** rng.uniform(-digits, digits, (2, *q.shape))


def a_huge_unrelated_variable(rng, digits, M, q, lower, upper):
    q[:, -1] = -(100.0**digits)
    return M, q, lower, upper


def a_huge_variable_that_the_others_move(rng, digits, M, q, lower, upper):
    M[:, -1, :-1] = 1
    return a_huge_unrelated_variable(rng, digits, M, q, lower, upper)


def a_heavy_inactive_price(rng, digits, M, q, lower, upper):
    M[:, -1, 0], M[:, 0, -1], q[:, -1] = 1, -1, 100.0**digits
    return M, q, lower, upper


def a_heavy_inactive_square(rng, digits, M, q, lower, upper):
    M[:, -1, 0], M[:, 0, -1], M[:, -1, -1], q[:, -1] = 1, -1, 100.0**digits, 100
    return M, q, lower, upper


@each_solver
@pytest.mark.parametrize(
    "disguise",
    [
        other_units,
        a_huge_unrelated_variable,
        a_huge_variable_that_the_others_move,
        a_heavy_inactive_price,
        a_heavy_inactive_square,
    ],
)
def test_a_disguise_changes_neither_answer_nor_jacobian(disguise, bounded, dtype, rng):
    M, q = unplanted.monotone_data(rng, COUNT, ORDER)
    lower, upper = bounds(rng, bounded)
    # The last variable is separate, for the disguise to use.
    M[:, -1], M[:, :, -1], M[:, -1, -1], lower[:, -1], upper[:, -1] = 0, 0, 1, 0, np.inf
    x, _, solved = solve(bounded, dtype, M, q, lower, upper)
    assert solved.all()
    assert unplanted.clip_error(M, q, lower, upper, x).max() < WRONG[dtype]
    z = x - np.einsum("kij,kj->ki", M, x) - q
    free = ((z > lower) & (z < upper))[:, :, None]
    jacobian = -np.linalg.inv(np.where(free, M, np.eye(ORDER))) * free.mT

    data = disguise(rng, DIGITS[dtype], M, q, lower, upper)
    new_x, new_jacobian, solved = solve(bounded, dtype, *data)
    assert solved.mean() >= 0.99
    assert np.abs(new_x - x)[solved, :-1].max() < WRONG[dtype]
    assert np.abs(new_jacobian - jacobian)[solved, :-1, :-1].max() < WRONG[dtype]


@each_solver
def test_a_heavy_weight_that_couples_variables(bounded, dtype):
    batch = heavy_programs(dtype, COUNT)
    lower, upper = np.zeros((COUNT, ORDER)), np.full((COUNT, ORDER), np.inf)
    check_heavy(batch, *solve(bounded, dtype, batch.P, batch.q, lower, upper))


@each_solver
def test_other_units_make_no_false_success(bounded, dtype, rng):
    data, solvable = integer_problems(bounded, 0)
    x, _, solved = solve(bounded, dtype, *other_units(rng, DIGITS[dtype], *data))
    assert not np.any(solved & ~solvable)
    assert unplanted.clip_error(*data, x)[solved].max() < WRONG[dtype]
    assert solved[solvable].mean() >= 0.9


@pytest.mark.parametrize("dtype", DIGITS)
@pytest.mark.parametrize("power", [1, 1.5, 2])
def test_a_heavy_price_that_must_be_paid(power, dtype, rng):
    # min u^2 / 2 + W e with u + e >= a and u <= b: both multipliers are about W.
    A = np.array([[1.0, 1], [-1, 0]])
    M = np.block([[np.diag([1.0, 0]), -A.T], [A, 0 * A]])
    a, b = rng.uniform(3, 5, COUNT), rng.uniform(1, 2, COUNT)
    weight = np.full(COUNT, 10.0 ** (power * DIGITS[dtype]))
    q = np.column_stack([0 * a, weight, -a, b])
    x, _, solved = solve(
        False, dtype, np.tile(M, (COUNT, 1, 1)), q, *bounds(rng, False)
    )
    assert solved.mean() >= 0.95
    assert np.abs(x[:, :2] - np.column_stack([b, a - b]))[solved].max() < WRONG[dtype]


def test_dense_maps_whose_terms_cancel():
    """Units that only make the rows of `abs(M)` sum to 1 solve nine in ten of these."""
    cone = jc.Product(*[jc.Lorentz(5)] * 4)
    M, q = planted.planted(cone, 200, monotone=False, seed=1)
    sol = planted.solver(cone, None, 1e-6)((M, q))
    assert sol.success.mean() >= 0.95
    x, y = sol.x, np.matvec(M, sol.x) + q
    error = np.abs(x - cone.project(x - y)).max(axis=1) / (1 + np.abs(x).max(axis=1))
    assert error[sol.success].max() < 1e-4

"""Statuses and derivatives on problems that nobody planted, and in other units."""

import itertools

import jax
import numpy as np
import pytest

import jaxcone as jc

from .truth import supports, violation

COUNT, ORDER = 1000, 4
ORTHANT = (jc.Orthant(4),)
MIXED = (jc.Lorentz(2), jc.Free(1), jc.Orthant(1))
ROUND = (jc.Lorentz(4),)
# The error allowed in the original units, the range of other units, and a huge weight.
LEVELS = {np.float64: (1e-7, 6, 1e12), np.float32: (1e-3, 3, 1e6)}
dtypes = pytest.mark.parametrize(
    "dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)]
)


@jax.jit(static_argnums=0)
def _solve_all(blocks, A, B, direction):
    def solve(A, B):
        sol = jc.solve(jc.Eigenproblem(A, jc.Product(*blocks), B), max_steps=150)
        return (sol.value, sol.x), sol.success

    def one(A, B, direction):
        return jax.jvp(lambda A: solve(A, B), (A,), (direction,), has_aux=True)

    return jax.vmap(one)(A, B, direction)


def solve_all(blocks, dtype, A, B, direction):
    """The values, vectors, their derivatives along a change of A, and the successes."""
    data = (None if M is None else M.astype(dtype) for M in (A, B, direction))
    with jax.numpy_dtype_promotion("strict"):
        pair, slopes, solved = _solve_all(blocks, *data)
    return *(np.asarray(part, float) for part in (*pair, *slopes)), np.asarray(solved)


def integers(rng):
    """Dense and sparse matrices, so that many are singular, reducible or defective."""
    density = rng.choice([0.3, 0.6, 1], (COUNT, 1, 1))
    shape = COUNT, ORDER, ORDER
    return rng.integers(-2, 3, shape) * (rng.random(shape) < density)


def distance_to_a_root(A, B, value):
    """From the roots of det(A - lambda B) on every support, in exact coefficients."""
    distances, nodes = [np.inf], np.arange(-2.0, 3)
    for S in supports(len(A)):
        samples = np.linalg.det((A - nodes[:, None, None] * B)[:, S][:, :, S])
        polynomial = np.linalg.solve(np.vander(nodes), samples).round()
        if not polynomial.any():
            return 0
        distances += list(np.abs(np.roots(polynomial) - value))
    return min(distances)


def assert_pairs(blocks, A, B, values, vectors, lanes, allowed):
    for i in np.flatnonzero(lanes):
        x = vectors[i] / np.linalg.norm(vectors[i])
        size = max(np.linalg.norm(A[i], 2), 1)
        shifted = A[i] - values[i] * B[i]
        assert violation(shifted, list(blocks), x, 0, size=size) <= allowed * (
            1 + min(abs(values[i]), 10)
        ), (i, A[i], B[i], values[i], x)


@dtypes
@pytest.mark.parametrize(
    ("blocks", "has_B"),
    [
        (ORTHANT, True),
        pytest.param(MIXED, False, marks=pytest.mark.slow),
        pytest.param(ROUND, True, marks=pytest.mark.slow),
    ],
)
def test_no_false_success_on_small_integers(rng, blocks, has_B, dtype):
    A, B = integers(rng), integers(rng)
    B[slice(0, COUNT // 2 if has_B else COUNT)] = np.eye(ORDER)
    values, vectors, *_, solved = solve_all(
        blocks, dtype, A, B if has_B else None, 0 * A
    )
    assert_pairs(blocks, A, B, values, vectors, solved, LEVELS[dtype][0])
    if blocks is not MIXED:  # With B = I and no free block, an eigenvalue exists.
        assert solved[: COUNT // 2].mean() >= 0.98
    assert 0.5 < solved.mean() < 1 or not has_B
    if blocks is ORTHANT:
        # A root of multiplicity 4 is known only to the fourth root of the residual.
        for i in np.flatnonzero(solved)[::2]:
            miss = distance_to_a_root(A[i], B[i], values[i]) / (1 + abs(values[i]))
            assert miss <= LEVELS[dtype][0] ** 0.25, (A[i], B[i], values[i], vectors[i])


def slopes_on_the_support(A, B, direction, value, x):
    """The derivatives of a simple eigenpair on the orthant, and their condition."""
    S = x > 0
    M = (A - value * B)[np.ix_(S, S)]
    J = np.block([[M, -(B @ x)[S, None]], [x[None, S], np.zeros((1, 1))]])
    change, dx = np.linalg.solve(J, -np.append((direction @ x)[S], 0)), 0 * x
    dx[S] = change[:-1]
    return change[-1], dx, np.linalg.cond(J)


@dtypes
@pytest.mark.parametrize(
    ("rows", "columns", "huge"),
    [*itertools.product([0, 1], [0, 1], [False]), (0, 0, True), (1, -1, False)],
)
def test_other_units_and_a_huge_block_change_nothing(rng, dtype, rows, columns, huge):
    allowed, decades, weight = LEVELS[dtype]
    A, direction, roots = rng.normal(size=(3, COUNT, ORDER, ORDER))
    B = np.eye(ORDER)[None] + 0.2 * roots @ roots.mT * (rng.random((COUNT, 1, 1)) < 0.5)
    if huge:
        for M in A, B, direction:
            M[:, -1, :-1] = M[:, :-1, -1] = 0
        A[:, -1, -1] = weight
    left, right = 10 ** rng.uniform(-decades / 2, decades / 2, (2, COUNT, ORDER))
    left, right = left**rows, left if columns < 0 else right**columns
    a, b = 10 ** rng.uniform(-decades, decades, (2, COUNT, 1, 1))
    units = left[:, :, None] * right[:, None, :]
    values, x, dvalues, dx, solved = solve_all(
        ORTHANT, dtype, a * units * A, b * units * B, a * units * direction
    )
    assert solved.mean() >= 0.97

    values, dvalues = (part * (b / a).ravel() for part in (values, dvalues))
    length = np.linalg.norm(right * x, axis=1, keepdims=True)
    x, dx = right * x / length, right * dx / length
    dx -= x * np.sum(x * dx, axis=1, keepdims=True)
    if huge:  # A solution lies in one block or the other.
        apart = np.abs(values) > weight**0.5
        assert np.allclose(
            values[solved & apart] * B[solved & apart, -1, -1], weight, 1e-4
        )
        assert np.abs(x[solved & ~apart, -1]).max() <= allowed
        solved, A[:, -1, -1], x[:, -1] = solved & ~apart, 1, 0
    assert_pairs(ORTHANT, A, B, values, x, solved, allowed)
    for i in np.flatnonzero(solved)[::4]:
        margin = np.abs(x[i] - (A[i] - values[i] * B[i]) @ x[i])[: ORDER - huge]
        *exact, condition = slopes_on_the_support(
            A[i], B[i], direction[i], values[i], x[i]
        )
        if margin.min() > 10 * allowed:
            error = np.abs(np.append(dvalues[i] - exact[0], dx[i] - exact[1])).max()
            assert error <= allowed * condition**2, i

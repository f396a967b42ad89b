"""The default method: answers, verdicts, transformations and derivatives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcone as jc
from bench._siconos import read_lcp
from tests import reference

ORTHANT = jc.Orthant(4)
MIXED = jc.Product(jc.Free(1), jc.Zero(1), jc.Orthant(2), jc.Lorentz(3), jc.PSD(2))


def affine(x, args):
    return args[0] @ x + args[1]


def lcp(M, q, cone=ORTHANT, **options):
    options.setdefault("start", np.zeros(len(q), q.dtype))
    return jc.solve(jc.Complementarity(affine, cone, (M, q)), **options)


def planted(cone, rng, rank=None):
    """A monotone M, q and a solution x; the only one if M has full rank."""
    n = cone.dim
    L, skew = rng.normal(size=(n, rank or n + 2)), rng.normal(size=(n, n))
    M = L @ L.T + (0 if rank else skew - skew.T)
    z = rng.normal(size=n)
    x = reference.project(cone, z)
    return M, x - z - M @ x, x


def natural(cone, x, y):
    x, y = np.asarray(x), np.asarray(y)
    return np.linalg.norm(x - reference.project(cone, x - y))


def kojima_shindo(x, _):
    a, b, c, d = x
    return jnp.array(
        [
            3 * a * a + 2 * a * b + 2 * b * b + c + 3 * d - 6,
            2 * a * a + a + b * b + 10 * c + 2 * d - 2,
            3 * a * a + a * b + 2 * b * b + 2 * c + 9 * d - 9,
            a * a + 3 * b * b + 2 * c + 3 * d - 3,
        ]
    )


@given(seed=st.integers(0, 10**6), rank=st.sampled_from([None, 1, 4]))
def test_planted_monotone_problems_on_a_mixed_cone(seed, rank):
    M, q, x = planted(MIXED, np.random.default_rng(seed), rank)
    sol = lcp(M, q, MIXED)
    assert sol.success
    assert natural(MIXED, sol.x, M @ sol.x + q) <= 1e-8 * np.linalg.norm(q)
    np.testing.assert_allclose(sol.y, M @ sol.x + q, atol=1e-10)
    np.testing.assert_array_equal(sol.s, sol.x)
    np.testing.assert_allclose(sol.value, sol.x @ sol.y, atol=1e-14)
    if rank is None:
        np.testing.assert_allclose(sol.x, x, atol=1e-7)


@given(seed=st.integers(0, 10**6))
def test_non_monotone_problems(seed):
    rng = np.random.default_rng(seed)
    M, z = rng.normal(size=(4, 4)), rng.normal(size=4)
    q = np.maximum(-z, 0) - M @ np.maximum(z, 0)
    sol = lcp(M, q)
    assert sol.success
    assert natural(ORTHANT, sol.x, M @ sol.x + q) <= 1e-8 * np.linalg.norm(q)


@pytest.mark.parametrize("of_x", [1e-40, 1, 1e40])
@pytest.mark.parametrize("of_y", [1e-40, 1e40])
def test_units_change_nothing(of_x, of_y, rng):
    M, q, x = planted(MIXED, rng)
    sol = lcp(M * of_y / of_x, q * of_y, MIXED)
    assert sol.success
    assert sol.steps == lcp(M, q, MIXED).steps
    np.testing.assert_allclose(sol.x / of_x, x, atol=1e-7)


def test_rows_and_columns_of_very_different_sizes(rng):
    M, q, x = planted(ORTHANT, rng)
    rows, columns = np.array([1e3, 1, 1e-3, 1]), np.array([1e-3, 1e3, 1, 1e2])
    sol = lcp(rows[:, None] * M * columns, rows * q)
    assert sol.success
    np.testing.assert_allclose(sol.x * columns, x, atol=1e-5)


def test_a_huge_slack_hides_nothing():
    sol = lcp(np.eye(4), np.array([1e15, -1, 1e30, -2]))
    assert sol.success
    np.testing.assert_allclose(sol.x, [0, 1, 0, 2], atol=1e-8)


DIFFERENCE = np.kron(np.eye(2), [[1.0, -1], [-1, 1]])


@pytest.mark.parametrize("size", [0, 1e8, 1e17, 1e100])
@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("M", [DIFFERENCE, np.zeros((4, 4)), -np.eye(4)])
def test_an_unsolvable_problem_is_never_solved(M, unit, size):
    sol = lcp(
        unit * M, unit * np.array([-1, 0.999, -1, 1]), start=np.full(4, float(size))
    )
    assert not sol.success
    assert sol.residual > 1e-5


def test_homogeneous_problems():
    zero = np.zeros(4)
    assert lcp(np.eye(4), zero).steps == 0
    sol = lcp(np.eye(4) + 0.3, zero, start=np.arange(4.0))
    assert sol.success
    assert not np.any(sol.x)
    sol = lcp(DIFFERENCE, zero, start=np.arange(4.0))
    assert sol.success
    np.testing.assert_allclose(DIFFERENCE @ sol.x, 0, atol=1e-9)


def test_nan_data(rng):
    M, q, _ = planted(ORTHANT, rng)
    assert lcp(M, q * np.nan).status == jc.Status.nonfinite


def test_a_warm_start_saves_steps(rng):
    M, q, _ = planted(MIXED, rng)
    cold = lcp(M, q, MIXED)
    assert lcp(M, q, MIXED, start=cold.x).steps == 0
    warm = lcp(M, q + 1e-4, MIXED, start=cold.x)
    assert warm.success
    assert warm.steps <= 3 < cold.steps


@pytest.mark.slow
def test_kojima_shindo_from_random_starts(rng):
    problem = jc.Complementarity(kojima_shindo, ORTHANT)
    sol = jax.vmap(lambda x: jc.solve(problem, start=x))(rng.uniform(0, 10, (1000, 4)))
    solutions = np.array([[1, 0, 3, 0], [6**0.5 / 2, 0, 0, 0.5]])
    found = np.abs(np.asarray(sol.x)[:, None] - solutions).max(axis=2) < 1e-6
    np.testing.assert_array_equal(found.any(axis=1), sol.success)
    assert found.sum() >= 950
    assert found.any(axis=0).all()


@pytest.mark.slow
def test_a_batch_with_a_failed_lane_has_the_right_gradients():
    def total(q):
        sol = lcp(np.diag([2.0, 1, 1, 0]), q)
        return sol.x.sum(), sol.success

    q = np.array([[-1.0, 1, -2, 1], [-1, 1, -2, -1], [np.nan, 0, 0, 0], [1, -1, 1, 1]])
    gradient, solved = jax.jit(jax.vmap(jax.grad(total, has_aux=True)))(q)
    assert solved.tolist() == [True, False, False, True]
    expected = [[-0.5, 0, -1, 0], [0] * 4, [0] * 4, [0, -1, 0, 0]]
    np.testing.assert_allclose(gradient, expected, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("matrix_free", [False, True])
def test_derivatives_reach_arguments_and_closures(matrix_free, rng):
    cone = jc.Product(jc.Free(1), jc.Orthant(2), jc.Lorentz(3))
    M, q, _ = planted(cone, rng)

    def answer(data):
        problem = jc.Complementarity(
            lambda x, q: M @ x + data[0] * x**3 + q, cone, q + data[1:]
        )
        sol = jc.solve(problem, jc.SmoothingNewton(matrix_free=matrix_free), tol=1e-12)
        return jnp.append(sol.x, sol.y)

    @jax.jit
    def both_modes(data):
        value, pull = jax.vjp(answer, data)
        push = jax.linear_transpose(pull, value)
        return value, push((h,))[0], pull(weights)[0]

    data, h, weights = np.r_[0.1, np.zeros(6)], rng.normal(size=7), rng.normal(size=12)
    _, forward, backward = both_modes(data)
    expected = reference.difference(lambda data: both_modes(data)[0], data, h, 1e-5)
    np.testing.assert_allclose(forward, expected, atol=1e-6)
    np.testing.assert_allclose(backward @ h, weights @ expected, atol=1e-5)


@pytest.mark.slow
def test_second_derivative():
    def root(a):
        return jc.solve(jc.Complementarity(lambda x, a: x**3 - a, jc.Orthant(1), a)).x[
            0
        ]

    np.testing.assert_allclose(jax.jit(jax.hessian(root))(8.0), -2 / 9 / 32, rtol=1e-6)


def scalar(x, which):
    values = [
        jnp.log(x),
        -1 / (1 + x),
        jnp.sin(x) - 2,
        1 + jnp.exp(-x),
        (x - 1) ** 2 - 1.01,
    ]
    return jax.lax.select_n(which, *values)


@pytest.mark.parametrize(
    ("which", "start", "expected"),
    [
        (0, 0, 1),
        (0, 50, 1),
        (1, 1e12, None),
        (2, 1e12, None),
        (3, 40, 0),
        (4, 0, 1 + 1.01**0.5),
    ],
)
@pytest.mark.slow
def test_nonlinear_traps(which, start, expected):
    problem = jc.Complementarity(scalar, jc.Orthant(1), jnp.int32(which))
    sol = jc.solve(problem, start=np.array([start], float))
    assert bool(sol.success) == (expected is not None)
    assert expected is None or abs(sol.x[0] - expected) < 1e-8


@pytest.mark.slow
def test_a_market_whose_prices_have_no_scale():
    def excess_supply(prices, _):
        return (
            jnp.array([1.0, 2])
            - jnp.array([0.75, 0.25]) * (prices @ jnp.array([1.0, 2])) / prices
        )

    sol = jc.solve(jc.Complementarity(excess_supply, jc.Orthant(2)))
    assert sol.success
    np.testing.assert_allclose(sol.x[0] / sol.x[1], 6)


@pytest.mark.slow
def test_cones_without_an_algebra(rng):
    image = jc.LinearImage(np.eye(3) + 0.3 * rng.normal(size=(3, 3)), jc.Lorentz(3))
    cone = jc.Product(jc.Circular(3, 0.2), image)
    for _ in range(5):
        M, q, x = planted(cone, rng)
        sol = lcp(M, q, cone)
        assert sol.success
        np.testing.assert_allclose(sol.x, x, atol=1e-7)


@pytest.mark.slow
def test_exponential_and_power_cones_are_solved_and_diagnosed(rng):
    cone = jc.Product(jc.Exponential(), jc.Power(0.3))
    for _ in range(10):
        M, _, _ = planted(jc.Free(6), rng)
        # Points of the two boundaries, and the inward normals there.
        (a, b, c), scale = rng.uniform(0.5, 2, 3), rng.uniform(0.5, 2)
        top = b**0.3 * c**0.7
        x = np.array([a, 1, np.exp(a), b, c, top])
        y = scale * np.array([-1, a - 1, np.exp(-a), 0.3 * top / b, 0.7 * top / c, -1])
        sol = lcp(M, y - M @ x, cone)
        assert sol.success
        np.testing.assert_allclose(sol.x, x, atol=1e-7)
    for slack, kinks in (y, 0), (np.append(y[:3], np.zeros(3)), 1):
        q = slack - M @ x
        problem = jc.Complementarity(affine, cone, (M, q))
        report = jc.diagnose(problem, lcp(M, q, cone))
        assert report.nonsingular and report.kinks == kinks


@pytest.mark.slow
def test_float32_is_kept_and_lowers_for_accelerators(rng):
    M, q, x = (a.astype(np.float32) for a in planted(ORTHANT, rng))
    problem = jc.Complementarity(lambda x, _: M @ x + q, ORTHANT)
    sol = jc.solve(problem)
    assert sol.success
    assert sol.x.dtype == np.float32
    np.testing.assert_allclose(sol.x, x, atol=1e-3)
    traced = jax.jit(jax.grad(lambda q: lcp(M, q).x.sum())).trace(q)
    for platform in "cuda", "tpu":
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "callback" not in text
        # With x64 on, JAX's own expansion of the SVD for TPUs holds float64.
        assert "xf64" not in text or platform == "tpu"


@pytest.mark.slow
def test_a_failed_inner_solve_shows_in_the_status():
    # On a cyclic shift, GMRES makes no progress until its space is the whole space.
    problem = jc.Complementarity(
        lambda x, q: jnp.roll(x, 1) + q, jc.Free(3000), -np.eye(3000)[0]
    )
    sol = jc.solve(problem, jc.SmoothingNewton(restarts=0))
    assert sol.status == jc.Status.linear_solve_failed


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["Pang_isolated_sol", "Pang_isolated_sol_perturbed", "CPS_2"]
)
def test_public_problems(name, data):
    M, q = read_lcp(data / "lcp" / f"lcp_{name}.dat")
    sol = lcp(M, q, jc.Orthant(3))
    assert bool(sol.success) == ("perturbed" not in name)
    error = np.linalg.norm(np.minimum(sol.x, M @ sol.x + q)) / np.linalg.norm(q)
    assert bool(sol.success) == (error <= 1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (functools.partial(jc.Complementarity, np.eye(4), ORTHANT), "`fn` must be"),
        (functools.partial(jc.Complementarity, affine, 4), "`cone` must be"),
        (functools.partial(jc.Complementarity, affine, jc.Orthant(0)), "at least 1"),
        (lambda: lcp(np.ones((3, 4)), np.ones(3), start=None), r"shape \(4,\)"),
        (lambda: lcp(np.eye(4), np.ones(4), start=np.ones(3)), "start.x"),
        (lambda: lcp(np.eye(4), 1j * np.ones(4), start=None), "real"),
        (functools.partial(jc.SmoothingNewton, restarts=-1), "restarts"),
        (functools.partial(jc.SmoothingNewton, matrix_free="yes"), "matrix_free"),
        (functools.partial(jc.SmoothingNewton, smoothing=-1), "smoothing"),
        (functools.partial(jc.SmoothingNewton, smoothing=[1, 2]), "smoothing"),
        (functools.partial(jc.Complementarity, lambda x: x, ORTHANT), "lambda x, args"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()

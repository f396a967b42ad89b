"""Small programs that invite a false claim, and programs in mixed scales."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc

from ..reference import difference

slow = pytest.mark.slow


def _quadratic(x, data):
    return x @ (data[0] @ x / 2 + data[1])


def _rows(x, data):
    return data[3] - data[2] @ x


def program(P, q, A=(), b=(), dtype=float):
    """`A x <= b` in three variables and six rows. What is not given stays trivial."""
    P, q, A = np.atleast_2d(P), np.atleast_1d(q), np.reshape(A, (len(b), len(q)))
    data = np.eye(3), np.zeros(3), np.zeros((6, 3)), np.ones(6)
    for padded, part in zip(data, (P, q, A, np.array(b)), strict=True):
        padded[tuple(map(slice, part.shape))] = part
    data = tuple(jnp.asarray(part, dtype) for part in data)
    return jc.NonlinearProgram(_quadratic, _rows, jc.Orthant(6), data)


def solve(*data):
    return jc.solve(program(*data), start=np.zeros(3))


def test_a_diverging_variable_excuses_no_violation():
    sol = solve(np.diag([2, 0]), [0, -1], [[-1, 0], [1, 0]], [-1, 0])
    assert sol.status == jc.Status.stationary and 0 < sol.x[0] < 1


def test_a_ray_beside_a_bounded_variable():
    sol = solve(np.diag([0, 2]), [-1, -2])
    assert sol.status == jc.Status.unbounded and sol.value == -np.inf
    np.testing.assert_allclose(sol.x, [1, 0, 0], atol=1e-9)


def test_a_ray_without_a_feasible_point_is_not_unbounded():
    sol = solve(np.zeros((2, 2)), [-1, 0], [[0, -1], [0, 1]], [-1, 0])
    assert sol.status == jc.Status.stationary


def test_a_far_bound_is_no_ray_and_loosens_nothing():
    sol = solve(np.diag([0, 1]), [-1, -3], [[1, 0], [-1, 0], [0, 1]], [1e15, -1, 1e20])
    assert sol.success
    np.testing.assert_allclose(sol.x[:2], [1e15, 3], rtol=1e-8)


@pytest.mark.parametrize("a", [(1e5, 1e-3), (1e-12, 1e12)])
def test_variables_in_very_different_units(a):
    a = np.array(a)
    sol = solve(np.diag(2 / a**2), -2 / a)
    assert sol.success
    np.testing.assert_allclose(sol.x[:2], a, rtol=1e-8)


def test_a_box_in_mixed_units():
    lower, upper = np.array([[0.8, 3e4, 2e4], [1.6, 3e5, 9e4]])
    A, b = np.vstack([np.eye(3), -np.eye(3)]), [*upper, *-lower]
    sol = solve(np.diag(2 / upper**2), -4 / upper, A, b)
    assert sol.success
    np.testing.assert_allclose(sol.x, upper, rtol=1e-8)


@slow
@pytest.mark.parametrize(
    ("dtype", "weights"), [(np.float64, [1, 1e6, 1e12]), (np.float32, [1, 1e6, 1e9])]
)
def test_a_heavy_inactive_penalty(dtype, weights):
    A = [[1, 1, -1], [1, -1, 0], [1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]]
    _, _, A, b = program(np.eye(3), np.zeros(3), A, [-0.1, 1, 2, 2, 2, 2], dtype).args

    def control(t, weight):
        data = jnp.diag(jnp.ones(3, dtype).at[2].set(weight)), -jnp.pad(t, (0, 1)), A, b
        problem = jc.NonlinearProgram(_quadratic, _rows, jc.Orthant(6), data)
        return (jc.solve(problem, start=jnp.zeros(3, dtype)).x[:2],) * 2

    t, both = np.array([-0.5, -0.3], dtype), jax.jit(jax.jacrev(control, has_aux=True))
    for weight in weights:
        jacobian, u = both(t, dtype(weight))
        np.testing.assert_allclose([u, *jacobian], [t, *np.eye(2)], atol=1e-4)


@slow
def test_a_heavy_active_penalty_hides_no_light_term():
    def objective(x, weight):
        return weight * (x[0] + x[1] - 1) ** 2 + x[0] ** 2 + 2 * x[1] ** 2

    for weight in 1e6, 1e9, 1e12:
        problem = jc.NonlinearProgram(objective, args=jnp.array(weight))
        sol = jc.solve(problem, start=np.zeros(2))
        assert sol.success
        np.testing.assert_allclose(sol.x, [2 / 3, 1 / 3], atol=1e-4)


@slow
def test_control_with_a_soft_limit_has_the_riccati_gain():
    A, B, Q = np.array([[1, 0.1], [0, 1]]), np.array([0.005, 0.1]), np.diag([10.0, 1])
    cost = Q
    for _ in range(15):
        gain = -B @ cost @ A / (0.1 + B @ cost @ B)
        cost = Q + A.T @ cost @ (A + np.outer(B, gain))
    A, B = A.astype(np.float32), B.astype(np.float32)

    def parts(z):
        return z[:30].reshape(15, 2), z[30:45], z[45]

    def objective(z, _):
        x, u, e = parts(z)
        return jnp.sum(10 * x[:, 0] ** 2 + x[:, 1] ** 2 + 0.1 * u**2) + 1e5 * e

    def constraint(z, x0):
        x, u, e = parts(z)
        dynamics = x - jnp.vstack([x0, x[:-1]]) @ A.T - jnp.outer(u, B)
        return dynamics.ravel(), 2 - u, 2 + u, 1 + e - x[:, 1], 1 + e + x[:, 1], e

    def first_control(x0):
        cone = jc.Product(jc.Zero(30), jc.Orthant(61))
        problem = jc.NonlinearProgram(objective, constraint, cone, x0)
        return jc.solve(problem, start=jnp.zeros(46, np.float32)).x[30]

    x0 = np.array([0.1, 0.05], np.float32)
    u, slopes = jax.jit(jax.value_and_grad(first_control))(x0)
    np.testing.assert_allclose([u, *slopes], [gain @ x0, *gain], rtol=1e-3)


@slow
def test_portfolios_of_daily_returns_in_float32(rng):
    returns = 0.01 * (rng.normal(size=(20, 250, 15)) + rng.normal(size=(20, 250, 1)))
    mean = returns.mean(axis=1) + 5e-4
    F = np.linalg.cholesky([np.cov(r.T) for r in returns]).mT

    def best(mean, F):
        limit = 1.1 * jnp.linalg.norm(F.mean(axis=1))
        problem = jc.NonlinearProgram(
            lambda w, _: -mean @ w,
            lambda w, _: (jnp.sum(w) - 1, limit, F @ w),
            jc.Product(jc.Zero(1), jc.Lorentz(16)),
            domain=jc.Orthant(15),
        )
        return jc.solve(problem)

    sols = jax.vmap(best)(mean.astype(np.float32), F.astype(np.float32))
    assert sols.success.all()
    risk = np.linalg.norm(np.matvec(F, sols.x), axis=1)
    assert np.all(risk <= 1.1001 * np.linalg.norm(F.mean(axis=2), axis=1))


@slow
def test_a_program_without_an_interior_point_is_right_or_admits_failure():
    def constraint(x, _):
        a, b, c, d = x
        zero = 0 * a
        return (
            *(2 * a + c + 1, 2 * b - 2 * d - 1),
            *(c - 2 * d, zero, zero),
            *(zero, 2 + 2 * b, -2 * c),
        )

    cone = jc.Product(jc.Zero(1), jc.Orthant(1), jc.Lorentz(3), jc.PSD(2))
    problem = jc.NonlinearProgram(lambda x, _: -x[1], constraint, cone)
    sol = jc.solve(problem, start=np.zeros(4))
    assert sol.status != jc.Status.unbounded
    assert not sol.success or abs(sol.value - 1) < 1e-4


@slow
def test_a_long_straight_stretch_is_no_ray():
    problem = jc.NonlinearProgram(lambda x, _: jnp.sqrt(1 + (x[0] - 1e12) ** 2))
    sol = jc.solve(problem, start=np.zeros(1))
    assert sol.status != jc.Status.unbounded and abs(sol.x[0] - 1e12) < 1e4


@slow
def test_a_solution_at_zero_where_the_gradients_terms_cancel(rng):
    samples = rng.normal(size=(20, 30))
    samples -= samples.mean(axis=1, keepdims=True)

    def mean(samples):
        problem = jc.NonlinearProgram(lambda x, _: jnp.sum((x[0] - samples) ** 2))
        return jc.solve(problem, start=np.ones(1))

    sols = jax.vmap(mean)(samples)
    assert sols.success.all() and abs(sols.x).max() < 1e-12


@slow
def test_an_infinite_slope_in_an_unused_direction():
    def supply(data):
        problem = jc.NonlinearProgram(
            lambda x, data: jnp.sum((data[2] * x) ** 1.5 / 1.5 + data[:2] * x),
            args=data,
            domain=jc.Orthant(2),
        )
        return jc.solve(problem).x

    # The second firm supplies q^2 / c^3, and the first stays out.
    jacobian = jax.jit(jax.jacrev(supply))(np.array([1.0, -2.0, 1.0]))
    np.testing.assert_allclose(jacobian, [[0, 0, 0], [0, -4, -12]], atol=1e-6)


@slow
def test_exponential_and_power_cones():
    """Maximum entropy gives softmax, and Cobb-Douglas utility gives fixed shares."""

    def constraint(z, data):
        p, t, (a, b, u) = z[:2], z[2:4], z[4:]
        budgets = jnp.sum(p) - 1, 1 - data[2] * a - b
        return *budgets, t[0], p[0], 1.0, t[1], p[1], 1.0, a, b, u

    def best(data):
        blocks = jc.Zero(2), jc.Exponential(), jc.Exponential(), jc.Power(data[3])
        problem = jc.NonlinearProgram(
            lambda z, data: -data[:2] @ z[:2] - z[2] - z[3] - z[6],
            constraint,
            jc.Product(*blocks),
            data,
        )
        return (jc.solve(problem, start=np.zeros(7)).x[np.array([0, 1, 4, 5])],) * 2

    def exact(data):
        weights = np.exp(data[:2])
        return np.array([*weights / weights.sum(), data[3] / data[2], 1 - data[3]])

    data = np.array([0.5, -1.0, 2.0, 0.3])
    jacobian, x = jax.jit(jax.jacfwd(best, has_aux=True))(data)
    np.testing.assert_allclose(x, exact(data), atol=1e-7)
    expected = [difference(exact, data, h, 1e-6) for h in np.eye(4)]
    np.testing.assert_allclose(jacobian.T, expected, atol=1e-6)

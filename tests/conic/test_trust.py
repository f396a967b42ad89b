"""Statuses and derivatives on programs that nobody planted, and on mixed scales."""

import functools
import warnings

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxcone as jc
from tests.reference import svec
from tests.unplanted import programs


def with_jacobian(P, q, A, b, cone, method=None):
    def x(q):
        solution = jc.solve(jc.ConicProgram(q, A, b, cone, P), method)
        return solution.x, solution

    jacobian, solution = jax.jacrev(x, has_aux=True)(q)
    return solution, jacobian


@functools.cache
def batch_solver(sparse, arithmetic):
    cone, method = (
        jc.Product(jc.Zero(1), jc.Orthant(9)),
        jc.PathFollowing(sparse=sparse, dtype=arithmetic),
    )
    return jax.jit(jax.vmap(lambda *data: with_jacobian(*data, cone, method)))


def transformed(known, change, spread):
    """The programs with a fifth variable and three more rows, and the units of x and f."""
    rng, count = np.random.default_rng(0), len(known.q)
    P, q = np.pad(known.P, [(0, 0), (0, 1), (0, 1)]), np.pad(known.q, [(0, 0), (0, 1)])
    A, b = np.pad(known.A, [(0, 0), (0, 3), (0, 1)]), np.pad(known.b, [(0, 0), (0, 3)])
    P[:, 4, 4], weight = 1, spread ** rng.uniform(1, 2, count)
    units = spread ** (rng.uniform(-1, 1, (count, 16)) * (change == "units"))
    columns, rows, cost = units[:, :5], units[:, 5:15], units[:, 15:]
    if change == "unrelated variable":
        q[:, 4], A[:, 7, 4], b[:, 7] = -weight, -1, -weight / 2
    if change == "far bounds":
        A[:, 7:, :3] = np.eye(3)
        b[:, 7:] = np.where(known.solvable, 100 * weight, np.inf)[:, None]
    if change.endswith("penalty"):
        # A soft constraint that the solution meets with room to spare.
        A[:, 7, :4] = rng.integers(-2, 3, (count, 4)) * known.regular[:, None]
        A[:, 7, 4], b[:, 7] = -1, np.nansum(A[:, 7, :4] * known.x, axis=1) + 0.3
        P[:, 4, 4] = weight * (change == "quadratic penalty")
    if change == "linear penalty":
        q[:, 4], A[:, 8, 4] = weight, -1
    P = cost[:, :, None] * columns[:, :, None] * P * columns[:, None]
    data = P, cost * columns * q, rows[:, :, None] * A * columns[:, None], rows * b
    return data, columns, cost


@pytest.mark.parametrize(
    "change",
    [
        "none",
        "units",
        "unrelated variable",
        "far bounds",
        "linear penalty",
        "quadratic penalty",
    ],
)
@pytest.mark.parametrize(
    ("sparse", "dtype", "arithmetic"),
    [
        (False, np.float64, None),
        pytest.param(False, np.float32, None, marks=pytest.mark.slow),
        pytest.param(False, np.float32, np.float32, marks=pytest.mark.slow),
        pytest.param(True, np.float64, None, marks=pytest.mark.slow),
        pytest.param(True, np.float32, None, marks=pytest.mark.slow),
        pytest.param(True, np.float32, np.float32, marks=pytest.mark.slow),
    ],
)
def test_integer_programs(sparse, dtype, arithmetic, change):
    known, double = programs(2000, n=4, m=7), dtype == np.float64
    data, columns, cost = transformed(known, change, 1e6 if double else 1e3)
    with jax.numpy_dtype_promotion("strict"):
        solution, jacobian = batch_solver(sparse, arithmetic)(
            *(part.astype(dtype) for part in data)
        )
    status, solved = np.asarray(solution.status), np.asarray(solution.success)
    assert not np.any(solved & ~known.solvable)
    assert not np.any((status == jc.Status.infeasible) & known.feasible)
    assert not np.any((status == jc.Status.unbounded) & ~known.has_ray)
    assert solved[known.solvable].mean() >= 0.98
    proved = np.isin(status, [jc.Status.infeasible, jc.Status.unbounded])
    assert proved[~known.solvable].mean() >= (0.98 if change == "none" else 0.9)

    x, tol = (np.asarray(solution.x) * columns)[:, :4], 1e-6 if double else 2e-3
    value = np.einsum("ki,kij,kj->k", x, known.P, x) / 2 + np.sum(known.q * x, axis=1)
    np.testing.assert_allclose(value[solved], known.value[solved], tol, tol)
    jacobian = np.asarray(jacobian) * (cost * columns)[:, :, None] * columns[:, None]
    unique = solved & known.regular
    np.testing.assert_allclose(x[unique], known.x[unique], tol, tol)
    np.testing.assert_allclose(
        jacobian[unique, :4, :4], known.dx_dq[unique], tol, 5 * tol
    )


def test_a_ray_of_an_infeasible_program_claims_only_the_dual():
    A = np.array([[0.0, -1], [0, 1]])
    solution = jc.solve(jc.ConicProgram([-1.0, 0], A, [-1.0, 0], jc.Orthant(2)))
    assert solution.status == jc.Status.infeasible
    np.testing.assert_allclose(solution.y, [1, 1])


@pytest.mark.slow
def test_a_program_without_an_interior_point_gets_no_wrong_value():
    A, b = np.zeros((8, 4)), np.zeros(8)
    A[0], b[0] = [2, 0, 1, 0], -1
    A[1], b[1] = [0, -2, 0, 2], -1
    A[2] = [0, 0, -1, 2]
    A[6, 1], b[6], A[7, 2] = -2 * 2**0.5, 2 * 2**0.5, 2
    cone = jc.Product(jc.Zero(1), jc.Orthant(1), jc.Lorentz(3), jc.PSD(2))
    solution = jc.solve(jc.ConicProgram([0.0, -1, 0, 0], A, b, cone))
    assert solution.status.name in ("solved", "inaccurate")
    assert solution.value == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csc_array])
def test_a_triangular_objective_warns(form):
    def pose(P):
        jc.ConicProgram([1.0, 1], np.eye(2), [1.0, 1], jc.Orthant(2), form(P))

    with pytest.warns(UserWarning, match="`P` is triangular"):
        pose([[2.0, 1], [0, 2]])
    with warnings.catch_warnings(action="error"):
        pose([[2.0, 1], [1, 2]])
        pose([[2.0, 0], [0, 2]])


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_heavy_weight_leaves_the_jacobian_alone(dtype):
    box = np.eye(2, 3)
    A = np.vstack([[1, 1, -1], [1, -1, 0], box, -box]).astype(dtype)
    b, q = np.array([-0.1, 1, 2, 2, 2, 2], dtype), np.array([0.5, 0.3, 0], dtype)
    P = np.array([np.diag([1, 1, 10.0**k]) for k in range(0, 16, 3)], dtype)
    solve = jax.vmap(lambda P: with_jacobian(P, q, A, b, jc.Orthant(6)))
    solution, jacobian = jax.jit(solve)(P)
    assert solution.success.all()
    np.testing.assert_allclose(solution.x[:, :2], np.tile(-q[:2], (6, 1)), rtol=1e-5)
    np.testing.assert_allclose(-jacobian[:, :2, :2], [np.eye(2)] * 6, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [False, True])
def test_a_weight_that_couples_variables_in_float32(rng, sparse):
    # The box is inactive, so the Jacobian is -inv(I + W u u'). Rounding P costs W eps.
    weights = np.repeat([1e2, 1e3, 1e4, 1e5], 50)[:, None, None]
    u, q = rng.normal(size=(2, 200, 4))
    outer = u[:, :, None] * u[:, None] / np.sum(u * u, axis=1)[:, None, None]
    P, A = (np.eye(4) + weights * outer).astype("f4"), np.eye(4, dtype="f4")
    b, method = np.full(4, 10, "f4"), jc.PathFollowing(sparse=sparse)
    solve = jax.vmap(lambda P, q: with_jacobian(P, q, A, b, jc.Orthant(4), method))
    solution, jacobian = jax.jit(solve)(P, q.astype("f4"))
    error = np.abs(np.asarray(jacobian) + np.eye(4) - weights / (1 + weights) * outer)
    right = error <= 1e-6 * weights
    wrong = np.any(error > 1e-6 * weights, axis=(1, 2)) & np.asarray(solution.success)
    assert not wrong.any() and right.all()


def dynamics(F, G, steps):
    """The rows x_t - F x_(t-1) - G u_t, in the variables (x_1, ..., u_1, ...)."""
    states = np.eye(steps * len(F)) - np.kron(np.eye(steps, k=-1), F)
    return np.hstack([states, -np.kron(np.eye(steps), G[:, None])])


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_control_with_soft_limits_has_the_riccati_gain_in_float32(form):
    F, G, Q = np.array([[1, 0.1], [0, 1]]), np.array([0.005, 0.1]), np.diag([10.0, 1])
    u, e, speed = np.eye(15, 60, 30), np.eye(15, 60, 45), np.eye(30, 60)[1::2]
    rows = np.pad(dynamics(F, G, 15), [(0, 0), (0, 15)])
    A = form(np.vstack([rows, u, -u, speed - e, -speed - e, -e]).astype("f4"))
    P = form(
        np.diag(2 * np.r_[np.tile([10, 1], 15), [0.1] * 15, [0] * 15]).astype("f4")
    )
    bounds = np.r_[np.zeros(28), [2] * 30, [1] * 30, [0] * 15].astype("f4")
    cone = jc.Product(jc.Zero(30), jc.Orthant(75))

    def first_input(x0, weight):
        b = jnp.append(F.astype("f4") @ x0, bounds)
        q = weight * e.sum(axis=0).astype("f4")
        return jc.solve(jc.ConicProgram(q, A, b, cone, P)).x[30]

    cost = Q
    for _ in range(15):
        gain = G @ cost @ F / (0.1 + G @ cost @ G)
        cost = Q + F.T @ cost @ (F - np.outer(G, gain))
    slopes = jax.jit(jax.vmap(jax.grad(first_input), (None, 0)))
    found = slopes(np.array([0.1, 0.05], "f4"), 10 ** np.arange(8, dtype="f4"))
    np.testing.assert_allclose(found, np.tile(-gain, (8, 1)), rtol=1e-3)


@pytest.mark.slow
def test_portfolios_of_daily_returns_in_float32(rng):
    def weights(returns):
        mean = returns.mean(axis=0)
        F = jnp.linalg.cholesky(jnp.cov(returns.T), upper=True)
        A = jnp.vstack([jnp.ones_like(mean), -jnp.eye(15, dtype=F.dtype), 0 * mean, -F])
        limit = 1.1 * jnp.linalg.norm(F.mean(axis=1))
        b = jnp.zeros(32, F.dtype).at[0].set(1).at[16].set(limit)
        cone = jc.Product(jc.Zero(1), jc.Orthant(15), jc.Lorentz(16))
        return jc.solve(jc.ConicProgram(mean, A, b, cone, maximize=True))

    noise = rng.normal(size=(20, 250, 15)) + rng.normal(size=(20, 250, 1))
    single, double = (jax.vmap(weights)((0.01 * noise + 5e-4).astype(t)) for t in "fd")
    assert single.success.all() and double.success.all()
    np.testing.assert_allclose(single.x, double.x, atol=2e-3)


@pytest.mark.slow
def test_a_semidefinite_program_with_a_huge_solution():
    A = np.vstack([svec(np.array([[0, 0.5], [0.5, 0]])), [1, 0, 0], -np.eye(3)])
    cone = jc.Product(jc.Zero(2), jc.PSD(2))
    for a in 1e-3, 1e-5, 1e-7:
        solution = jc.solve(jc.ConicProgram([0.0, 0, 1], A, [1, a, 0, 0, 0], cone))
        assert solution.success
        assert solution.value == pytest.approx(1 / a, rel=1e-6)


@pytest.mark.slow
def test_an_unstable_system_is_not_infeasible():
    F, G = 2 * np.eye(3) + 0.1 * np.eye(3, k=1), np.array([0, 0.3, 1])
    A = np.vstack([dynamics(F, G, 30), np.eye(30, 120, 90), -np.eye(30, 120, 90)])
    b = np.r_[F @ np.full(3, 5.0), np.zeros(87), np.ones(60)]
    cone = jc.Product(jc.Zero(90), jc.Orthant(60))
    solution = jc.solve(jc.ConicProgram(np.zeros(120), A, b, cone, np.eye(120)))
    assert solution.status.name not in ("infeasible", "unbounded")
    if solution.success:
        np.testing.assert_allclose(solution.x[90:118], -1, atol=1e-6)


@pytest.mark.parametrize(
    "method",
    [
        None,
        pytest.param(jc.PathFollowing(sparse=True), marks=pytest.mark.slow),
        pytest.param(jc.AugmentedLagrangian(), marks=pytest.mark.slow),
    ],
)
def test_a_slightly_indefinite_objective_is_not_solved_at_its_saddle(method):
    P, A = np.array([[1, 1.00005], [1.00005, 1]]), np.vstack([np.eye(2), -np.eye(2)])
    problem = jc.ConicProgram(np.zeros(2), A, np.full(4, 1e3), jc.Orthant(4), P)
    solution = jc.solve(problem, method)
    assert solution.status == jc.Status.nonconvex


def test_a_wrong_start_is_not_excused_by_an_unrelated_variable():
    # x1 >= 1 fails by a half, beside an x2 of 1e15 that is right.
    A, b = -np.eye(2), np.array([-1, -1e15])
    problem = jc.ConicProgram(np.zeros(2), A, b, jc.Orthant(2), np.eye(2))
    for x1, wanted in (0.5, False), (1.0, True):
        start = jc.Start([x1, 1e15], [x1, 1e15])
        assert jc.solve(problem, start=start, max_steps=0).success == wanted


def clarabel_verdict(q, A, b, cones):
    """Clarabel's status and value."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    P, A = scipy.sparse.csc_array((len(q), len(q))), scipy.sparse.csc_array(A)
    solution = clarabel.DefaultSolver(P, q, A, b, cones, settings).solve()
    return str(solution.status), solution.obj_val


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_random_programs_on_exponential_and_power_cones(rng, dtype):
    cone = jc.Product(jc.Orthant(1), jc.Exponential(), jc.Power(0.3))
    cones = [
        clarabel.NonnegativeConeT(1),
        clarabel.ExponentialConeT(),
        clarabel.PowerConeT(0.3),
    ]
    data = [rng.normal(size=(2000, *shape)) for shape in [(3,), (7, 3), (7,)]]
    verdicts = [clarabel_verdict(*lane, cones) for lane in zip(*data, strict=True)]
    theirs, values = map(np.array, zip(*verdicts, strict=True))
    solve = jax.vmap(lambda q, A, b: jc.solve(jc.ConicProgram(q, A, b, cone)))
    solution = solve(*(part.astype(dtype) for part in data))
    ours, solvable = np.asarray(solution.status), theirs == "Solved"
    solved = ours == jc.Status.solved
    proved = np.isin(ours, [jc.Status.infeasible, jc.Status.unbounded])
    assert not np.any(solved & np.isin(theirs, ["PrimalInfeasible", "DualInfeasible"]))
    assert not np.any(proved & solvable)
    assert solved[solvable].mean() >= 0.95 and proved[~solvable].mean() >= 0.95
    both, tol = solved & solvable, 1e-5 if dtype == np.float64 else 2e-3
    np.testing.assert_allclose(solution.value[both], values[both], tol, tol)

"""Terms that cancel excuse no error, and a solution far beyond the data is no error."""

import functools

import jax
import numpy as np
import pytest

import jaxcone as jc
from tests.reference import project_dual, svec
from tests.unplanted import opposite_rows

FLOAT32 = jc.PathFollowing(dtype=np.float32)


@pytest.mark.parametrize(
    ("dtype", "weight", "method"),
    [("f8", 1e9, None), ("f4", 1e5, None), ("f4", 1e5, FLOAT32)],
)
def test_a_heavy_term_makes_no_ray(dtype, weight, method):
    q, A, b, P = (
        np.array(v, dtype) for v in ([1, -1], [[1, 0]], [1], np.eye(2) + weight)
    )
    solution = jc.solve(jc.ConicProgram(q, A, b, jc.Orthant(1), P), method)
    assert solution.status.name not in ("infeasible", "unbounded")
    if method is None or solution.success:
        assert solution.success and solution.x.dtype == dtype
        np.testing.assert_allclose(
            solution.x, [-1, 1], rtol=1e-5 if method is None else 0.05
        )


def test_float32_data_with_a_heavy_term_have_the_derivative_of_their_numbers(rng):
    u, q = rng.normal(size=(2, 300, 4))
    u /= np.linalg.norm(u, axis=1, keepdims=True)
    P = (np.eye(4) + 3e6 * u[:, :, None] * u[:, None]).astype("f4")
    A, b = np.eye(4, dtype="f4"), np.full(4, 100, "f4")

    def x(q, P):
        solution = jc.solve(jc.ConicProgram(q, A, b, jc.Orthant(4), P))
        return solution.x, solution.status

    jacobian, status = jax.jit(jax.vmap(jax.jacrev(x, has_aux=True)))(q.astype("f4"), P)
    solved = np.asarray(status == jc.Status.solved)
    assert solved.mean() > 0.5 and not np.any(status == jc.Status.unbounded)
    wanted = -np.linalg.inv(P.astype(float))
    np.testing.assert_allclose(jacobian[solved], wanted[solved], atol=1e-3)


@pytest.mark.parametrize(
    ("dtype", "method"),
    [
        ("f8", None),
        pytest.param("f4", None, marks=pytest.mark.slow),
        pytest.param("f4", FLOAT32, marks=pytest.mark.slow),
    ],
)
def test_linear_programs_with_opposite_rows_in_mixed_units(rng, dtype, method):
    q, A, b, feasible, has_ray, value = opposite_rows(20_000)
    units = (1e6 if dtype == "f8" else 1e3) ** rng.uniform(-1, 1, (len(q), 13))
    columns, rows, cost = np.split(units, [4, 12], axis=1)
    data = cost * columns * q, rows[:, :, None] * A * columns[:, None], rows * b
    program = functools.partial(
        jc.ConicProgram, cone=jc.Product(jc.Zero(1), jc.Orthant(7))
    )
    solve = jax.jit(jax.vmap(lambda *data: jc.solve(program(*data), method)))
    solution = solve(*(part.astype(dtype) for part in data))

    status, solved = np.asarray(solution.status), np.asarray(solution.success)
    solvable, tol = feasible & ~has_ray, 1e-6 if dtype == "f8" else 2e-3
    assert not np.any(solved & ~solvable)
    assert not np.any((status == jc.Status.infeasible) & feasible)
    assert not np.any((status == jc.Status.unbounded) & ~has_ray)
    assert solved[solvable].mean() > 0.995
    assert (
        np.isin(status, [jc.Status.infeasible, jc.Status.unbounded])[~solvable].mean()
        > 0.99
    )
    found = np.sum(np.asarray(solution.x) * columns * q, axis=1)
    np.testing.assert_allclose(found[solved], value[solved], tol, tol)


@pytest.mark.slow
def test_an_objective_does_not_hide_infeasibility(data):
    file = np.load(data / "generated" / "infeasible_socp.npz")
    cone = jc.Product(jc.Zero(15), jc.Orthant(200), jc.Lorentz(4), jc.Lorentz(30))
    solution = jc.solve(
        jc.ConicProgram(file["q"], file["A"], file["b"], cone, file["P"])
    )
    assert solution.status == jc.Status.infeasible
    y = np.asarray(solution.y)
    assert file["b"] @ y == pytest.approx(-1)
    assert np.all(
        abs(y @ file["A"]) <= 1e-9 * abs(y).max() * abs(file["A"]).sum(axis=0)
    )
    np.testing.assert_allclose(project_dual(cone, y), y, atol=1e-9)


def test_an_unstable_system_is_solved_far_beyond_its_data():
    steps, inputs = 20, np.eye(20, 40, 20)
    A = np.vstack([np.eye(20, 40) - 3 * np.eye(20, 40, -1) - inputs, inputs, -inputs])
    b, cone = (
        np.r_[30, np.zeros(19), np.ones(40)],
        jc.Product(jc.Zero(20), jc.Orthant(40)),
    )
    solution = jc.solve(jc.ConicProgram(np.zeros(40), A, b, cone, 2 * np.eye(40)))
    assert solution.success
    states = 0.5 + 9.5 * 3.0 ** np.arange(1, steps + 1)
    np.testing.assert_allclose(solution.x, np.r_[states, -np.ones(steps)], rtol=1e-9)


@pytest.mark.parametrize("axes", [(5, 2), (10, 4), (30, 10)])
def test_the_least_ellipse_round_distant_points(axes):
    # With z = (point, 1), it is z'Mz <= 1 for a semidefinite M of order 3.
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    points = np.c_[
        np.c_[np.cos(angles), np.sin(angles)] * axes + [600, 200], np.ones(12)
    ]
    A = np.vstack([[svec(np.outer(z, z)) for z in points], -np.eye(6)])
    q, b = svec(np.diag([*np.square(axes), 0.0])), np.r_[np.ones(12), np.zeros(6)]
    cone = jc.Product(jc.Orthant(12), jc.PSD(3))
    solution = jc.solve(jc.ConicProgram(q, A, b, cone, maximize=True))
    assert solution.success and solution.value == pytest.approx(2, rel=1e-6)


def test_an_inaccurate_solution_has_its_derivative():
    # No number solves this to 1e-15: x1 - x2 = 0.1 is lost in the rounding of 1e9.
    def x(q):
        A, b = np.array([[1.0, -1]]), np.array([0.1])
        solution = jc.solve(jc.ConicProgram(q, A, b, jc.Zero(1), np.eye(2)), tol=1e-15)
        return solution.x[0], solution.status

    slope, status = jax.grad(x, has_aux=True)(np.full(2, -1e9))
    assert status == jc.Status.inaccurate
    np.testing.assert_allclose(slope, [-0.5, -0.5])


def regular_programs(rng, count, change):
    """QPs on `Zero(2) x Orthant(10)` whose first four rows are active; x and dx / dq."""
    A, x = rng.normal(size=(count, 12, 6)), rng.normal(size=(count, 6))
    P, sizes = np.tile(np.eye(6), (count, 1, 1)), rng.uniform(0.5, 2, (count, 12))
    y, s, u = sizes * (np.arange(12) < 4), sizes * (np.arange(12) >= 4), A[:, 11:]
    if change == "nearly parallel rows":
        A[:, 3] = A[:, 2] + 1e-3 * A[:, 3]
    if change == "heavy term":
        P += 1e6 * u.mT @ u
    if change == "redundant rows":
        A[:, 4:7], s[:, 4:7] = rng.uniform(0.2, 1, (count, 3, 2)) @ A[:, 2:4], 0
    free = np.linalg.svd(A[:, :4])[2][:, 4:]
    jacobian = -free.mT @ np.linalg.solve(free @ P @ free.mT, free)
    q = -np.einsum("kij,kj->ki", P, x) - np.einsum("ki,kij->kj", y, A)
    return (q, A, np.einsum("kij,kj->ki", A, x) + s, P), x, jacobian


@jax.jit
@jax.vmap
def with_jacobian(q, A, b, P):
    def x(q):
        cone = jc.Product(jc.Zero(2), jc.Orthant(10))
        solution = jc.solve(jc.ConicProgram(q, A, b, cone, P))
        return solution.x, solution

    return jax.jacfwd(x, has_aux=True)(q)


@pytest.mark.parametrize(
    ("change", "dtype", "tol"),
    [
        ("nearly parallel rows", "f8", 1e-7),
        ("heavy term", "f8", 1e-5),
        pytest.param("redundant rows", "f4", 1e-3, marks=pytest.mark.slow),
    ],
)
def test_polishing_and_the_derivative_find_the_active_set(rng, change, dtype, tol):
    data, x, jacobian = regular_programs(rng, 500, change)
    found, solution = with_jacobian(*(part.astype(dtype) for part in data))
    assert solution.success.all()
    np.testing.assert_allclose(solution.x, x, atol=tol)
    np.testing.assert_allclose(found, jacobian, atol=tol)


def test_a_bad_arithmetic_is_named():
    with pytest.raises(TypeError, match="`dtype`"):
        jc.PathFollowing(dtype=np.float16)

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import jaxcone as jc
from tests.planted import kkt_error, plant
from tests.reference import project, project_dual

BOX = [jc.Zero(2), jc.Orthant(6)]
MIXED = [jc.Lorentz(3), jc.Zero(1), jc.PSD(3), jc.Free(1), jc.Orthant(2), jc.Lorentz(3)]
seeds = st.integers(0, 2**32 - 1)


def box(q, A, b, P=None, **settings):
    """Solve a small program, padded to the shape of `BOX` so that it compiles once.

    The first two rows are equalities. Padding variables are pinned by the objective.
    """
    q, A, b = (np.asarray(part, float) for part in (q, A, b))
    n, m = len(q), len(b)
    full_P = np.diag(np.arange(5) >= n).astype(float)
    full_P[:n, :n] = 0 if P is None else P
    A, b = np.pad(A, ((0, 8 - m), (0, 5 - n))), np.pad(b, (0, 8 - m))
    problem = jc.ConicProgram(np.pad(q, (0, 5 - n)), A, b, jc.Product(*BOX), full_P)
    return jc.solve(problem, **settings)


@given(seeds)
def test_planted_qp_has_exact_complementarity(seed):
    data = plant(np.random.default_rng(seed), 5, BOX)
    solution = jc.solve(data.program(BOX))
    assert solution.success
    np.testing.assert_allclose(solution.x, data.x, atol=1e-10)
    assert kkt_error(data, BOX, solution) < 1e-11
    assert np.all(solution.s * solution.y == 0)


@given(seeds)
def test_planted_mixture_with_a_linear_objective(seed):
    data = plant(np.random.default_rng(seed), 6, MIXED, quadratic=False)
    solution = jc.solve(data.program(MIXED))
    assert solution.success
    assert kkt_error(data, MIXED, solution) < 1e-8
    np.testing.assert_allclose(solution.value, data.q @ data.x, rtol=1e-8, atol=1e-8)


@given(seeds)
def test_rescaling_the_data_rescales_the_answer(seed):
    rng = np.random.default_rng(seed)
    data = plant(rng, 5, BOX)
    rows, columns = 10 ** rng.uniform(-6, 6, 8), 10 ** rng.uniform(-4, 4, 5)
    cost, size = 10 ** rng.uniform(-9, 9, 2)
    columns *= size
    P = cost * np.outer(columns, columns) * data.P
    A = np.outer(rows, columns) * data.A
    solution = box(cost * columns * data.q, A, rows * data.b, P)
    assert solution.success
    np.testing.assert_allclose(solution.x * columns, data.x, atol=1e-7)


@given(seeds)
def test_integer_programs_agree_with_highs(seed):
    """Small integers give degenerate, infeasible and unbounded problems in plenty."""
    rng = np.random.default_rng(seed)
    A, b, q = (rng.integers(-2, 3, shape) * 1.0 for shape in [(8, 5), 8, 5])
    solution = box(q, A, b)

    def highs(q):
        return scipy.optimize.linprog(
            q, A[2:], b[2:], A[:2], b[:2], bounds=(None, None)
        )

    if solution.status == jc.Status.infeasible:
        y = np.asarray(solution.y)
        assert highs(0 * q).status == 2
        assert b @ y == pytest.approx(-1) and np.all(y[2:] >= 0)
        assert np.abs(A.T @ y).max() < 1e-7
    elif solution.status == jc.Status.unbounded:
        x = np.asarray(solution.x)
        assert highs(q).status != 0
        assert q @ x == pytest.approx(-1) and solution.value == -np.inf
        np.testing.assert_allclose(project(BOX, -A @ x), -A @ x, atol=1e-7)
    else:
        assert solution.success
        assert solution.value == pytest.approx(highs(q).fun, abs=1e-8)


def test_conic_certificate_of_infeasibility(rng):
    data = plant(rng, 6, MIXED, quadratic=False)
    y = project_dual(MIXED, rng.normal(size=len(data.b)))
    A = data.A - np.outer(y, y @ data.A) / (y @ y)
    b = data.b - y * (data.b @ y + 1) / (y @ y)
    q = -A.T @ data.y
    solution = jc.solve(data._replace(q=q, A=A, b=b).program(MIXED))
    assert solution.status == jc.Status.infeasible and solution.value == np.inf
    y = np.asarray(solution.y)
    np.testing.assert_allclose(project_dual(MIXED, y), y, atol=1e-12)
    assert b @ y == pytest.approx(-1) and np.abs(A.T @ y).max() < 1e-7


@pytest.mark.parametrize("bound", [1e15, 1e300, np.inf])
def test_huge_bounds_do_no_harm(bound):
    A = [[0, 0], [0, 0], [1, 0], [0, 1]]
    solution = box([-3, -3], A, [0, 0, 1, bound], np.eye(2))
    assert solution.success
    np.testing.assert_allclose(solution.x[:2], [1, 3], rtol=1e-12)
    assert solution.s[3] == bound - 3

    solution = box([1, -1], [*A, [-1, 0]], [0, 0, bound, 2, 1])
    assert solution.success
    np.testing.assert_allclose(solution.x[:2], [-1, 2], rtol=1e-12)


def test_an_active_huge_bound_is_no_ray():
    solution = box([-1], [[0], [0], [-1], [1]], [0, 0, -1, 1e12])
    assert solution.success and solution.x[0] == pytest.approx(1e12)


@pytest.mark.parametrize("b", [[0, 0, 0], [0, 0, 0, np.inf]])
def test_unbounded_with_a_ray(b):
    solution = box([-1], [[0], [0], [-1], [1]][: len(b)], b)
    assert solution.status == jc.Status.unbounded
    assert solution.x[0] == pytest.approx(1)


@pytest.mark.slow
@given(seeds)
def test_a_ray_in_the_kernel_of_a_singular_objective(seed):
    rng = np.random.default_rng(seed)
    data, ray = plant(rng, 6, MIXED), rng.normal(size=6)
    ray /= np.linalg.norm(ray)
    across = np.eye(6) - np.outer(ray, ray)
    P, q = across @ data.P @ across, across @ data.q - 0.1 * ray
    A = data.A @ across - np.outer(project(MIXED, rng.normal(size=len(data.b))), ray)
    problem = data._replace(P=P, q=q, A=A, b=A @ data.x + data.s).program(MIXED)
    solution = jc.solve(problem, start=jc.Start(data.x, data.y), history=True)
    assert solution.status == jc.Status.unbounded
    np.testing.assert_allclose(solution.x, 10 * ray, atol=1e-3)


def test_contradictory_equalities():
    solution = box([0, 0], [[1, 1], [2, 2]], [1, 3], np.eye(2))
    assert solution.status == jc.Status.infeasible


def test_zero_solution_and_zero_data():
    for q in 0, 1:
        solution = box([q], [[0], [0], [-1]], [0, 0, 0], [[1]])
        assert solution.success and abs(solution.x[0]) < 1e-12


@pytest.mark.parametrize(
    "P", [[[1, 0], [0, -1e-6]], [[1, 2], [2, 1]], [[0, 1], [1, 0]]]
)
def test_an_indefinite_objective_is_reported(P):
    A = [[0, 0], [0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]]
    assert box([0, 0], A, [0, 0, 1, 1, 1, 1], P).status == jc.Status.nonconvex


@pytest.mark.parametrize(("q", "b"), [(np.nan, 0), (0, np.nan), (0, np.inf)])
def test_nonfinite_data(q, b):
    assert box([q], [[1]], [b], [[1]]).status == jc.Status.nonfinite


def test_warm_start_and_history(rng):
    steps = []
    for _ in range(9):
        data = plant(rng, 6, MIXED)
        moved = data._replace(q=data.q * (1 + 1e-3 * rng.normal(size=6)))
        warm = jc.solve(
            moved.program(MIXED), start=jc.Start(data.x, data.y), history=True
        )
        assert warm.success and kkt_error(moved, MIXED, warm) < 1e-8
        assert len(warm.history.kind) == warm.steps + 1
        assert warm.history.kind[1] == jc.StepKind.newton
        steps.append(warm.steps)
    assert np.median(steps) <= 3

    for guess in 1e6, np.nan:
        start = jc.Start(data.x + guess, data.y)
        assert jc.solve(data.program(MIXED), start=start, history=True).success


@pytest.mark.slow
def test_float32(rng):
    for _ in range(20):
        data = plant(rng, 6, MIXED)
        solution = jc.solve(data.astype(np.float32).program(MIXED))
        assert solution.success and solution.x.dtype == jnp.float32
        np.testing.assert_allclose(solution.x, data.x, atol=1e-3)


@pytest.mark.slow
def test_maximising_sparse_data_with_an_offset(rng):
    data = plant(rng, 5, BOX)
    A, P = scipy.sparse.csr_array(data.A), scipy.sparse.csc_array(-data.P)
    cone = jc.Product(*BOX)
    solution = jc.solve(
        jc.ConicProgram(-data.q, A, data.b, cone, P, offset=7, maximize=True)
    )
    assert solution.success and kkt_error(data, BOX, solution) < 1e-10
    assert solution.value == pytest.approx(7 - data.x @ (data.P @ data.x / 2 + data.q))


@pytest.mark.slow
@pytest.mark.parametrize("cone", [jc.Product(), jc.Zero(2)])
def test_programs_without_inequalities(rng, cone):
    P, q, A = np.diag([1.0, 2, 3]), rng.normal(size=3), rng.normal(size=(cone.dim, 3))
    b = np.ones(cone.dim)
    matrix = np.block([[P, A.T], [A, np.zeros((cone.dim, cone.dim))]])
    solution = jc.solve(jc.ConicProgram(q, A, b, cone, P))
    np.testing.assert_allclose(
        solution.x, np.linalg.solve(matrix, np.append(-q, b))[:3]
    )
    assert solution.success
    assert jc.solve(jc.ConicProgram(q, A, b, cone, 0 * P)).status == jc.Status.unbounded


@pytest.mark.slow
def test_a_large_program_eliminates_its_cone_rows(rng):
    blocks = [jc.Zero(5), jc.Orthant(20), *[jc.Lorentz(4)] * 150]
    z = rng.normal(size=625) - np.r_[np.zeros(25), np.tile([4, 0, 0, 0], 150)]
    data = plant(rng, 60, blocks, z=z)
    solution = jc.solve(data.program(blocks))
    assert solution.success
    np.testing.assert_allclose(solution.x, data.x, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("equalities", ["independent", "nearly dependent", "redundant"])
def test_a_large_program_with_many_equalities(rng, equalities):
    blocks = [jc.Orthant(40), jc.Zero(400), jc.Free(2), jc.Lorentz(300)]
    A = rng.normal(size=(742, 600))
    if equalities != "independent":
        A[41] = A[40] + (equalities != "redundant") * 1e-5 * A[41]
    data = plant(rng, 600, blocks, A=A)
    solution = jc.solve(data.program(blocks))
    assert solution.success and kkt_error(data, blocks, solution) < 1e-9
    np.testing.assert_allclose(solution.x, data.x, atol=1e-7)

    b = data.b.copy()
    A[1], b[1] = -A[0], -b[0] - 1
    solution = jc.solve(data._replace(A=A, b=b).program(blocks))
    assert solution.status == jc.Status.infeasible
    np.testing.assert_allclose(solution.y @ A, 0, atol=1e-7)
    np.testing.assert_allclose(solution.y @ b, -1)


@pytest.mark.slow
def test_a_wide_dense_program_is_solved_without_its_newton_matrix(rng):
    # The nearest point of a half-space; the Newton matrix would take 80 GB.
    a, target = rng.normal(size=(2, 100_000))
    b = np.array([a @ target - 1])
    problem = jc.ConicProgram(-target, a[None], b, jc.Orthant(1), lambda x: x)
    np.testing.assert_allclose(jc.solve(problem).x, target - a / (a @ a), atol=1e-8)
    linear = jc.ConicProgram(-a, a[None], b, jc.Orthant(1))
    np.testing.assert_allclose(jc.solve(linear).value, -b[0], rtol=1e-7)


@pytest.mark.slow
def test_warm_start_through_a_change_of_variables(rng):
    image = jc.LinearImage(rng.normal(size=(4, 3)), jc.Lorentz(3))
    blocks = [jc.Circular(4, 0.4), image]
    data = plant(rng, 8, blocks)
    start = jc.Start(data.x + 1e-3, data.y)
    solution = jc.solve(data.program(blocks), start=start)
    assert solution.success and solution.steps <= 4
    np.testing.assert_allclose(solution.x, data.x, atol=1e-7)


@pytest.mark.slow
def test_lanes_of_a_wide_batch_agree_with_single_solves(rng):
    data = plant(rng, 5, BOX)
    bounds = data.b + rng.normal(size=(70, 8))

    def solve(b):
        return jc.solve(data._replace(b=b).program(BOX))

    batch = jax.vmap(solve)(bounds)
    assert len(set(np.asarray(batch.steps))) > 2
    for lane, b in enumerate(bounds):
        single = solve(b)
        assert batch.status[lane] == single.status
        np.testing.assert_allclose(batch.value[lane], single.value, rtol=1e-9)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"q": np.ones((2, 1))}, ValueError, "`q` must have one axis"),
        ({"b": np.ones(3)}, ValueError, "`b` has 3 entries"),
        ({"A": np.ones((2, 3))}, ValueError, r"`A` must have shape \(2, 2\)"),
        ({"P": np.ones((1, 1))}, ValueError, r"`P` must have shape \(2, 2\)"),
        ({"A": 1j * np.eye(2)}, TypeError, "`A` must be real"),
        ({"cone": "orthant"}, TypeError, "`cone` must be a cone"),
        ({"maximize": "yes"}, TypeError, "`maximize`"),
    ],
)
def test_bad_data_is_named(change, error, message):
    good = {"q": np.ones(2), "A": np.eye(2), "b": np.ones(2), "cone": jc.Orthant(2)}
    with pytest.raises(error, match=message):
        jc.ConicProgram(**good | change)


@pytest.mark.slow
def test_matrices_given_as_functions_and_operators(rng):
    data = plant(rng, 5, BOX)

    def value(scale):
        A = lx.MatrixLinearOperator(jnp.asarray(data.A)) @ lx.IdentityLinearOperator(
            jax.ShapeDtypeStruct((5,), float)
        )
        problem = data._replace(A=A, P=lambda x: scale * (data.P @ x))
        return jc.solve(problem.program(BOX)).value

    found = jax.jit(jax.value_and_grad(value))(1.0)
    quadratic = data.x @ data.P @ data.x / 2
    np.testing.assert_allclose(found, [quadratic + data.q @ data.x, quadratic], 1e-8)

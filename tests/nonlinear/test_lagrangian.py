"""The default method, on problems whose answers are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxcone as jc
from bench._hock_schittkowski import CASES

from ..reference import difference, project

slow = pytest.mark.slow


def _polynomial(x, c):
    return jnp.polyval(c[0], x[0])


def _bounds(x, c):
    return jnp.polyval(c[1], x[0]), jnp.polyval(c[2], x[0])


def polynomials(objective, first, second=(1,)):
    """Minimise one polynomial where two others are not negative: one compiled shape."""
    rows = [
        np.pad(np.array(c, float), (5 - len(c), 0)) for c in (objective, first, second)
    ]
    return jc.NonlinearProgram(_polynomial, _bounds, jc.Orthant(2), np.array(rows))


def concave(f=1.0, g=1.0):
    return polynomials([-f, 0, 0], [g, g], [-1, 2])


def test_leaves_a_maximum():
    sol = jc.solve(concave(), start=np.array([0.3]))
    assert sol.success
    np.testing.assert_allclose([*sol.x, *sol.y, *sol.s], [2, 0, 4, 3, 0], atol=1e-7)
    # The conditions hold exactly at 0.
    sol = jc.solve(concave(), start=np.zeros(1))
    assert sol.success and round(float(sol.x[0]), 7) in (-1, 2)


@slow
@pytest.mark.parametrize("matrix_free", [False, True])
def test_leaves_a_saddle_on_a_bound_without_a_multiplier(matrix_free):
    def height(x, tilt):
        return x[1] + tilt * x[0] ** 2

    def outside(x, _):
        return x @ x - 4

    method = jc.AugmentedLagrangian(matrix_free=matrix_free)
    # Along the circle the height is 2 + (tilt - 1 / 4) x[0]^2 + ... near (0, 2).
    for tilt, expected in [(0.1, [2, 0]), (1.0, [0, 2])]:
        problem = jc.NonlinearProgram(
            height, outside, jc.Orthant(1), jnp.array(tilt), domain=jc.Orthant(2)
        )
        sol = jc.solve(problem, method, start=jc.Start([0.0, 2.0], [0.25]))
        assert sol.success
        np.testing.assert_allclose(sol.x, expected, atol=1e-6)


@pytest.mark.parametrize(("f", "g"), [(1e-30, 1), (1e30, 1), (1, 1e-12), (1e-9, 1e15)])
def test_units_change_nothing(f, g):
    sol = jc.solve(concave(f, g), start=np.array([0.3]))
    assert sol.success
    np.testing.assert_allclose([sol.x[0], sol.y[1] / f], [2, 4], rtol=1e-7)


@slow
def test_a_step_out_of_the_domain_is_shortened():
    problem = jc.NonlinearProgram(lambda x, _: x - jnp.log(x), domain=jc.Orthant(1))
    for start in (5.0, 1e6, 1e-14):
        sol = jc.solve(problem, start=np.array([start]))
        assert sol.success
        np.testing.assert_allclose(sol.x, 1, rtol=1e-8)
    assert jc.solve(problem, start=np.array([-1.0])).status == jc.Status.nonfinite


@slow
def test_a_solution_on_the_edge_of_the_objectives_domain(rng):
    problem = lambda c: jc.NonlinearProgram(_impact, args=c, domain=jc.Orthant(8))  # noqa: E731
    for c in rng.normal(size=(10, 8)):
        sol = jc.solve(problem(c))
        assert sol.success
        np.testing.assert_allclose(sol.x, (np.maximum(c, 0) / 1.5) ** 2, atol=1e-7)


def _impact(x, c):
    return jnp.sum(x**1.5 - c * x)


@slow
def test_hayashi_yamashita_fukushima():
    def objective(x, _):
        a, b, c = x
        return (
            jnp.exp(a - c) + 3 * (2 * a - b) ** 4 + jnp.sqrt(1 + (3 * b + 5 * c) ** 2)
        )

    def constraint(x, _):
        return jnp.array([[4.0, 6, 3], [-1, 7, -5]]) @ x + jnp.array([-1, 2])

    problem = jc.NonlinearProgram(
        objective, constraint, jc.Lorentz(2), domain=jc.Lorentz(3)
    )
    starts = np.random.default_rng(0).uniform(-10, 10, size=(20, 3))
    sols = jax.vmap(lambda start: jc.solve(problem, start=start))(starts)
    assert sols.success.all()
    np.testing.assert_allclose(sols.value, 2.5975752305, atol=1e-8)
    assert (
        np.abs(sols.x - np.array([[0.23240248, -0.07307928, 0.22061354]])).max() < 1e-7
    )


def scalar(objective, constraint, start):
    return jc.solve(polynomials(objective, constraint), start=np.array([start]))


@pytest.mark.parametrize(
    ("objective", "constraint", "start", "x", "accuracy"),
    [
        ([1, 0, 0], [1], 3.0, 0, 1e-9),  # the gradient and x both vanish
        ([1, 0, 0, 0, 0], [1], 3.0, 0, 1e-4),  # and so does the Hessian
        ([1, -4, 6, -4, 1], [1], 3.0, 1, 1e-3),  # (x - 1)^4, with rounding errors
        ([1, 0, -2, 0, 0], [1, 0], 0.0, 1, 1e-8),  # a maximum on the boundary
        ([1, 0, -2, 0, 0], [-1, 0], 0.0, -1, 1e-8),
        ([1, 0], [-1, 0, 1], 0.0, -1, 1e-8),  # the constraint is level at the start
        ([1, 0], [1, -1e9], 0.0, 1e9, 10),
        ([-1, 0], [-1, 1e15], 0.0, 1e15, 1e7),
        ([-1, 0, 0, 0], [-1, 0, 4], 1.0, 2, 1e-8),  # no penalty bounds the cubic
    ],
)
def test_awkward_minima(objective, constraint, start, x, accuracy):
    sol = scalar(objective, constraint, start)
    assert sol.success and abs(sol.x[0] - x) <= accuracy


def test_a_constant_objective_finds_a_feasible_point():
    sol = scalar([7], [1, 0, -4], 0.5)
    assert sol.success and sol.x[0] ** 2 >= 4 - 1e-8 and sol.y[0] == 0


def test_failures_are_named():
    assert scalar([1, 0], [-1, 0, -1], 3.0).status == jc.Status.stationary
    sol = scalar([-1, 0], [1, 0], 1.0)
    assert sol.status == jc.Status.unbounded and sol.x[0] == 1


@slow
def test_a_tiny_or_flat_objective_is_not_solved():
    problem = jc.NonlinearProgram(lambda x, _: 1e-20 * jnp.exp(-x[0]))
    assert not jc.solve(problem, start=np.array([30.0]), max_steps=20).success


@slow
@pytest.mark.parametrize("number", [33, 106])
def test_hock_schittkowski(number):
    case = CASES[number]
    sol = jc.solve(case.program(), start=np.array(case.start, float))
    assert sol.success
    np.testing.assert_allclose(sol.value, case.value, rtol=1e-7)


def _distance(x, c):
    return jnp.sum((x - c) ** 2) / 2


@slow
def test_a_linear_image_as_the_cone(rng):
    """Of full and of deficient rank, against SciPy's nonnegative least squares."""

    def nearest(M, c):
        cone = jc.LinearImage(M, jc.Orthant(4))
        problem = jc.NonlinearProgram(
            lambda x, c: _distance(jnp.sinh(x), c), lambda x, _: jnp.sinh(x), cone, c
        )
        sol = jc.solve(problem, start=np.ones(3))
        return jnp.sinh(sol.x), sol.success

    @jax.jit
    def with_slope(M, c, h):
        return jax.jvp(lambda c: nearest(M, c), (c,), (h,), has_aux=True)

    def expected(c):
        return M @ scipy.optimize.nnls(M, c)[0]

    for rank in [3, 2] * 5:
        M = rng.normal(size=(3, rank)) @ rng.uniform(0.1, 1, size=(rank, 4))
        c, h = M @ rng.uniform(0, 1, 4) + rng.normal(size=3), rng.normal(size=3)
        point, slope, success = with_slope(M, c, h)
        assert success
        np.testing.assert_allclose(point, expected(c), atol=1e-6)
        np.testing.assert_allclose(slope, difference(expected, c, h, 1e-6), atol=1e-5)


@slow
def test_float32_and_a_warm_start_without_matrices(rng):
    blocks = [jc.Lorentz(3), jc.PSD(2), jc.Orthant(2)]
    c = rng.normal(size=8).astype(np.float32)
    problem = jc.NonlinearProgram(_distance, args=c, domain=jc.Product(*blocks))
    method = jc.AugmentedLagrangian(matrix_free=True)
    sol = jc.solve(problem, method)
    assert sol.success and sol.x.dtype == sol.value.dtype == np.float32
    np.testing.assert_allclose(sol.x, project(blocks, c), atol=1e-4)
    again = jc.solve(problem, method, start=sol)
    assert again.success and again.steps <= 1

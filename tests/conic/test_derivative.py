import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from tests.planted import plant, resolve
from tests.reference import difference, project_dual, svec

MIXED = [jc.Zero(1), jc.Orthant(3), jc.Lorentz(3), jc.PSD(3)]
WORKLOADS = {
    "qp100": (100, [jc.Zero(20), jc.Orthant(100)]),
    "sdp20": (20, [jc.PSD(8)]),
}


def along(rng, data, blocks, method=None):
    """The solution as a function of four steps, along random directions in P, q, A, b."""
    directions = [rng.normal(size=part.shape) / 10 for part in data[:4]]

    def moved(t):
        parts = [
            a + t[i] * d for i, (a, d) in enumerate(zip(data, directions, strict=False))
        ]
        return data._replace(
            P=(parts[0] + parts[0].T) / 2, q=parts[1], A=parts[2], b=parts[3]
        )

    def ours(t):
        solution = jc.solve(moved(t).program(blocks), method)
        return jnp.concatenate(
            [solution.x, solution.y, solution.s, solution.value[None]]
        )

    def reference(t):
        new = moved(t)
        x, z, _ = resolve(new, blocks)
        y = project_dual(blocks, z)
        return np.concatenate([x, y, y - z, [x @ (new.P @ x / 2 + new.q)]])

    return ours, reference


def jacobian_by_differences(function, size=4, step=1e-5):
    return np.stack(
        [difference(function, np.zeros(size), h, step) for h in np.eye(size)], -1
    )


@pytest.mark.slow
def test_reverse_mode_in_all_the_data(rng):
    ours, reference = along(rng, plant(rng, 9, MIXED), MIXED)
    expected = jacobian_by_differences(reference)
    np.testing.assert_allclose(
        jax.jit(jax.jacrev(ours))(np.zeros(4)), expected, atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("workload", WORKLOADS)
def test_both_modes_on_the_workloads(rng, workload):
    n, blocks = WORKLOADS[workload]
    data = plant(rng, n, blocks)
    ours, reference = along(rng, data, blocks)
    expected = jacobian_by_differences(reference)
    for mode in jax.jacfwd, jax.jacrev:
        found = mode(ours)(np.zeros(4))
        np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.slow
def test_second_derivatives_at_repeated_eigenvalues(rng):
    z = np.r_[rng.normal(size=4), 1.0, 0, 0, svec(np.diag([-2.0, -2, 1]))]
    ours, _ = along(rng, plant(rng, 9, MIXED, z=z), MIXED)
    gradient = jax.grad(lambda t: jnp.sum(jnp.sin(ours(t))))
    expected = jacobian_by_differences(gradient)
    for mode in jax.jacfwd, jax.jacrev:
        found = mode(gradient)(np.zeros(4))
        np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


def test_redundant_rows():
    A = np.array([[1.0, 1], [2, 2], [-1, 0], [0, -1]])
    cone = jc.Product(jc.Zero(2), jc.Orthant(2))

    def solve(q, b):
        solution = jc.solve(jc.ConicProgram(q, A, b, cone, np.eye(2)))
        return (solution.x, solution.y), solution.x

    jacobian = jax.jit(jax.jacrev(solve, (0, 1), has_aux=True))
    ((x_q, x_b), (y_q, y_b)), x = jacobian(np.zeros(2), np.array([1.0, 2, 0, 0]))
    np.testing.assert_allclose(x, [0.5, 0.5], atol=1e-12)
    np.testing.assert_allclose(x_q, [[-0.5, 0.5], [0.5, -0.5]], atol=1e-8)
    # Moving both copies of the row together keeps the program feasible.
    np.testing.assert_allclose(x_b @ np.array([1.0, 2, 0, 0]), [0.5, 0.5], atol=1e-7)
    # y is not unique, but A'y is; and the part that is not stays of the same size.
    np.testing.assert_allclose(A.T @ y_q, -np.full((2, 2), 0.5), atol=1e-7)
    assert max(np.abs(y_q).max(), np.abs(y_b).max()) < 1


def test_failed_lanes_touch_no_other():
    def loss(lower, uppers):
        def solve(upper):
            b = jnp.stack([-lower, upper])
            return jc.solve(
                jc.ConicProgram([0.0], [[-1.0], [1]], b, jc.Orthant(2), [[2.0]])
            )

        solutions = jax.vmap(solve)(uppers)
        return jnp.sum(solutions.value), solutions

    uppers = np.array([2, 0, 3, np.nan, np.inf])
    (shared, own), solutions = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(
        1.0, uppers
    )
    names = [status.name for status in solutions.status]
    assert names == ["solved", "infeasible", "solved", "nonfinite", "solved"]
    np.testing.assert_allclose(solutions.value[::2], 1)
    np.testing.assert_allclose(solutions.y[1], [1, 1])
    assert shared == pytest.approx(6)
    np.testing.assert_allclose(own, 0, atol=1e-9)


@pytest.mark.slow
def test_smoothing_gives_the_barrier_problems_derivative():
    def x(b, mu):
        problem = jc.ConicProgram([0.0], [[1e3]], 1e3 * b[None], jc.Orthant(1), [[1.0]])
        return jc.solve(problem, jc.PathFollowing(smoothing=mu)).x[0]

    # x^2 / 2 - mu log(b - x) is least at x = (b - sqrt(b^2 + 4 mu)) / 2.
    both = jax.jit(jax.value_and_grad(x))
    for b, mu in [(1.0, 0.75), (-2.0, 0.01), (0.0, 1e-6), (30.0, 1.0), (1.0, 0.0)]:
        value, slope = both(jnp.array(b), mu)
        assert value == pytest.approx(min(b, 0), abs=1e-9)
        assert slope == pytest.approx((1 - b / np.sqrt(b * b + 4 * mu)) / 2, abs=1e-8)
    with pytest.raises(ValueError, match="`smoothing`"):
        jc.PathFollowing(smoothing=-1)


@pytest.mark.slow
def test_gradient_through_a_scan_of_warm_starts(rng):
    blocks = [jc.Lorentz(3)]
    data = plant(rng, 3, blocks)

    def rollout(q):
        def step(start, _):
            problem = data._replace(q=q + start.x / 2).program(blocks)
            solution = jc.solve(problem, start=start)
            return jc.Start(solution.x, solution.y), solution.value

        return jax.lax.scan(step, jc.Start(data.x, data.y), length=3)[1].sum()

    both = jax.jit(jax.value_and_grad(rollout))
    expected = jacobian_by_differences(lambda h: both(data.q + h)[0], size=3)
    np.testing.assert_allclose(both(data.q)[1], expected, atol=1e-6)


def test_the_backward_pass_stores_nothing_per_step(rng):
    data = plant(rng, 9, MIXED)

    def stored(max_steps):
        def x(q):
            return jc.solve(data._replace(q=q).program(MIXED), max_steps=max_steps).x

        residuals = jax.eval_shape(lambda q: jax.vjp(x, q)[1], data.q)
        return sum(leaf.size for leaf in jax.tree.leaves(residuals))

    assert stored(10) == stored(10_000) > 0


@pytest.mark.slow
def test_the_value_has_a_subgradient_at_a_degenerate_vertex():
    # Three bounds meet at (1, 1). The multiplier of least norm has a negative entry.
    A, q = np.array([[1.0, 0], [0, 1], [1, 1]]), np.array([-1.0, -0.1])

    def value(b):
        return jc.solve(jc.ConicProgram(q, A, b, jc.Orthant(3))).value

    y = -jax.grad(value)(np.array([1.0, 1, 2]))
    assert np.all(y >= -1e-9)
    np.testing.assert_allclose(y @ A, -q, atol=1e-9)

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from jaxcone._backend.lanes import when_lane
from jaxcone._linalg.dense import LU, PseudoInverse, damped_least_squares
from jaxcone._newton.driver import AbstractStrategy, Limits, State, iterate
from jaxcone._newton.line_search import backtrack


class Scripted(AbstractStrategy):
    """Reports the given residuals in turn; the point is the index."""

    residuals: jax.Array

    def init(self, start):
        return State(jnp.array(0), self.residuals[0])

    def step(self, state):
        index = state.point + 1
        return State(index, self.residuals[index], kind=jc.StepKind.newton)


@pytest.mark.parametrize(
    ("residuals", "status", "steps", "best"),
    [
        ([1, 0.1, 1e-7, 0], jc.Status.solved, 2, 2),
        ([1, 0.1, 5, 2], jc.Status.max_steps, 3, 1),
        ([1, 0.1, np.nan, 0], jc.Status.nonfinite, 2, 1),
        ([0, 1, 1, 1], jc.Status.solved, 0, 0),
    ],
)
def test_the_loop_stops_records_and_keeps_the_best_point(
    residuals, status, steps, best
):
    limits = Limits(tol=1e-6, max_steps=3, history=True)
    run = iterate(Scripted(jnp.array(residuals, float)), None, limits)
    assert (run.status(limits), run.steps, run.point) == (status, steps, best)
    np.testing.assert_array_equal(
        run.history.residual[: steps + 1], residuals[: steps + 1]
    )
    assert np.isnan(run.history.residual[steps + 1 :]).all()


def test_backtracking_shortens_a_step_that_leaves_the_domain():
    def evaluate(length):
        x = 5 - 20 * length
        return x - jnp.log(x), x

    trial = backtrack(evaluate, 5 - jnp.log(5.0), -16.0)
    assert trial.accepted and trial.length == 0.125 and trial.result == 2.5
    assert not backtrack(lambda t: (t, None), jnp.array(0.0), -1.0).accepted


def test_a_lane_branch_updates_exactly_the_lanes_in_need(rng):
    needed, own = rng.random(11) < 0.6, rng.normal(size=11)

    def lane(needed, own):
        return when_lane(
            needed, lambda d, v: d[0] * d[1] + v, (own, 3.0), jnp.ones(()), 4
        )

    np.testing.assert_allclose(
        jax.vmap(lane)(needed, own), np.where(needed, 3 * own + 1, 1)
    )


def test_linear_solves(rng):
    matrix, rhs = rng.normal(size=(5, 5)), rng.normal(size=5)
    for inverse in LU(jnp.array(matrix)), PseudoInverse(jnp.array(matrix)):
        np.testing.assert_allclose(matrix @ inverse.solve(jnp.array(rhs)), rhs)
        np.testing.assert_allclose(
            inverse.solve_transposed(jnp.array(rhs)) @ matrix, rhs
        )

    damped = np.linalg.solve(matrix.T @ matrix + 0.3 * np.eye(5), rhs @ matrix)
    np.testing.assert_allclose(
        damped_least_squares(jnp.array(matrix), rhs, 0.3), damped
    )

    matrix[4] = matrix[0] - matrix[1]
    found = PseudoInverse(jnp.array(matrix)).solve(matrix @ rhs)
    np.testing.assert_allclose(found, np.linalg.pinv(matrix) @ matrix @ rhs)

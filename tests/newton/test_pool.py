import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxcone import Status
from jaxcone._backend.platforms import Size
from jaxcone._newton.driver import Limits, iterate
from jaxcone._newton.pool import iterate_many
from jaxcone._newton.steps import FullSteps

ROOTS = FullSteps(lambda x: x * x - 4)
LIMITS = Limits(1e-12, 12)
# These end at once, on a singular Jacobian, on NaN, out of steps, and with a root.
STARTS = jnp.array([2, 0, np.nan, 1e9, 3, -1, 50])[:, None]


def report(run):
    return run.point[0], run.steps, run.status(LIMITS)


@pytest.fixture(scope="module")
def one_by_one():
    return jax.vmap(lambda start: report(iterate(ROOTS, start, LIMITS)))(STARTS)


def test_full_steps(one_by_one):
    points, steps, statuses = one_by_one
    names = ["solved", "linear_solve_failed", "nonfinite", "max_steps", *["solved"] * 3]
    assert [Status(int(code)).name for code in statuses] == names
    assert_allclose(points[4:], [2, -2, 2])
    assert_array_equal(steps[:4], [0, 1, 0, 12])


@pytest.mark.parametrize(("width", "count"), [(1, 7), (3, 5), (9, 7)])
def test_a_pool_matches_separate_runs(one_by_one, width, count):
    sizes = {"width": lambda _: Size(width, width), "count": count}
    results = iterate_many(ROOTS, STARTS, LIMITS, report, **sizes)
    for result, expected in zip(results, one_by_one, strict=True):
        assert_allclose(result[:count], expected[:count])
        assert not result[count:].any()


def test_a_batch_of_problems_shares_one_queue():
    def pool(square, count):
        strategy = FullSteps(jax.tree_util.Partial(lambda c, x: x * x - c, square))
        sizes = {"width": lambda _: Size(3, 3), "count": count}
        return iterate_many(strategy, STARTS[4:], LIMITS, report, **sizes)[0]

    squares, counts = np.array([4.0, 9, 16, 25]), np.array([3, 0, 1, 2])
    expected = [[2, -2, 2], [0, 0, 0], [4, 0, 0], [5, -5, 0]]
    assert_allclose(jax.vmap(pool)(squares, counts), expected)
    nested = jax.vmap(jax.vmap(pool))(squares.reshape(2, 2), counts.reshape(2, 2))
    assert_allclose(nested.reshape(4, 3), expected)

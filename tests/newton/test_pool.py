import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxcone import Status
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
    results = iterate_many(ROOTS, STARTS, LIMITS, report, width=width, count=count)
    for result, expected in zip(results, one_by_one, strict=True):
        assert_allclose(result[:count], expected[:count])
        assert not result[count:].any()

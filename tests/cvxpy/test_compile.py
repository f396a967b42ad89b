"""The layer's conic data against CVXPY's own. These fail if its internals change."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from cvxpy import settings

from jaxcone.cvxpy import CvxpyLayer, Solver
from jaxcone.cvxpy._compile import compile_problem

x, p, w = cp.Variable(3), cp.Parameter(3), cp.Parameter(3, nonneg=True)
X, Q = cp.Variable((2, 3)), cp.Parameter((3, 3), PSD=True)
COSTS = [
    p @ x + 2,
    cp.sum_squares(x),
    w[0] * (cp.sum_squares(x) + cp.norm1(x) + 3) - p @ x + p[1],
    w @ cp.square(x) + cp.sum(cp.square(x - p) + x),
    cp.quad_form(x, Q) / 2 + cp.sum(cp.huber(x - p)),
    cp.sum(cp.hstack([cp.sum_squares(X, axis=0), p @ x, cp.quad_over_lin(x, 4)])),
]


@pytest.mark.parametrize("cost", COSTS)
def test_the_tensors_are_those_of_cvxpy(cost):
    problem = cp.Problem(cp.Minimize(cost), [x >= p - w, X[0] == x])
    ours = compile_problem(problem, False, False, None)[0]
    theirs = problem.get_problem_data(Solver())[0][settings.PARAM_PROB]
    for name in ("q", "A") if theirs.P is None else ("P", "q", "A"):
        found, wanted = (
            scipy.sparse.coo_array(getattr(f, name)) for f in (ours, theirs)
        )
        np.testing.assert_allclose(found.toarray(), wanted.toarray(), err_msg=name)


def test_memory_does_not_grow_as_variables_times_parameters():
    n = 4000
    x, y, c = cp.Variable(n), cp.Parameter(n), cp.Parameter(n)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.square(x - y)) + c @ x))
    tracemalloc.start()
    try:
        CvxpyLayer(problem, [y, c], [x])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < n * n

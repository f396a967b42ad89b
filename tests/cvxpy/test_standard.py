"""CVXPY's own standard solver tests, as installed."""

import pytest
from cvxpy.tests import solver_test_helpers as standard

from jaxcone.cvxpy import Solver

SUITES = (
    standard.StandardTestLPs,
    standard.StandardTestQPs,
    standard.StandardTestSOCPs,
    standard.StandardTestSDPs,
    standard.StandardTestInfeasibleProblems,
)
# Integer variables, the missing cones, a test that imports the solver SDPA, and one that
# reads the data format of CVXPY's QP interface, whose problem is solved below.
FOREIGN = ("test_mi_", "exp", "power", "test_lp_7", "test_qp_bound_attr")
CASES = [
    pytest.param(getattr(suite, name), id=name)
    for suite in SUITES
    for name in vars(suite)
    if name.startswith("test_") and not any(word in name for word in FOREIGN)
]


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_standard_case(case):
    case(Solver())


@pytest.mark.slow
def test_standard_qp_with_bounds():
    case = standard.qp_bound_attr()
    case.solve(Solver())
    case.verify_objective(places=4)
    case.verify_primal_values(places=4)

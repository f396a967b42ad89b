"""CVXPY's own standard solver tests, as installed."""

import pytest
from cvxpy.tests import solver_test_helpers as standard

from jaxcone.cvxpy import Solver

SUITES = (
    standard.StandardTestLPs,
    standard.StandardTestQPs,
    standard.StandardTestSOCPs,
    standard.StandardTestSDPs,
    standard.StandardTestECPs,
    standard.StandardTestPCPs,
    standard.StandardTestMixedCPs,
    standard.StandardTestInfeasibleProblems,
)
# Integer variables, a test that imports the solver SDPA, and two that
# ask for bounds apart from the constraints, whose problems are solved below.
FOREIGN = ("test_mi_", "test_lp_7", "_bound_attr")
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
@pytest.mark.parametrize("build", [standard.lp_bound_attr, standard.qp_bound_attr])
def test_standard_problem_with_bounds(build):
    case = build()
    case.solve(Solver())
    case.verify_objective(places=4)
    case.verify_primal_values(places=4)

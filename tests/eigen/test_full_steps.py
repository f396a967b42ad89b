import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcone as jc

from .truth import PARETO, lorentz_values

PROBLEM = jc.Eigenproblem(np.diag([5.0, 1, 3]), jc.Lorentz(3))


@pytest.mark.slow
def test_the_printed_normalisation_excludes_an_eigenpair():
    # At the eigenvalue 3, y = 2 (1, -1, 0) for x = (1, 1, 0), so tr(z) < 0.
    start = jc.Start(np.array([0.5, 0.5, 0.01]), np.array([1.0, -1, 0]), 3.01)
    corrected = jc.solve(PROBLEM, jc.NormalEquation(), start=start)
    printed = jc.solve(PROBLEM, jc.NormalEquation(as_printed=True), start=start)
    assert (
        corrected.success and abs(corrected.value - 3) < 1e-9 and corrected.steps <= 4
    )
    assert not printed.success or abs(printed.value - 3) > 0.5


def test_the_natural_equation_starts_from_the_rayleigh_quotient():
    x = np.array([1, 0.9, 0.1])
    sol = jc.solve(PROBLEM, jc.NaturalEquation(), start=x, history=True)
    y = (np.array([5, 1, 3]) - x @ PROBLEM.A @ x / (x @ x)) * x
    first = np.append(x - PROBLEM.cone.project(x - y), 2 * x[0] - 1)
    assert_allclose(sol.history.residual[0], np.linalg.norm(first))
    assert sol.success and abs(sol.value - 3) < 1e-9


@pytest.mark.slow
def test_a_search_with_full_steps():
    problem = jc.Eigenproblem(PARETO, jc.Lorentz(3))
    found = jc.search(problem, jc.NaturalEquation(), key=jax.random.key(0), starts=100)
    assert_allclose(found.values, lorentz_values(PARETO))


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="`spread`"):
        jc.NaturalEquation(spread=0)
    with pytest.raises(ValueError, match="`quotient`"):
        jc.NormalEquation(quotient="z")
    with pytest.raises(TypeError, match="`matrix_free`"):
        jc.PseudoTransient(matrix_free="yes")
    with pytest.raises(ValueError, match="trace"):
        jc.solve(jc.Eigenproblem(np.eye(2), jc.Free(2)), jc.NormalEquation())

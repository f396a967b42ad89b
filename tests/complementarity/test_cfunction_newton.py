"""C-functions drive `solve` and `search`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from jaxcone import cfunctions as cf
from jaxcone.cfunctions import ncp, theta
from tests.complementarity.test_solve import lcp, planted

FB = ncp.FischerBurmeister()
MIXED = jc.Product(jc.Free(1), jc.Orthant(1), jc.Lorentz(3))


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("phi", "cone", "tol"),
    [
        (cf.FischerBurmeister(), jc.Lorentz(3), 1e-9),
        slow(lambda a, b: jnp.minimum(a, 2 * b), jc.Orthant(3), 1e-9),
        slow(
            lambda cone, x, y: y - cone.dual.project(y - x), jc.Circular(3, 0.4), 1e-9
        ),
        slow(cf.LorentzForm(FB, crossed=True), MIXED, 1e-9),
        slow(cf.FramePairs(FB), jc.Lorentz(3), 1e-5),
        slow(cf.MatrixForm(FB, filled=True), jc.PSD(2), 1e-5),
    ],
)
def test_planted_problems(phi, cone, tol, rng):
    solved = 0
    for _ in range(10):
        M, q, x = planted(cone, rng)
        sol = lcp(M, q, cone, method=jc.CFunctionNewton(phi), tol=tol)
        solved += bool(sol.success)
        assert not sol.success or np.abs(sol.x - x).max() < 100 * tol
    assert solved >= 8


def test_an_unsolvable_problem_is_not_solved():
    method = jc.CFunctionNewton(cf.FischerBurmeister())
    sol = lcp(-np.eye(3), -np.eye(3)[0], jc.Lorentz(3), method=method, tol=1e-9)
    assert sol.status == jc.Status.stationary


@pytest.mark.slow
def test_a_false_function_cannot_fake_success():
    method = jc.CFunctionNewton(lambda a, b: a * b)
    # It vanishes at x = 0, but the solution is (0, 3).
    M, q = np.array([[2.0, 1], [0, 1]]), np.array([-1.0, -3])
    assert not lcp(M, q, jc.Orthant(2), method=method, start=np.zeros(2)).success


@pytest.mark.slow
def test_an_eigenvalue_and_its_gradient():
    def value(diagonal):
        problem = jc.Eigenproblem(jnp.diag(diagonal), jc.Lorentz(3))
        method = jc.CFunctionNewton(cf.FischerBurmeister())
        return jc.solve(problem, method, start=np.array([1, 0.9, 0.1])).value

    found, gradient = jax.jit(jax.value_and_grad(value))(np.array([5.0, 1, 3]))
    np.testing.assert_allclose(found, 3)
    np.testing.assert_allclose(gradient, [0.5, 0.5, 0], atol=1e-8)


@pytest.mark.slow
def test_search_finds_the_spectrum():
    problem = jc.Eigenproblem(np.diag([5.0, 1, 3]), jc.Lorentz(3))
    method = jc.CFunctionNewton(cf.NaturalResidual())
    found = jc.search(problem, method, key=jax.random.key(0), starts=200)
    np.testing.assert_allclose(found.values, [3, 4, 5])


@pytest.mark.parametrize(
    ("phi", "reason"),
    [
        (cf.Commuting(FB), "share a Jordan frame"),
        (cf.Eigenwise(FB), "function of the eigenvalues"),
        (cf.Mangasarian(theta.SquareRoot()), "square root"),
        (
            cf.Composed(cf.FischerBurmeister(), (None, theta.SquareRoot())),
            "square root",
        ),
        (cf.Composed(cf.Commuting(FB), outer=theta.Absolute()), "share a Jordan frame"),
    ],
)
def test_partial_functions_are_refused_with_the_reason(phi, reason):
    with pytest.raises(ValueError, match=reason):
        jc.CFunctionNewton(phi)

"""The gallery's programs."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from bench import completion

from ..reference import difference, smat


@pytest.mark.slow
def test_circular_program():
    angle = 5 * np.pi / 12
    problem = jc.gallery.circular_program(20, angle, key=jax.random.key(0))
    sol = jc.solve(problem)
    assert sol.success
    A, b, x, y = (np.asarray(v) for v in (problem.A, problem.b, sol.x, sol.y))
    slack = problem.q + A[:10].T @ y[:10]
    np.testing.assert_allclose(A[:10] @ x, b[:10], rtol=1e-8)
    assert np.linalg.norm(x[1:]) == pytest.approx(x[0] * np.tan(angle))
    assert np.linalg.norm(slack[1:]) == pytest.approx(slack[0] / np.tan(angle))
    assert abs(x @ slack) < 1e-7


@pytest.mark.slow
def test_nearest_correlation_has_highams_answer():
    matrix = np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]])
    sol = jc.solve(jc.gallery.nearest_correlation(matrix))
    assert sol.success
    expected = [[1, 0.7607, 0.1573], [0.7607, 1, 0.7607], [0.1573, 0.7607, 1]]
    np.testing.assert_allclose(smat(sol.x), expected, atol=5e-5)


@pytest.mark.slow
def test_nearest_correlation_at_any_scale_and_its_gradient(rng):
    matrix, direction, weights = rng.normal(size=(3, 6, 6))

    @jax.jit
    def loss(matrix):
        def inner(matrix):
            sol = jc.solve(jc.gallery.nearest_correlation(matrix), tol=1e-10)
            return jnp.sum(weights * jc.smat(sol.x)), sol.success

        return jax.value_and_grad(inner, has_aux=True)(matrix)

    assert all(loss(size * matrix)[0][1] for size in (0, 1e-6, 1, 1e3))
    expected = difference(lambda matrix: loss(matrix)[0][0], matrix, direction, 1e-4)
    assert np.sum(loss(matrix)[1] * direction) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_matrix_completion():
    """It is not convex, so a few runs may fail. Those that succeed fit the entries."""
    solved = 0
    for rank, seed, unit in itertools.product((1, 2, 3), range(3), (1e-3, 1, 1e3)):
        known, mask = completion.instance(rank, 0.3, seed)
        given = np.where(mask, unit * known, np.nan)
        sol = jc.solve(jc.gallery.matrix_completion(given, mask, rank), tol=1e-11)
        if sol.success:
            X, solved = np.reshape(sol.x[:100], (10, 10)) / unit, solved + 1
            assert completion.misfit(known, mask, X) < 1e-6
            assert np.linalg.matrix_rank(X, tol=1e-6) <= rank
    assert solved >= 18


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"shape \(n, n\)"):
        jc.gallery.nearest_correlation(np.ones((2, 3)))
    with pytest.raises(ValueError, match="`mask` must have shape"):
        jc.gallery.matrix_completion(np.ones((2, 3)), np.ones((3, 2)), 1)
    with pytest.raises(ValueError, match="`rank` must be at least 1"):
        jc.gallery.matrix_completion(np.ones((2, 3)), np.ones((2, 3)), 0)

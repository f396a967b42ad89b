"""A cone of the user's own, given only by its projection and its dual."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from tests.eigen.truth import pareto_pairs

pytestmark = pytest.mark.slow


class Turned(jc.AbstractCone):
    """The x with `Q'x >= 0`, for an orthogonal Q."""

    Q: jax.Array
    dim: int = eqx.field(static=True, default=3)

    @property
    def dual(self):
        return self

    def _project(self, x, smoothing=None):
        return self.Q @ jnp.maximum(x @ self.Q, 0)


@pytest.fixture
def cone(rng):
    return Turned(jnp.asarray(np.linalg.qr(rng.normal(size=(3, 3)))[0]))


def test_each_kind_of_problem_projects_and_differentiates(cone):
    def nearest(t):
        both = jc.Product(cone, jc.Orthant(1))
        A, b = np.r_[-np.eye(3), np.ones((1, 3))], np.r_[0, 0, 0, 9.0]
        problems = (
            jc.ConicProgram(-t, A, b, both, np.eye(3)),
            jc.Complementarity(lambda x, t: x - t, cone, t),
            jc.NonlinearProgram(
                lambda x, t: jnp.sum((x - t) ** 2), args=t, domain=cone
            ),
        )
        return (jnp.stack([jc.solve(problem).x for problem in problems]),) * 2

    t = cone.Q @ np.array([1.0, -2, 3])
    jacobians, found = jax.jacrev(nearest, has_aux=True)(t)
    V = cone.Q @ np.diag([1, 0, 1]) @ cone.Q.T
    np.testing.assert_allclose(found, [V @ t] * 3, atol=1e-8)
    np.testing.assert_allclose(jacobians, [V] * 3, atol=1e-7)


def test_search(cone, rng):
    A = rng.normal(size=(3, 3))
    found = jc.search(
        jc.Eigenproblem(cone.Q @ A @ cone.Q.T, cone), key=jax.random.key(0)
    )
    expected = [value for value, _ in pareto_pairs(A, np.eye(3))]
    np.testing.assert_allclose(found.values, expected, atol=1e-8)


def test_a_method_that_needs_a_barrier_says_so(cone):
    problem = jc.ConicProgram(np.ones(3), -np.eye(3), np.zeros(3), cone)
    with pytest.raises(TypeError, match="needs a barrier"):
        jc.solve(problem, jc.PathFollowing())

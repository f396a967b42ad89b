"""The cones at work in the solvers. Compiling dominates, so all are slow."""

import jax
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import jaxcone as jc
from tests import reference
from tests.cones.table import CONES
from tests.planted import plant

pytestmark = pytest.mark.slow
NEW = ["rotated", "hermitian", "quaternion", "albert", "circular", "image"]


@pytest.mark.parametrize("name", NEW)
def test_a_planted_program(name, rng):
    blocks = [CONES[name]]
    for _ in range(3):
        data = plant(rng, blocks[0].dim, blocks)
        solution = jc.solve(data.program(blocks))
        assert solution.success
        assert_allclose(solution.x, data.x, atol=1e-6)


@pytest.mark.parametrize("name", [*NEW, "power"])
def test_an_eigenproblem(name, rng):
    cone = CONES[name]
    for A in rng.normal(size=(3, cone.dim, cone.dim)):
        solution = jc.solve(jc.Eigenproblem(A, cone))
        x, value = np.asarray(solution.x), float(solution.value)
        assert solution.success and np.isclose(x @ x, 1)
        assert_allclose(reference.project(cone, x - (A @ x - value * x)), x, atol=1e-7)


def test_a_complex_program_agrees_with_its_real_embedding(rng):
    # max t with C - t I - u D positive semidefinite, for a trace-free D.
    C, D = rng.normal(size=(2, 3, 3)) + 1j * rng.normal(size=(2, 3, 3))
    C, D = C + C.conj().T, D + D.conj().T - 2 * np.trace(D).real / 3 * np.eye(3)

    def solve(cone, vector):
        A = np.column_stack([vector(np.eye(3)), vector(D)])
        solution = jc.solve(jc.ConicProgram(np.array([-1.0, 0]), A, vector(C), cone))
        assert solution.success
        return solution.x

    def embed(M):
        return reference.svec(np.block([[M.real, -M.imag], [M.imag, M.real]]))

    cone = jc.HermitianPSD(3)
    x = solve(cone, lambda M: jc.jordan.from_matrix(cone, M))
    assert_allclose(x, solve(jc.PSD(6), embed), atol=1e-5)
    assert_allclose(x[0], np.linalg.eigvalsh(C - float(x[1]) * D)[0], atol=1e-8)


def test_a_solver_differentiates_by_the_attached_selection():
    def nearest(point, share):
        extremes = [jc.clarke.Inside(tol=1e-6), jc.clarke.Outside(tol=1e-6)]
        mixture = jc.clarke.Mixture(extremes, [share, 1 - share])
        cone = jc.clarke.attach(jc.Orthant(2), mixture)
        problem = jc.ConicProgram(-point, -np.eye(2), np.zeros(2), cone, np.eye(2))
        return jc.solve(problem).x.sum()

    gradient = jax.jit(jax.grad(nearest))
    for share in 0.0, 1.0:
        assert_allclose(gradient(np.array([0.0, 1.0]), share), [share, 1], atol=1e-6)


def test_a_sparse_program_with_lorentz_blocks_of_several_sizes(rng):
    blocks = [jc.Lorentz(2), jc.Orthant(2), jc.Lorentz(9), jc.Lorentz(4)]
    for _ in range(3):
        data = plant(rng, 17, blocks)
        problem = data.program(blocks)
        A = BCOO.fromdense(problem.A)
        problem = jc.ConicProgram(problem.q, A, problem.b, problem.cone, problem.P)
        solution = jc.solve(problem, jc.PathFollowing(sparse=True))
        assert solution.success
        assert_allclose(solution.x, data.x, atol=1e-6)


@pytest.mark.parametrize("kind", ["complementarity", "nonlinear"])
def test_other_kinds_of_problem_find_a_nonsymmetric_projection(kind, rng):
    cone = CONES["exponential" if kind == "complementarity" else "power"]
    for v in rng.normal(size=(5, cone.dim)):
        if kind == "complementarity":
            problem = jc.Complementarity(lambda x, v: x - v, cone, v)
        else:
            distance, same = lambda x, v: ((x - v) ** 2).sum(), lambda x, v: x
            problem = jc.NonlinearProgram(distance, same, cone, v)
        solution = jc.solve(problem, start=np.zeros(cone.dim))
        assert solution.success
        assert_allclose(solution.x, reference.project(cone, v), atol=1e-7)
    assert jc.diagnose(problem, solution).differentiable

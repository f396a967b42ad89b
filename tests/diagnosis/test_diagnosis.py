import jax
import numpy as np
import pytest

import jaxcone as jc
from jaxcone._newton.status import StatusArray
from tests import reference
from tests.planted import plant

slow = pytest.mark.slow


def exact(x, y, s, value=0.0):
    """A known solution, without the cost of compiling a solver."""
    arrays = (jax.numpy.asarray(v, float) for v in (x, y, s, value))
    return jc.Solution(*arrays, StatusArray(np.int32(0)), np.int32(0), 0.0, None)


def diagnose_planted(data, blocks):
    return jc.diagnose(data.program(blocks), exact(data.x, data.y, data.s))


def dimensions(report):
    return report.alpha, report.beta, report.gamma, report.kinks


BLOCKS = [jc.Orthant(2), jc.PSD(3)]


def psd_program(rng, orthant, values, n=7, **options):
    turn = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    z = np.append(orthant, reference.svec(turn * values @ turn.T))
    return plant(rng, n, BLOCKS, z=-z, **options)


@pytest.mark.parametrize(
    ("orthant", "values", "expected"),
    [
        ([1, -1], [2, 1, -1], (4, 2, 2, 0)),
        ([1, 0], [2, 1, -1], (4, 3, 1, 1)),
        ([1, 1], [2, 0, -1], (4, 2, 2, 1)),
        ([-1, 1], [2, 0, 0], (4, 3, 1, 3)),
    ],
)
@pytest.mark.slow
def test_subspaces_of_a_planted_program(orthant, values, expected, rng):
    data = psd_program(rng, orthant, values)
    rows = np.append([1e6, 1e-5], np.full(6, 1e3))
    rescaled = data._replace(
        P=1e-7 * data.P,
        q=1e-7 * data.q,
        A=rows[:, None] * data.A,
        b=rows * data.b,
        s=rows * data.s,
        y=1e-7 * data.y / rows,
    )
    for report in diagnose_planted(data, BLOCKS), diagnose_planted(rescaled, BLOCKS):
        assert dimensions(report) == expected
        assert report.nonsingular and all(report.conditions.values())
        assert report.differentiable == (expected[-1] == 0)
        assert report.message in repr(report)


def test_dependent_rows_leave_the_multiplier_undetermined(rng):
    A = rng.normal(size=(8, 7))
    A[1] = 2 * A[0]
    report = diagnose_planted(psd_program(rng, [-1, -1], [2, 1, -1], A=A), BLOCKS)
    assert report.conditions["second_order"] and not report.conditions["nondegenerate"]
    assert report.condition > 1e12 and not report.differentiable
    assert "dependent" in report.message


@pytest.mark.parametrize(("orthant", "unique"), [([-1, -1], True), ([1, 1], False)])
def test_the_curvature_of_the_cone_can_stand_in_for_the_hessian(orthant, unique, rng):
    data = psd_program(rng, orthant, [2, -2, -1], quadratic=False)
    report = diagnose_planted(data, BLOCKS)
    assert not report.conditions["definite_hessian"]
    assert report.conditions["second_order"] == report.differentiable == unique


def test_the_solution_of_another_problem_is_not_trusted(rng):
    data = psd_program(rng, [1, -1], [2, 1, -1])
    report = diagnose_planted(data._replace(q=data.q + 1), BLOCKS)
    assert not report.solved and not report.differentiable


@slow
@pytest.mark.parametrize(
    "cone", [jc.Circular(3, 0.3), jc.LinearImage(np.eye(3), jc.Circular(3, 0.3))]
)
def test_kinks_of_cones_without_an_algebra(cone, rng):
    edge = np.array([np.cos(0.3), np.sin(0.3), 0])
    expected = [(1, 1, 1, 0), (2, 1, 0, 1), (0, 3, 0, 3), (3, 0, 0, 0)]
    for z, answer in zip([[0, 1, 0], edge, 0 * edge, [1, 0, 0]], expected, strict=True):
        data = plant(rng, 3, [cone], z=-np.array(z, float))
        assert dimensions(diagnose_planted(data, [cone])) == answer


@slow
def test_a_nonlinear_program_with_a_domain():
    def report(centre, x):
        problem = jc.NonlinearProgram(
            lambda x, c: ((x - c) ** 2).sum(),
            args=np.array(centre),
            domain=jc.Lorentz(3),
        )
        return jc.diagnose(problem, exact(x, [], []))

    assert report([0.0, 3, 4], [2.5, 1.5, 2]).differentiable
    kink = report([5.0, 3, 4], [5, 3, 4])
    assert kink.solved and kink.nonsingular and dimensions(kink) == (2, 1, 0, 1)


@slow
@pytest.mark.parametrize(("sign", "unique"), [(1, True), (-1, False)])
def test_a_complementarity_problem_at_a_kink(sign, unique):
    M, q = np.diag([1.0, sign]), np.array([-1.0, 0])
    problem = jc.Complementarity(lambda x, a: a[0] @ x + a[1], jc.Orthant(2), (M, q))
    report = jc.diagnose(problem, exact([1, 0], [0, 0], [1, 0]))
    assert report.solved and report.kinks == 1 and report.nonsingular == unique


@slow
def test_bounds_of_every_kind_in_mixed_units():
    lower, upper = [0, -np.inf, 2, -1e20, 0], [1, np.inf, 2, 1e20, 1e9]

    def report(target):
        problem = jc.MixedComplementarity(lambda x, t: x - t, lower, upper, target)
        x = np.clip(target, lower, upper)
        return jc.diagnose(problem, exact(x, x - target, x))

    smooth = report(np.array([3, 1e-9, 2, -1, 1e8]))
    assert smooth.differentiable and dimensions(smooth) == (3, 0, 2, 0)
    kink = report(np.array([1, 1e-9, 5, -1, 1e9]))
    assert kink.solved and kink.nonsingular and dimensions(kink) == (2, 2, 1, 2)


def eigenpair(diagonal):
    """The boundary eigenpair of a diagonal matrix in the plane of the first two axes."""
    A, x = np.diag(np.array(diagonal, float)), np.array([1, 1, 0]) / np.sqrt(2)
    value = x @ A @ x
    return A, exact(x, A @ x - value * x, x, value)


@pytest.mark.parametrize(
    ("diagonal", "isolated", "definite"),
    [([5, 1, 3], True, True), ([5, 3, 1], True, False), ([5, 1, 1], False, False)],
)
def test_eigenpairs(diagonal, isolated, definite):
    A, solution = eigenpair(diagonal)
    report = jc.diagnose(jc.Eigenproblem(A, jc.Lorentz(3)), solution)
    assert dimensions(report) == (1, 1, 1, 0)
    assert report.differentiable == isolated
    assert report.conditions == {"regular_block": True, "definite_complement": definite}


def test_the_conditions_of_chen_and_pan_cannot_hold_as_printed():
    A, solution = eigenpair([5, 1, 3])
    x, y, B = solution.x, solution.y, A - solution.value * np.eye(3)
    V = jc.Lorentz(3).jacobian(x - y).as_matrix()
    assert np.allclose(V @ x, x) and np.isclose(x @ B @ x, 0)
    assert np.allclose((np.eye(3) - V + B @ V) @ (x - y), 0)


def test_bad_input_is_named():
    A, solution = eigenpair([5, 1, 3])
    problem = jc.Eigenproblem(A, jc.Lorentz(3))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(jc.diagnose)(problem, solution)
    with pytest.raises(ValueError, match="batch"):
        jc.diagnose(problem, jax.tree.map(lambda a: np.stack([a, a]), solution))
    with pytest.raises(ValueError, match=r"`solution\.x`"):
        jc.diagnose(jc.Eigenproblem(np.eye(2), jc.Lorentz(2)), solution)
    with pytest.raises(TypeError, match="`solution`"):
        jc.diagnose(problem, solution.x)

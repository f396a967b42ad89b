"""The layer against closed forms, and against CVXPY with Clarabel."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxcone as jc
from jaxcone.cvxpy import CvxpyLayer, Solver

# CVXPY warns when it densifies sparse leaves, and when it changes back end.
pytestmark = [
    pytest.mark.filterwarnings("ignore::Warning:cvxpy"),
    pytest.mark.filterwarnings("ignore:.*(sparse CVXPY|SCIPY backend)"),
]


def reference(problem, parameters, values, variables):
    for parameter, value in zip(parameters, values, strict=True):
        parameter.value = value
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    found = (variable.value for variable in variables)
    return [v.toarray() if scipy.sparse.issparse(v) else v for v in found]


def assert_matches(problem, parameters, values, variables, atol=2e-5):
    layer = CvxpyLayer(problem, parameters, variables)
    found, solution = layer.solve(*values)
    wanted = reference(problem, parameters, values, variables)
    assert solution.success
    assert solution.value == pytest.approx(problem.value, abs=1e-6)
    for variable, ours, theirs in zip(variables, found, wanted, strict=True):
        assert ours.shape == variable.shape
        np.testing.assert_allclose(ours, theirs, atol=atol, err_msg=variable.name())
    return layer


@pytest.fixture(scope="module")
def clip():
    """max 1 - w |x|^2 / 2 + p'x with 0 <= x <= u, so x = clip(p / w, 0, u)."""
    x = cp.Variable(2, nonneg=True, name="x")
    p, u = cp.Parameter(2, name="p"), cp.Parameter(name="u")
    w = cp.Parameter(nonneg=True, name="w")
    cap = x <= u
    problem = cp.Problem(cp.Maximize(1 - w * cp.sum_squares(x) / 2 + p @ x), [cap])
    return CvxpyLayer(problem, [p, u, w], [x, cap.dual_variables[0]])


P = np.array([3.0, 1.0])


def test_values_duals_and_objective(clip):
    (x, price), solution = clip.solve(P, 1.0, 2.0)
    np.testing.assert_allclose(x, [1, 0.5], atol=1e-9)
    np.testing.assert_allclose(price, [1, 0], atol=1e-9)
    assert solution.value == pytest.approx(3.25)


def test_an_infeasible_lane_changes_no_other(clip):
    def loss(p, u):
        (x, _), solution = clip.solve(p, u, 2.0)
        return jnp.sum(x), solution.status

    gradient = jax.jit(jax.grad(loss, (0, 1), has_aux=True))
    (dp, du), status = gradient(P, np.array([1.0, -1.0, 2.0]))
    assert [s.name for s in status] == ["solved", "infeasible", "solved"]
    np.testing.assert_allclose(dp, [0.5, 1], atol=1e-8)
    np.testing.assert_allclose(du, [1, 0, 0], atol=1e-8)


def test_a_failure_warns_where_the_status_is_not_returned(clip):
    with pytest.warns(RuntimeWarning, match="1 of 1 .* infeasible"):
        clip(P, -1.0, 2.0)
    assert clip.solve(P, np.inf, 0.0)[1].status == jc.Status.unbounded


def test_a_broken_sign_is_refused_by_name(clip):
    with pytest.raises(ValueError, match=r"for w .* `nonneg`"):
        clip(P, 1.0, -2.0)


@pytest.mark.slow
def test_a_broken_sign_under_jit_gives_nan_and_no_gradient():
    # With w < 0 the conic form is still solvable, but it is another problem.
    x, w = cp.Variable(), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.square(cp.abs(x) + w) - 4 * x))
    layer = CvxpyLayer(problem, [w], [x])

    def run(w):
        (x,), solution = layer.solve(w)
        return x, (x, solution.success)

    slope, (x, success) = jax.jit(jax.vmap(jax.grad(run, has_aux=True)))(
        jnp.array([0.5, -0.5])
    )
    np.testing.assert_allclose(x, [1.5, np.nan], atol=1e-8)
    np.testing.assert_allclose(slope, [-1, 0], atol=1e-8)
    assert success.tolist() == [True, False]


@pytest.mark.slow
def test_batch_axes_broadcast_and_warm_starts_follow_them(clip, rng):
    p, u = rng.normal(size=(3, 1, 2)), rng.uniform(0.1, 1, size=4)
    (x, _), cold = clip.solve(p, u, 2)
    np.testing.assert_allclose(x, np.clip(p / 2, 0, u[:, None]), atol=1e-9)
    assert np.all(x >= 0)
    _, warm = clip.solve(p, u, 2, start=cold)
    assert np.all(warm.success) and np.all(warm.steps <= 1)


@pytest.mark.slow
def test_second_derivative_through_a_scan(clip):
    def twice(w):
        def step(p, _):
            return clip(p, 9.0, w)[0], None

        return jax.lax.scan(step, jnp.asarray(P), length=2)[0][0]  # 3 / w^2

    assert jax.jit(jax.hessian(twice))(2.0) == pytest.approx(18 / 2**4)


def test_float32_stays_float32_and_needs_no_callback(clip):
    traced = jax.jit(lambda p: clip(p, 1.0, 2)).trace(P.astype(np.float32))
    assert [out.dtype for out in traced.out_info] == [np.float32] * 2
    assert "callback" not in traced.lower(lowering_platforms=("tpu",)).as_text()
    assert not jax.tree.leaves(clip)


@pytest.mark.slow
def test_attributes_of_parameters_and_variables(rng):
    pattern = ([2, 0, 1], [0, 1, 1])
    mask = np.zeros((3, 3))
    mask[pattern] = 1
    G = rng.normal(size=(3, 3))
    cases = [
        ({}, G),
        ({"symmetric": True}, G + G.T),
        ({"PSD": True}, G @ G.T),
        ({"NSD": True}, -G @ G.T),
        ({"diag": True}, np.diag(G[0])),
        ({"sparsity": pattern}, G * mask),
        ({"nonneg": True}, np.abs(G)),
        ({"nonpos": True}, -np.abs(G)),
        ({"bounds": [-0.3, 0.4]}, np.clip(G, -0.3, 0.4)),
    ]
    parameters = [cp.Parameter((3, 3), **attributes) for attributes, _ in cases]
    variables = [cp.Variable((3, 3), **attributes) for attributes, _ in cases]
    variables.append(cp.Variable((2, 3, 3), symmetric=True))
    cost = cp.sum_squares(variables[-1] - rng.normal(size=(2, 3, 3)))
    for X, parameter in zip(variables, parameters, strict=False):
        cost += cp.sum_squares(X - rng.normal(size=(3, 3)) @ parameter)
    values = [value for _, value in cases]
    assert_matches(cp.Problem(cp.Minimize(cost)), parameters, values, variables)


@pytest.mark.slow
def test_duals_of_every_kind_of_constraint(rng):
    X, S, t = cp.Variable((2, 3)), cp.Variable((3, 3), symmetric=True), cp.Variable(3)
    Y, Z = cp.Variable((3, 2)), cp.Variable((2, 3))
    C = cp.Parameter((2, 3))
    constraints = [
        S >> 0,
        cp.SOC(t, X, axis=0),
        Z <= C,
        cp.SOC(t, Y, axis=1),
        X[:, :2] + Y[:2] == 2 * C[:, 1:],
        cp.sum(t) <= 6,
    ]
    cost = sum(
        cp.sum_squares(V - 2 * rng.normal(size=V.shape)) for V in (X, S, t, Y, Z)
    )
    duals = [dual for c in constraints for dual in c.dual_variables]
    problem = cp.Problem(cp.Minimize(cost), constraints)
    assert_matches(problem, [C], [rng.normal(size=(2, 3))], [X, *duals], atol=2e-4)


@pytest.mark.slow
def test_complex_leaves(rng):
    X, H = cp.Variable((3, 3), hermitian=True), cp.Parameter((3, 3), hermitian=True)
    z, c = cp.Variable(2, complex=True), cp.Parameter(2, complex=True)
    W = cp.Parameter((2, 2), complex=True, symmetric=True)
    cone = X >> 0
    cost = cp.sum_squares(X - H) + cp.sum_squares(z - 2j * c - W[0])
    problem = cp.Problem(cp.Minimize(cost), [cone])
    G = rng.normal(size=(3, 3)) + 1j * rng.normal(size=(3, 3))
    layer = CvxpyLayer(problem, [H, c, W], [X, z, cone.dual_variables[0]])
    nearest, turned, dual = layer(G + G.conj().T, G[0, :2], G[:2, :2])
    values, vectors = np.linalg.eigh(G + G.conj().T)
    wanted = (vectors * np.maximum(values, 0)[None]) @ vectors.conj().T
    np.testing.assert_allclose(nearest, wanted, atol=1e-7)
    np.testing.assert_allclose(turned, 2j * G[0, :2] + (G + G.T)[0, :2] / 2, atol=1e-7)
    H.value, c.value, W.value = G + G.conj().T, G[0, :2], np.eye(2)
    problem.solve(solver=Solver())
    for found in dual, cone.dual_value:
        np.testing.assert_allclose(found, 2 * (wanted - H.value), atol=1e-7)


@pytest.mark.slow
def test_gradient_in_a_psd_parameter_is_the_symmetric_one(rng):
    x, Q, q = cp.Variable(3), cp.Parameter((3, 3), PSD=True, name="Q"), cp.Parameter(3)
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, Q) / 2 - q @ x))
    layer = CvxpyLayer(problem, [Q, q], [x])
    G, b = rng.normal(size=(3, 3)), rng.normal(size=3)
    M = G @ G.T + np.eye(3)
    dM, db = jax.grad(lambda M, b: layer(M, b)[0][0], (0, 1))(M, b)
    row, solved = np.linalg.inv(M)[0], np.linalg.solve(M, b)
    outer = np.outer(row, solved)
    np.testing.assert_allclose(db, row, atol=1e-8)
    np.testing.assert_allclose(dM, -(outer + outer.T) / 2, atol=1e-8)
    with pytest.raises(ValueError, match=r"for Q .* `PSD`"):
        layer(-M, b)


@pytest.mark.slow
def test_a_large_sparse_problem_with_parameters_in_its_bounds(rng):
    n = 50
    upper, d = cp.Parameter(n), cp.Parameter(n)
    x, z = cp.Variable(n, bounds=[-1, upper]), cp.Variable(n)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(d, z) - 1)), [z == x])
    layer = CvxpyLayer(problem, [upper, d], [x])
    u, scale = rng.uniform(0.5, 2, n), rng.uniform(0.5, 2, n)
    x, dx = jax.jvp(lambda d: layer(u, d)[0], (scale,), (np.ones(n),))
    np.testing.assert_allclose(x, np.minimum(u, 1 / scale), atol=1e-8)
    np.testing.assert_allclose(dx, np.where(u > 1 / scale, -(scale**-2), 0), atol=1e-7)


def test_bad_problems_are_refused():
    x, p = cp.Variable(2, name="x"), cp.Parameter(2, name="p")
    good = cp.Problem(cp.Minimize(cp.sum_squares(x - p)))
    whole = cp.Variable(2, integer=True)
    power = cp.PowCone3D(x[0], x[1], 1, cp.Parameter(name="a", value=0.5))
    for problem, parameters, variables, error, words in [
        (good, [], [x], ValueError, r"has \(p\), got \(\)"),
        (good, [p, p], [x], ValueError, "once"),
        (good, p, [x], TypeError, "`parameters` must be a list"),
        (good, [p], [cp.Variable(name="other")], ValueError, "holds other"),
        (cp.Problem(cp.Minimize(p[0] * p[1] * x[0])), [p], [x], ValueError, "DPP"),
        (cp.Problem(cp.Maximize(cp.norm(x - p))), [p], [x], cp.DCPError, "DCP"),
        (cp.Problem(cp.Minimize(x[0]), [power]), [], [x], ValueError, "exponent .* a"),
        (
            cp.Problem(cp.Minimize(p @ whole)),
            [p],
            [whole],
            cp.SolverError,
            "mixed-integer",
        ),
    ]:
        with pytest.raises(error, match=words):
            CvxpyLayer(problem, parameters, variables)


def test_what_cvxpy_would_compile_wrongly_is_refused():
    x, Q = cp.Variable(2), cp.Parameter((2, 2), PSD=True, value=np.eye(2))
    nested = cp.Problem(cp.Minimize(cp.maximum(cp.quad_form(x, Q), 1) + cp.sum(x)))
    with pytest.raises(ValueError, match="not inside another function"):
        CvxpyLayer(nested, [Q], [x])
    stack = cp.Parameter((2, 2, 2), symmetric=True, name="stack")
    with pytest.raises(ValueError, match=r"`symmetric` only .* stack"):
        CvxpyLayer(cp.Problem(cp.Minimize(x[0]), [x[0] >= stack]), [stack], [x])


def test_bad_calls_are_refused(clip):
    for values, error, words in [
        ((P, 1.0), TypeError, r"3 values, for \(p, u, w\), got 2"),
        ((np.ones(3), 1.0, 2.0), ValueError, r"for p must have shape \(2,\)"),
        ((np.ones((3, 2)), np.ones(4), 2.0), ValueError, r"\(3,\) for p, \(4,\) for u"),
        ((P, 1j, 2.0), TypeError, "`u` must be real"),
    ]:
        with pytest.raises(error, match=words):
            clip(*values)

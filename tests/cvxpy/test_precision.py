"""Layers in JAX's default float32, and what they return for a sample that fails."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import jaxcone as jc
from jaxcone.cvxpy import CvxpyLayer


@pytest.fixture
def x64_off():
    with jax.enable_x64(False):
        yield


def nearest_below(**options):
    """x = min(p, 1)."""
    x, p = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - p) / 2), [x <= 1])
    return CvxpyLayer(problem, [p], [x], **options)


def test_a_polynomial_fit_has_the_gradient_of_its_active_set(rng, x64_off):
    t = np.linspace(0, 1, 40)
    V, c, y = np.vander(t, 6), cp.Variable(6), cp.Parameter(40)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(V @ c - y)), [V @ c >= 0])
    layer = CvxpyLayer(problem, [y], [c])
    samples = np.sin(6 * rng.random((200, 1)) * t) + 0.03 * rng.normal(size=(200, 40))

    def first(y):
        (c,), solution = layer.solve(y)
        return jnp.sum(c[:, 0]), solution

    slopes, solution = jax.jit(jax.grad(first, has_aux=True))(samples.astype("f4"))
    assert solution.success.all() and slopes.dtype == np.float32
    # The fit is a projection onto a cone, whose polar part is a nonnegative least squares.
    Q, R = np.linalg.qr(V)
    for sample, slope in zip(samples.astype("f4"), slopes, strict=True):
        active = scipy.optimize.nnls(-Q.T, Q.T @ sample)[0] > 0
        free = scipy.linalg.null_space(Q[active]) if active.any() else np.eye(6)
        wanted = np.linalg.solve(R, free @ free.T @ Q.T)[0]
        np.testing.assert_allclose(slope, wanted, atol=1e-3 * abs(wanted).max() + 1e-6)


@pytest.mark.parametrize("weight", [0, pytest.param(0.1, marks=pytest.mark.slow)])
def test_transport_between_histograms_that_were_normalised_apart(rng, x64_off, weight):
    plan, a, b = cp.Variable((6, 6), nonneg=True), cp.Parameter(6), cp.Parameter(6)
    cost = cp.sum(cp.multiply(abs(np.arange(6) - np.arange(6)[:, None]), plan))
    cost += weight * cp.sum_squares(plan) if weight else 0
    rules = [cp.sum(plan, axis=1) == a, cp.sum(plan, axis=0) == b]
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cost), rules), [a, b], [plan])
    a, b = jax.nn.softmax(rng.normal(size=(2, 200, 6)))
    (plan,), solution = layer.solve(a, b)
    assert solution.success.all()
    np.testing.assert_allclose(plan.sum(axis=2), a, atol=1e-5)
    if not weight:
        distance = abs(np.cumsum(a - b, axis=1)).sum(axis=1)
        np.testing.assert_allclose(solution.value, distance, atol=1e-4)


def test_a_call_without_a_status_gives_nan_for_a_failed_sample(x64_off):
    x, u, low = cp.Variable(), cp.Parameter(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.square(x)), [low <= x, x <= u])
    layer = CvxpyLayer(problem, [low, u], [x])

    def loss(low, u):
        (x,) = layer(low, u)
        return jnp.sum(jnp.where(jnp.isnan(x), 0, x**2)), x

    slopes, x = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(1.0, jnp.array([2.0, 0]))
    np.testing.assert_allclose(x, [1, np.nan])
    np.testing.assert_allclose(jnp.append(*slopes), [2, 0, 0], atol=1e-6)


def test_one_layer_in_both_precisions():
    layer = nearest_below()
    for wide in False, True, False:
        with jax.enable_x64(wide):
            slope = jax.grad(lambda p: layer(p)[0].sum())(jnp.array([3.0, 0.5]))
            assert slope.dtype == (np.float64 if wide else np.float32)
            np.testing.assert_allclose(slope, [0, 1], atol=1e-6)


@pytest.mark.slow
def test_a_traced_smoothing_beside_a_fixed_one():
    def slope(mu, **options):
        options = options or {"method": jc.PathFollowing(smoothing=mu)}
        return jax.grad(lambda p: nearest_below(**options)(p)[0][0])(jnp.zeros(2))[0]

    # (x - p)^2 / 2 - mu log(1 - x) is least where dx / dp = (1 + 1 / sqrt(1 + 4 mu)) / 2.
    moreau = {"ipm_settings": {"diff_method": "smoothed", "diff_smoothing_mu": 0.75}}
    found = slope(0.75), jax.jit(slope)(2.0), slope(0.75), slope(0, solver_args=moreau)
    np.testing.assert_allclose(found, [3 / 4, 2 / 3, 3 / 4, 3 / 4], rtol=1e-6)


@pytest.mark.slow
def test_every_transformation_with_x64_off(x64_off):
    x, p = cp.Variable(2), cp.Parameter(2)
    ball = cp.Problem(cp.Minimize(cp.sum_squares(x - p)), [cp.norm(x) <= 1])
    layer, p = CvxpyLayer(ball, [p], [x]), jnp.array([[3.0, 4], [-2, 1]])

    def derivatives(project):
        def rollout(p):
            return jax.lax.scan(lambda p, _: (2 * project(p + 1), None), p, length=2)[
                0
            ][0]

        return jax.vmap(
            lambda p: (jax.jvp(rollout, (p,), (p,)), jax.hessian(rollout)(p))
        )

    exported = jax.export.export(jax.jit(derivatives(lambda p: layer(p)[0])))(p)
    wanted = derivatives(lambda p: p / jnp.linalg.norm(p))(p)
    for found, value in zip(
        *map(jax.tree.leaves, (exported.call(p), wanted)), strict=True
    ):
        assert found.dtype == np.float32
        np.testing.assert_allclose(found, value, atol=1e-5)


def test_the_program_for_a_tpu_holds_no_float64(x64_off):
    layer = nearest_below()
    traced = jax.jit(jax.grad(lambda p: layer(p)[0].sum())).trace(jnp.ones((3, 2)))
    tpu, cuda = (
        traced.lower(lowering_platforms=(n,)).as_text() for n in ("tpu", "cuda")
    )
    assert "f64" not in tpu and "f64" in cuda


CONSTRAINTS = {
    "none": lambda x, a: [],
    "equality": lambda x, a: [a @ x == 1],
    "all": lambda x, a: [a @ x == 0.1, x >= -0.3, cp.norm(x) <= 1],
    "semidefinite": lambda x, a: [cp.bmat([[1, x[0]], [x[0], 1 + a @ x]]) >> 0],
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.slow] * (n != "none")) for n in CONSTRAINTS],
)
def test_random_problems_at_any_batch_size(rng, name):
    x, p = cp.Variable(3), cp.Parameter(3)
    cost = cp.sum_squares(cp.multiply(rng.uniform(1, 2, 3), x) - p)
    problem = cp.Problem(cp.Minimize(cost), CONSTRAINTS[name](x, rng.normal(size=3)))
    layer = CvxpyLayer(problem, [p], [x])

    def reference(value):
        p.value = value
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
        return x.value

    @jax.jit
    def both_modes(p, h):
        (x,), (dx,) = jax.jvp(layer, (p,), (h,))
        return x, dx, jax.grad(lambda p: jnp.vdot(layer(p)[0], h))(p)

    for size, dtype in (0, "f8"), (1, "f8"), (5, "f4"):
        values, h = rng.normal(size=(2, size, 3)).astype(dtype).astype(float)
        found, dx, back = both_modes(values.astype(dtype), h.astype(dtype))
        assert found.shape == back.shape == (size, 3) and dx.dtype == dtype
        np.testing.assert_allclose(np.sum(dx * h, 1), np.sum(back * h, 1), atol=1e-5)
        for k in range(size):
            ahead, behind = (reference(values[k] + t * h[k]) for t in (3e-3, -3e-3))
            np.testing.assert_allclose(found[k], reference(values[k]), atol=1e-4)
            np.testing.assert_allclose(dx[k], (ahead - behind) / 6e-3, atol=1e-2)


def test_the_back_end_without_an_affine_map_is_refused():
    with pytest.raises(ValueError, match="DIFFENGINE"):
        nearest_below(canon_backend="DIFFENGINE")

"""The exponential and power cones: accuracy, derivatives, smoothing and barriers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcone as jc
from tests import reference

COUNT = 200
families = pytest.mark.parametrize("family", ["exponential", "power"])
both_sides = pytest.mark.parametrize(
    "dual", [False, pytest.param(True, marks=pytest.mark.slow)]
)


def build(family, alpha, dual=False):
    cone = jc.Power(alpha) if family == "power" else jc.Exponential()
    return cone.dual if dual else cone


def barrier(family, alpha, s):
    x, y, z = s
    if family == "exponential":
        return -jnp.log(y * jnp.log(z / y) - x) - jnp.log(y) - jnp.log(z)
    gap = x ** (2 * alpha) * y ** (2 - 2 * alpha) - z * z
    return -jnp.log(gap) - (1 - alpha) * jnp.log(x) - alpha * jnp.log(y)


def exponents(rng):
    return np.append(rng.uniform(0.02, 0.98, COUNT - 30), [1e-3, 0.5, 0.999] * 10)


def wide_points(rng):
    """Entries of either sign, with sizes from 1e-6 to 1e6."""
    return rng.choice([-1, 1], (COUNT, 3)) * 10 ** rng.uniform(-6, 6, (COUNT, 3))


def batched(function):
    compiled = jax.jit(jax.vmap(function))
    return lambda *arrays: jax.tree.map(np.asarray, compiled(*arrays))


@families
def test_projection_over_twelve_orders_of_magnitude(family, rng):
    alphas = exponents(rng).astype(np.float32)
    points = np.where(np.arange(COUNT)[:, None] % 4, wide_points(rng), 0)
    points[::4] = rng.normal(size=(COUNT // 4, 3)) * np.abs(points[1::4, :1])
    points = points.astype(np.float32)
    expected = np.array(
        [
            reference.project(build(family, a), x)
            for a, x in zip(alphas, points, strict=True)
        ]
    )
    project = batched(lambda alpha, x: build(family, alpha).project(x))
    sizes = np.abs(points).max(axis=1, keepdims=True)
    for dtype in np.float32, np.float64:
        found = project(alphas.astype(dtype), points.astype(dtype))
        assert np.abs((found - expected) / sizes).max() <= 16 * np.finfo(dtype).eps
    # Small entries have their own digits too: a tiny probability is not just zero.
    assert_allclose(found[:, 1:], expected[:, 1:], rtol=1e-9, atol=1e-25)


@families
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_points_within_rounding_of_a_kink(family, dtype, rng):
    """Moreau's parts of a point, scaled apart, are the parts of their difference."""
    count = 50 * COUNT
    alphas = rng.uniform(0.02, 0.98, count).astype(dtype)

    @batched
    def linearise(alpha, x):
        p, V = build(family, alpha)._linearise(x)
        return p, jax.vmap(V)(jnp.eye(3, dtype=dtype))

    x = rng.normal(size=(count, 3)).astype(dtype)
    s = linearise(alphas, x)[0]
    shrink = 10 ** (
        rng.uniform(-18, 0, (2, count, 1)) * (rng.random((2, count, 1)) < 0.5)
    )
    s, y = shrink[0] * s, shrink[1] * (s - x)
    p, V = linearise(alphas, (s - y).astype(dtype))
    eps = np.finfo(dtype).eps
    tol = 100 * eps * np.abs(x).max(axis=1, keepdims=True) * shrink.max(axis=0)
    assert np.all(np.abs(p - s) <= tol)
    assert np.all(np.abs(np.einsum("nij,nj->ni", V, s - y) - s) <= tol)
    assert np.all(np.abs(np.linalg.eigvalsh(V) - 0.5) <= 0.5 + 20 * eps)


@families
@pytest.mark.parametrize(
    "smoothed", [False, pytest.param(True, marks=pytest.mark.slow)]
)
def test_first_and_second_derivatives_in_every_argument(family, smoothed, rng):
    """The argument holds x, alpha and the root of mu."""

    def project(data):
        return build(family, data[3])._project(
            data[:3], data[4] ** 2 if smoothed else None
        )

    @batched
    def derivatives(data, h, w):
        def first(data):
            value, pull = jax.vjp(project, data)
            return value, pull(w)[0]

        return jax.jvp(first, (data,), (h,))

    data = np.c_[rng.normal(size=(COUNT, 3)), rng.uniform(0.1, 0.9, (COUNT, 2))]
    h, w = rng.normal(size=(COUNT, 5)), rng.normal(size=(COUNT, 3))
    (_, gradient), changes = derivatives(data, h, w)
    for order, change in enumerate(changes):
        expected = reference.difference(
            lambda data, order=order: derivatives(data, h, w)[0][order], data, h
        )
        assert_allclose(change, expected, rtol=1e-5, atol=1e-7)
    assert_allclose(np.sum(gradient * h, 1), np.sum(changes[0] * w, 1), atol=1e-12)


@families
@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_second_derivatives_are_finite(family, dtype, rng):
    def gradient(data):
        return jax.grad(lambda d: build(family, d[3]).project(d[:3]).sum())(data)

    points = np.vstack(
        [np.indices((3, 3, 3)).reshape(3, -1).T - 1, [[0.04, -3, 11]]]
        + [wide_points(rng) for _ in range(20)]
    )
    data = np.c_[points, np.resize(exponents(rng), len(points))].astype(dtype)
    assert np.isfinite(batched(jax.jacrev(gradient))(data)).all()


def test_known_jacobians():
    V = jc.Exponential().jacobian(np.array([0.04, -3, 11])).as_matrix()
    assert_allclose(V, np.diag([0, 0, 1]), atol=1e-25)
    jacobian = jax.jit(lambda alpha, x: jc.Power(alpha).jacobian(x).as_matrix())
    x = np.array([1, 0.5, 2])
    expected = [
        reference.difference(lambda x: reference.project(jc.Power(0.3), x), x, h)
        for h in np.eye(3)
    ]
    assert_allclose(jacobian(0.3, x), expected, atol=1e-9)
    for alpha, slope in (0.51, 1), (0.49, 0), (0.5, 3 / (3 + 2 * 2)):
        V = jacobian(alpha, np.array([3.0, -2, 0]))
        assert_allclose(V, np.diag([1, 0, slope]), atol=1e-15)
        V = jacobian(1 - alpha, np.array([-2.0, 3, 0]))
        assert_allclose(V, np.diag([0, 1, slope]), atol=1e-15)
    assert np.isnan(jacobian(1.5, x)).all()


@families
def test_smoothing_is_the_proximal_map_of_the_barrier(family, rng):
    @batched
    def parts(alpha, v, mu):
        cone = build(family, alpha)
        s, V = cone._linearise(v, mu)
        y = cone.dual._project(-v, mu)
        gradient = jax.grad(barrier, 2)(family, alpha, s)
        hessian = jax.hessian(barrier, 2)(family, alpha, s)
        return s, y, jax.vmap(V)(jnp.eye(3)), gradient, hessian

    alphas, v = exponents(rng), rng.normal(size=(COUNT, 3))
    mu = 10 ** rng.uniform(-4, 2, (COUNT, 1))
    s, y, V, gradient, hessian = parts(alphas, v, mu[:, 0])
    assert_allclose(s - y, v, atol=1e-13)
    assert_allclose(y, -mu * gradient, atol=1e-8)
    assert_allclose(V, np.linalg.inv(np.eye(3) + mu[:, None] * hessian), atol=1e-8)
    v = np.vstack([wide_points(rng)[:-1], np.zeros(3)])
    s, y, V, *_ = parts(alphas, v, np.zeros(COUNT))
    for alpha, point, found in list(zip(alphas, v, s, strict=True))[-20:]:
        expected = reference.project(build(family, alpha), point)
        assert_allclose(found, expected, atol=1e-14 * np.abs(point).max() + 1e-30)
    assert np.all(np.abs(np.linalg.eigvalsh(V) - 0.5) <= 0.5 + 1e-14)


@families
@both_sides
def test_the_parts_of_an_interior_point_step(family, dual, rng):
    @batched
    def central(alpha, v, mu):
        cone = build(family, alpha, dual)
        return cone._project(v, mu), cone.dual._project(-v, mu)

    @batched
    def step(alpha, s, y, ds, dy):
        cone = build(family, alpha, dual)
        at = cone._at(y)
        R, W, shadow = cone._scaling(s, at)
        checks = cone._inside(s, y), W @ R, cone._centre(s.dtype)
        return R, shadow, cone._shadow(s), cone._corrector(at, ds, dy), *checks

    def times(R, h):
        return np.einsum("nij,nkj,nk->ni", R, R, h)

    alphas, (v, ds, dy) = exponents(rng), rng.normal(size=(3, COUNT, 3))
    for mu, tol in (1e-12, 0.1), (1e-6, 1e-7), (1.0, 1e-12):
        s, y = central(alphas, v, np.full(COUNT, mu))
        R, shadow, _, _, inside, product, _ = step(alphas, s, y, ds, dy)
        assert inside.all()
        assert_allclose(product, [np.eye(3)] * COUNT, atol=tol)
        assert_allclose(mu * shadow, s, atol=tol)
        assert_allclose(times(R, y), s, atol=tol)

    # On the path H is the Hessian of f*, whose derivative gives the corrector.
    def hessian(y):
        return times(step(alphas, step(alphas, s, y, ds, dy)[1], y, ds, dy)[0], u)

    u = np.linalg.solve(R @ R.mT, ds[..., None])[..., 0]
    slope = reference.difference(lambda y: step(alphas, s, y, ds, dy)[1], y, u)
    assert_allclose(-slope, ds, atol=1e-7)
    expected = -reference.difference(hessian, y, dy) / 2
    assert_allclose(step(alphas, s, y, ds, dy)[3], expected, rtol=1e-6, atol=1e-6)

    s = np.roll(central(np.roll(alphas, 1), v, np.ones(COUNT))[0], -1, axis=0)
    R, shadow, other, _, inside, product, (e, f) = step(alphas, s, y, ds, dy)
    assert inside.all()
    assert_allclose(product, [np.eye(3)] * COUNT, atol=1e-11)
    assert_allclose(times(R, y), s, atol=1e-11)
    assert_allclose(times(R, other), shadow, atol=1e-10)
    assert_allclose(step(alphas, e, f, ds, dy)[1], e, atol=1e-14)
    for pair in (-s, y), (s, -y), (0 * s, y):
        assert not step(alphas, *pair, ds, dy)[4].any()


@pytest.mark.slow
@families
def test_smoothing_and_scaling_in_float32(family, rng):
    @batched
    def parts(alpha, v, mu):
        cone = build(family, alpha)
        s, y = cone._project(v, mu), cone.dual._project(-v, mu)
        return s, y, cone._scaling(s, cone._at(y))[0]

    alphas, v = np.float32(exponents(rng)), np.float32(rng.normal(size=(COUNT, 3)))
    s, y, R = parts(alphas, v, np.full(COUNT, 1e-4, np.float32))
    assert R.dtype == np.float32
    assert_allclose(np.einsum("nij,nkj,nk->ni", R, R, y, dtype=float), s, atol=0.05)
    exact = parts(alphas, v, np.zeros(COUNT, np.float32))[0]
    for scale in np.float32([1e-25, 1e25]):
        found = parts(alphas, scale * v, np.zeros(COUNT, np.float32))[0]
        assert_allclose(found / scale, exact, atol=1e-5)


@families
@both_sides
def test_a_repair_ends_in_the_cone_and_is_short(family, dual, rng):
    @batched
    def parts(alpha, v, noise):
        cone = build(family, alpha, dual)
        near = cone.project(v) + noise
        points = jnp.stack([v, near])
        ends = points + jax.vmap(cone._repair)(points)
        return points, ends, cone.project(points), cone.project(ends)

    alphas, (v, noise) = rng.uniform(0.1, 0.9, COUNT), rng.normal(size=(2, COUNT, 3))
    points, ends, nearest, inside = parts(alphas, v, 1e-8 * noise)
    assert_allclose(inside, ends, atol=1e-14)
    lengths, least = (np.linalg.norm(p - points, axis=-1) for p in (ends, nearest))
    assert np.all(lengths <= 30 * least + 1e-15) and np.mean(least > 0) > 0.3


def test_a_product_has_one_group_whatever_the_exponents():
    cone = jc.Product(*map(jc.Power, np.linspace(0.01, 0.99, 3000)), jc.Exponential())
    assert [leaf.shape for leaf in jax.tree.leaves(cone)] == [(3000,)]


@pytest.mark.parametrize("cone", [jc.Exponential(), jc.Power(0.3).dual], ids=str)
def test_what_needs_a_jordan_algebra_names_the_cone(cone):
    x = np.ones(cone.dim + 12)
    product = jc.Product(*[jc.Orthant(1), jc.Lorentz(1)] * 6, cone)
    for call in (
        lambda: jc.jordan.eigenvalues(product, x),
        lambda: product.jacobian(x, jc.clarke.Outside()),
        lambda: jc.cfunctions.FischerBurmeister()(product, x, x),
    ):
        with pytest.raises(TypeError, match=r"Exponential|Power"):
            call()

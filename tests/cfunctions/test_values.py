"""Values and derivatives against formulas in NumPy, and the errors for bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcone as jc
from jaxcone import cfunctions as cf
from jaxcone.cfunctions import ncp, theta
from tests import reference

FB = ncp.FischerBurmeister()


def fb(a, b):
    return np.hypot(a, b) - a - b


def matrix_fb(x, y):
    # The singular values keep the digits that the eigenvalues of X^2 + Y^2 lose.
    left, values, _ = np.linalg.svd(np.c_[reference.smat(x), reference.smat(y)])
    return reference.svec(left * values @ left.T) - x - y


def test_scalar_formulas(rng):
    a, b = rng.normal(size=(2, 50))
    plain = (abs(a) ** 3 + abs(b) ** 3) ** (1 / 3) - a - b
    penalised = 0.8 * plain - 0.2 * np.maximum(a, 0) * np.maximum(b, 0)
    np.testing.assert_allclose(FB(a, b), fb(a, b), atol=1e-14)
    np.testing.assert_allclose(
        ncp.FischerBurmeister(3, 0.2)(a, b), penalised, atol=1e-14
    )
    smooth = (a - b) ** 2 - a * abs(a) - b * abs(b)
    np.testing.assert_allclose(ncp.Mangasarian()(a, b), smooth, atol=1e-14)


def test_scalar_fischer_burmeister_at_the_extremes():
    value = FB(np.array([1e20, 3e200, 3e-200]), np.array([-1, 4e200, 4e-200]))
    np.testing.assert_allclose(value, [1, -2e200, -2e-200])
    gradient = jax.jit(jax.vmap(jax.grad(FB, (0, 1))))
    slopes = gradient(np.array([0.0, 2, 0, -3]), np.array([0.0, 0, 2, 3]))
    r = 0.5**0.5
    np.testing.assert_allclose(slopes, [[r - 1, 0, -1, -r - 1], [r - 1, -1, 0, r - 1]])


def test_fischer_burmeister_on_matrices(rng):
    cone, phi = jc.PSD(3), cf.FischerBurmeister()
    x, y = rng.normal(size=(2, 6))
    for scale in 1, 1e200, 1e-200:
        np.testing.assert_allclose(
            phi(cone, scale * x, scale * y) / scale, matrix_fb(x, y)
        )


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_fischer_burmeister_jacobian_on_the_boundary_is_a_limit(mode, rng):
    frame = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    x, y, null = (reference.svec(np.outer(c, c)) for c in frame.T)
    jacobian = jax.jit(mode(lambda v: cf.FischerBurmeister()(jc.PSD(3), v[:6], v[6:])))
    for point, inward in [
        (np.r_[x, 2 * y], null),
        (np.r_[x, -x], y + null),
        (np.zeros(12), x + y + null),
    ]:
        nearby = point + 1e-5 * np.r_[inward, inward]
        limit = [
            reference.difference(lambda v: matrix_fb(v[:6], v[6:]), nearby, h, 1e-9)
            for h in np.eye(12)
        ]
        np.testing.assert_allclose(jacobian(point), np.transpose(limit), atol=1e-4)


@pytest.mark.slow
def test_fischer_burmeister_has_second_derivatives(rng):
    y, x, h = rng.normal(size=(3, 3))
    gradient = jax.jit(
        jax.grad(lambda x: cf.merit(cf.FischerBurmeister(), jc.Lorentz(3), x, y))
    )
    expected = reference.difference(gradient, x, h)
    np.testing.assert_allclose(jax.jvp(gradient, (x,), (h,))[1], expected, atol=1e-7)


def test_the_first_construction_is_minus_twice_the_natural_residual(rng):
    x, y = rng.normal(size=(2, 4))
    natural = x - reference.project(jc.Lorentz(4), x - y)
    value = cf.Mangasarian(theta.Power(1))(jc.Lorentz(4), x, y)
    np.testing.assert_allclose(value, -2 * natural, atol=1e-14)


def frame_pairs(x, y):
    (a, e), (b, f) = (np.linalg.eigh(reference.smat(z)) for z in (x, y))
    total = e @ (fb(a[:, None], b[None, :]) ** 2 * (e.T @ f)) @ f.T
    return reference.svec((total + total.T) / 2)


@pytest.mark.slow
def test_frame_pairs_and_its_derivative_at_repeated_eigenvalues(rng):
    phi, h = cf.FramePairs(FB), rng.normal(size=12)
    push = jax.jit(
        lambda v: jax.jvp(lambda v: phi(jc.PSD(3), v[:6], v[6:]), (v,), (h,))
    )
    repeated = np.r_[reference.svec(np.diag([2.0, 2, -1])), reference.svec(np.eye(3))]
    for point in rng.normal(size=12), repeated:
        value, change = push(point)
        expected = reference.difference(lambda v: frame_pairs(v[:6], v[6:]), point, h)
        np.testing.assert_allclose(value, frame_pairs(point[:6], point[6:]), atol=1e-12)
        np.testing.assert_allclose(change, expected, atol=1e-6)


def test_commuting_pairs_recover_fischer_burmeister(rng):
    frame = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    x, y = (reference.svec(frame * v @ frame.T) for v in ([1, 1, -2], [3, -1, 3]))
    phi = cf.Commuting(FB)
    np.testing.assert_allclose(phi(jc.PSD(3), x, y), matrix_fb(x, y), atol=1e-13)
    assert np.all(np.isnan(phi(jc.PSD(3), x, rng.normal(size=6))))


def test_the_forms_have_the_papers_entries(rng):
    x, y = np.array([1.0, 3, 4]), np.array([2.0, -6, -8])
    plain = cf.LorentzForm(FB)(jc.Lorentz(3), x, y)
    np.testing.assert_allclose(plain, [fb(-4, -8), 0, 0])
    crossed = cf.LorentzForm(FB, crossed=True)(jc.Lorentz(3), x, y)
    np.testing.assert_allclose(crossed, [fb(-4, 12), fb(6, -8), 0])
    x, y = rng.normal(size=(2, 6))
    X, Y = reference.smat(x), reference.smat(y)
    a, b, P = np.linalg.eigvalsh(X), np.linalg.eigvalsh(Y), X @ Y
    value = cf.MatrixForm(FB, crossed=True, filled=True)(jc.PSD(3), x, y)
    np.testing.assert_allclose(
        value, [fb(a[0], b[2]), fb(a[2], b[0]), *np.diag(P), P[0, 1]]
    )


@pytest.mark.slow
def test_singular_jacobians_and_jumps_at_a_solution():
    x, y = reference.svec(np.diag([1.0, 2, 0])), reference.svec(np.diag([0, 0, 1.0]))
    for phi in cf.FramePairs(FB), cf.MatrixForm(FB):
        along = jax.jit(jax.jacfwd(lambda h, phi=phi: phi(jc.PSD(3), x + h, y + h)))
        assert np.linalg.matrix_rank(along(np.zeros(6)), 1e-9) < 6
    turned = np.array([1, -np.cos(1e-4), np.sin(1e-4)])
    values = cf.FramePairs(FB, "x")(
        jc.Lorentz(3), [1.0, 1, 0], np.array([[1, -1, 0], turned])
    )
    np.testing.assert_allclose(values[:, 0], [0, fb(2, 2) ** 2 / 2], atol=1e-12)


def test_the_index_set_form_depends_on_the_frame():
    x, y = np.array([[1, 1e-12, 0], [1, 0, 1e-12]]), np.array([2.0, 1, 0])
    values = cf.FramePairs(FB, "y")(jc.Lorentz(3), x, y)
    np.testing.assert_allclose(2 * values[0], values[1], rtol=1e-9)


@pytest.mark.parametrize(
    "loss",
    [
        lambda *pair: cf.merit(cf.FischerBurmeister(), *pair),
        lambda *pair: cf.eigenvalue_merit(FB, *pair, crossed=True),
    ],
)
@pytest.mark.slow
def test_optax_minimises_a_merit_from_zero(loss):
    cone, q = jc.Lorentz(3), np.array([0.0, -0.6, 0.8])
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, 2000))

    def step(_, carry):
        x, state = carry
        change, state = optimiser.update(
            jax.grad(lambda x: loss(cone, x, x + q))(x), state
        )
        return x + change, state

    x, _ = jax.lax.fori_loop(
        0, 2000, step, (jnp.zeros(3), optimiser.init(jnp.zeros(3)))
    )
    np.testing.assert_allclose(x, reference.project(cone, -q), atol=2e-2)


def test_float32_stays_float32():
    x = jnp.ones((2, 3), jnp.float32)
    for phi in (
        cf.FischerBurmeister(),
        cf.FramePairs(FB),
        cf.LorentzForm(FB, crossed=True),
    ):
        assert (
            "xf64"
            not in jax.jit(lambda x, phi=phi: phi(jc.Lorentz(3), x, x))
            .lower(x)
            .as_text()
        )


ONES = np.ones(3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cf.FischerBurmeister()(jc.Circular(3, 0.2), ONES, ONES), "symmetric"),
        (lambda: cf.FischerBurmeister()(jc.Lorentz(4), ONES, ONES), "shape"),
        (lambda: cf.Entrywise(FB)(jc.Lorentz(3), ONES, ONES), "orthant"),
        (lambda: cf.LorentzForm(FB)(jc.PSD(2), ONES, ONES), "Lorentz cones"),
        (lambda: cf.MatrixForm(FB)(jc.Lorentz(3), ONES, ONES), "PSD cones"),
        (lambda: cf.MatrixForm(FB, crossed=True)(jc.PSD(2), ONES, ONES), "order 3"),
        (lambda: cf.FramePairs(cf.FischerBurmeister()), "two scalars"),
        (lambda: cf.FramePairs(FB, "both"), "terms"),
        (lambda: cf.Mangasarian(theta.Power(2)), "outer map"),
        (lambda: cf.Mangasarian(lambda t: t), "Loewner"),
        (lambda: cf.Composed(cf.FischerBurmeister), "cfunction"),
        (lambda: cf.Composed(FB, outer=theta.SquareRoot()), "everywhere"),
        (lambda: ncp.FischerBurmeister(p=1), "above 1"),
        (lambda: ncp.FischerBurmeister(penalty=1), "penalty"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()

"""What the projection onto every cone must satisfy, in both precisions."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxcone as jc
from tests import reference
from tests.cones.table import CONES, FAMILIES, SYMMETRIC, cases, cast, frames, spectra

QUICK = {"orthant", "lorentz", "rotated", "psd", "zero", "circular", "ray", "needle"}
QUICK |= {"exponential", "power"}
every_cone = pytest.mark.parametrize("name", cases(CONES, QUICK))
both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@jax.jit
def evaluate(cone, x):
    """The projection, the dual's, and the element as an operator and by reverse mode."""
    V = cone.jacobian(x).as_matrix()
    return cone.project(x), cone.dual.project(-x), V, jax.jacrev(cone.project)(x)


def check(name, x, dtype, scale=1.0):
    cone = CONES[name]
    tol = float(np.finfo(dtype).eps) * (
        1e4 if isinstance(cone, jc.LinearImage) else 200
    )
    x = (scale * np.asarray(x, float)).astype(dtype)
    results = evaluate(cast(cone, dtype), x)
    assert {result.dtype for result in results} == {np.dtype(dtype)}
    p, q, V, reverse = (np.asarray(result, float) for result in results)
    x, p, q = (np.asarray(v, float) / scale for v in (x, p, q))
    close = functools.partial(assert_allclose, rtol=0, atol=tol * np.abs(x).max())
    close(p, reference.project(cone, x))
    close(p - q, x)
    close(V @ x, p)
    assert_allclose(V, V.T, atol=tol, equal_nan=False)
    assert_allclose(reverse, V, atol=tol)
    assert np.all(np.abs(np.linalg.eigvalsh(V) - 0.5) <= 0.5 + tol)


@both_precisions
@every_cone
@given(data=st.data())
def test_identities_at_small_integers(name, dtype, data):
    n = CONES[name].dim
    check(name, data.draw(st.lists(st.integers(-2, 2), min_size=n, max_size=n)), dtype)


@both_precisions
@every_cone
def test_identities_at_the_origin_on_the_boundary_and_at_extreme_scales(
    name, dtype, rng
):
    cone = CONES[name]
    points = [np.zeros(cone.dim)]
    for x in rng.normal(size=(2, cone.dim)):
        points += [x, reference.project(cone, x), x - reference.project(cone, x)]
    if name in SYMMETRIC:
        points += list(spectra(jc.jordan.rank(cone)) @ frames(name)[0])
    huge = float(np.finfo(dtype).max) ** 0.6
    for x in points:
        for scale in 1.0, huge, 1 / huge:
            check(name, x * (np.abs(x) > 1e-13), dtype, scale)


@every_cone
def test_the_element_is_the_derivative_away_from_kinks(name, rng):
    cone = CONES[name]
    for x, h in rng.normal(size=(4, 2, cone.dim)):
        expected = reference.difference(
            lambda x: reference.project(cone, x), x, h, 1e-5
        )
        assert_allclose(evaluate(cone, x)[2] @ h, expected, atol=1e-6)


@pytest.mark.parametrize(
    "name", cases(["lorentz", "psd", "quaternion", "albert", "image"], {"lorentz"})
)
def test_second_derivatives(name, rng):
    cone = CONES[name]
    x, g, h, w = rng.normal(size=(4, cone.dim))
    points = [x]
    if name in SYMMETRIC:
        points.append(spectra(jc.jordan.rank(cone))[4] @ frames(name)[0])
    gradient = jax.grad(lambda x: cone.project(x) @ w)
    second = jax.jit(jax.grad(lambda x: gradient(x) @ h))
    for x in points:
        expected = reference.difference(
            lambda x: w @ evaluate(cone, x)[2] @ h, x, g, 1e-5
        )
        assert_allclose(second(x) @ g, expected, atol=1e-6)


@pytest.mark.parametrize(
    "name",
    cases([*FAMILIES, "mixed", "image", "exponential", "power"], {"lorentz", "psd"}),
)
def test_float32_lowers_for_accelerators_without_callbacks_or_float64(name):
    cone = cast(CONES[name], np.float32)
    function = jax.jit(jax.grad(lambda x: cone.project(x).sum()))
    traced = function.trace(jnp.ones((2, cone.dim), np.float32))
    # Python scalars are traced as float64 constants, and cast before they are used.
    assert not re.search(r"f64\[(?!1?\])|c128", str(traced.jaxpr))
    for platform in "cuda", "tpu":
        assert "callback" not in traced.lower(lowering_platforms=(platform,)).as_text()


@every_cone
def test_nan_is_passed_on(name):
    projection = evaluate(CONES[name], np.full(CONES[name].dim, np.nan))[0]
    assert name == "zero" or np.isnan(projection).any()


@pytest.mark.parametrize(
    ("matrix", "direction", "expected"),
    [
        (
            np.diag([2.0, 2, -1]),
            np.ones((3, 3)),
            [[1, 1, 2 / 3], [1, 1, 2 / 3], [2 / 3, 2 / 3, 0]],
        ),
        (
            np.diag(np.float32([3e8, -1e8])),
            np.float32([[0, 1], [1, 0]]),
            [[0, 0.75], [0.75, 0]],
        ),
    ],
)
def test_known_psd_derivatives(matrix, direction, expected):
    project = jc.PSD(len(matrix)).project
    _, change = jax.jvp(project, (jc.svec(matrix),), (jc.svec(direction),))
    assert_allclose(jc.smat(change), expected, atol=1e-6)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_known_lorentz_derivatives(mode):
    project = jc.Lorentz(3).project
    assert np.array_equal(mode(project)(np.array([1.0, 0, 0])), np.eye(3))
    assert_allclose(project(np.array([0, 3, 4])), [2.5, 1.5, 2])
    expected = [[0.5, 0.3, 0.4], [0.3, 0.5, 0], [0.4, 0, 0.5]]
    assert_allclose(mode(project)(np.array([0.0, 3, 4])), expected, atol=1e-15)


def test_the_program_does_not_grow_with_the_number_of_blocks():
    def length(count):
        cone = jc.Product(*[jc.Lorentz(3), jc.Orthant(1), jc.Circular(2, 0.3)] * count)
        gradient = jax.grad(lambda x: cone.project(x).sum())
        return str(jax.make_jaxpr(gradient)(np.ones(cone.dim))).count(" = ")

    assert length(3) == length(300)


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: jc.Lorentz(0), ValueError, "`n` must be at least 1"),
        (lambda: jc.RotatedLorentz(1), ValueError, "`n` must be at least 2"),
        (lambda: jc.HermitianPSD(2.0), TypeError, "`order`"),
        (lambda: jc.Circular(3, 30), ValueError, "radians"),
        (lambda: jc.Circular(3, np.nan), ValueError, "radians"),
        (lambda: jc.Circular(3, [0.1, 0.2]), ValueError, "vmap"),
        (lambda: jc.Power(1), ValueError, "strictly between"),
        (lambda: jc.Power(np.nan), ValueError, "strictly between"),
        (lambda: jc.Power([0.1, 0.2]), ValueError, "vmap"),
        (lambda: jc.Power("half"), TypeError, "`alpha`"),
        (lambda: jc.LinearImage(np.eye(2), jc.Lorentz(3)), ValueError, "`matrix`"),
        (lambda: jc.Product([jc.Zero(1)]), TypeError, "must be a cone"),
        (lambda: jc.Albert().project(np.ones(9)), ValueError, "27"),
        (lambda: jc.Orthant(1).project(np.array([1j])), TypeError, "real"),
    ],
)
def test_bad_input_is_named(build, error, words):
    with pytest.raises(error, match=words):
        build()


@pytest.mark.parametrize("order", [32, 33])
def test_large_psd_derivatives_for_every_inertia(rng, order):
    """From order 32 the derivative uses half of the frame, chosen by the signs."""
    cone, signs = jc.PSD(order), np.tri(order + 1, order, -1)
    values = rng.uniform(0.1, 2, order) * np.vstack([1 - 2 * signs, -signs, signs])
    frame = np.linalg.qr(rng.normal(size=(order, order)))[0]
    h = rng.normal(size=cone.dim)

    @jax.jit
    @jax.vmap
    def changes(matrix):
        x = jc.svec(matrix)
        forward = jax.jvp(cone.project, (x,), (h,))[1]
        return forward, jax.vjp(cone.project, x)[1](h)[0], cone.jacobian(x).mv(h)

    # Rounding moves a rotated zero off the kink, so those matrices stay diagonal.
    frames = np.where(values.all(axis=1)[:, None, None], frame, np.eye(order))
    left, right = values[:, :, None], values[:, None, :]
    gaps = np.where(left == right, 1, left - right)
    slopes = (np.maximum(left, 0) - np.maximum(right, 0)) / gaps
    slopes = np.where(left == right, left >= 0, slopes)
    rotated = frames.mT @ np.asarray(jc.smat(h)) @ frames
    expected = frames @ (slopes * rotated) @ frames.mT
    for change in changes(frames * right @ frames.mT):
        assert_allclose(jc.smat(change), expected, atol=1e-11)

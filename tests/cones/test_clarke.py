"""Selected elements against limits of true Jacobians and against published forms."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcone as jc
from jaxcone import clarke, jordan
from tests import reference
from tests.cones.table import FAMILIES, SYMMETRIC, cases, frames, spectra


@jax.jit
def element(cone, x, selection=None):
    return cone.jacobian(x, selection).as_matrix()


def true_jacobian(cone, x, step):
    """Central differences of the NumPy projection, at a point where it is smooth."""
    return np.array(
        [
            reference.difference(lambda x: reference.project(cone, x), x, h, step)
            for h in np.eye(cone.dim)
        ]
    )


def kinks(name):
    return spectra(jordan.rank(SYMMETRIC[name]))[[0, 2, 3]]


@pytest.mark.parametrize("name", cases(FAMILIES, {"lorentz", "psd"}))
def test_elements_are_limits_along_the_sequences_of_the_proof(name, rng):
    cone, rows = SYMMETRIC[name], frames(name)[0]
    for values in np.repeat(kinks(name), 4, axis=0):
        signs = rng.choice([-1.0, 1.0], len(rows))
        orders, weights = (
            rng.choice([1.0, 2, 2, 3], len(rows)),
            rng.uniform(1, 3, len(rows)),
        )
        V = element(
            cone, values @ rows, clarke.Element(signs, orders, weights, frame=rows)
        )
        near = np.where(values == 0, signs * weights * 2e-4**orders, values)
        assert_allclose(V, element(cone, near @ rows), atol=2e-3)
        assert_allclose(V @ (values @ rows), np.maximum(values, 0) @ rows, atol=1e-13)


@pytest.mark.parametrize("name", cases(["psd", "albert"], {"psd"}))
def test_limits_and_derivatives_along_a_direction(name, rng):
    cone, rows = SYMMETRIC[name], frames(name)[0]
    derivative = jax.jit(clarke.directional_derivative)
    for x in kinks(name) @ rows:
        h = rng.normal(size=cone.dim)
        limit = true_jacobian(cone, x + 1e-5 * h, 1e-9)
        assert_allclose(element(cone, x, clarke.Along(h)), limit, atol=5e-4)
        quotient = (
            reference.project(cone, x + 1e-8 * h) - reference.project(cone, x)
        ) / 1e-8
        assert_allclose(derivative(cone, x, h), quotient, atol=2e-6)


def test_a_tangent_direction_is_decided_at_second_order():
    cone, x = jc.PSD(4), reference.svec(np.diag([1.0, 0, 0, -2]))
    H = np.zeros((4, 4))
    H[0, 1:3], H[3, 1:3] = [1, 0.3], [0.5, 2]
    h = reference.svec(H + H.T)
    limit = true_jacobian(cone, x + 1e-3 * h, 1e-9)
    assert_allclose(element(cone, x, clarke.Along(h)), limit, atol=5e-3)


def test_an_element_that_the_sequences_of_the_proof_miss():
    cone, r = jc.PSD(4), 1e-6
    rows = np.array([reference.svec(np.diag(unit)) for unit in np.eye(4)])
    chosen = clarke.Element([1, 1, -1, -1], [1, 2, 2, 1], [1, 1, 3, 2], frame=rows)
    V = element(cone, np.zeros(10), chosen)
    assert_allclose(
        V, element(cone, np.array([r, r**2, -3 * r**2, -2 * r]) @ rows), atol=1e-5
    )
    theta = reference.smat(V @ reference.svec(np.ones((4, 4))))[:2, 2:]
    assert_allclose(theta, [[1, 1 / 3], [1 / 4, 0]], atol=1e-14)


def test_the_lorentz_cases_of_chen_and_pan():
    cone, w = jc.Lorentz(4), np.array([2.0, -1, 2]) / 3
    eye, zero = np.eye(4), np.zeros((4, 4))

    def form(ratio):
        Z = (ratio + 1) * np.eye(3) - ratio * np.outer(w, w)
        return np.block([[1, w], [w[:, None], Z]]) / 2

    for head, radius, inside, outside in [
        (-2, 1, zero, zero),
        (2, 1, eye, eye),
        (0.5, 2, form(0.25), form(0.25)),
        (3, 3, eye, form(1)),
        (-3, 3, form(-1), zero),
        (0, 0, eye, zero),
    ]:
        z = np.append(head, radius * w)
        assert_allclose(element(cone, z, clarke.Inside()), inside, atol=1e-14)
        assert_allclose(element(cone, z, clarke.Outside()), outside, atol=1e-14)
    rows = np.array([np.append(1, -w), np.append(1, w)]) / 2
    for orders, weights, ratio in [
        ([1, 1], [1, 3], 0.5),
        ([2, 1], [1, 1], 1),
        ([1, 2], [1, 1], -1),
    ]:
        chosen = clarke.Element([-1, 1], orders, weights, frame=rows)
        assert_allclose(element(cone, np.zeros(4), chosen), form(ratio), atol=1e-14)


@pytest.mark.slow
def test_an_attached_mixture_is_used_by_every_mode_and_by_the_dual():
    cone = jc.Product(jc.Orthant(1), jc.Zero(1), jc.Lorentz(2), jc.Free(1))
    mixture = clarke.Mixture([clarke.Inside(), clarke.Outside()], [0.25, 0.75])
    attached, x = clarke.attach(cone, mixture), np.zeros(5)
    expected = np.diag([0.25, 0, 0.25, 0.25, 1])
    for mode in jax.jacfwd, jax.jacrev:
        assert_allclose(jax.jit(mode(attached.project))(x), expected, atol=1e-15)
    assert_allclose(attached._linearise(x)[1](np.ones(5)), np.diag(expected))
    assert_allclose(element(attached.dual, x), np.eye(5) - expected, atol=1e-15)


@pytest.mark.slow
def test_an_attached_selection_changes_nothing_away_from_kinks(rng):
    cone, x = jc.Lorentz(3), np.array([0.2, 1.0, -0.5])
    attached = clarke.attach(cone, clarke.Random(jax.random.key(0)))
    hessian = jax.jit(jax.hessian(lambda x, cone: cone.project(x)))
    assert_allclose(hessian(x, attached), hessian(x, cone), atol=1e-14)


@pytest.mark.slow
def test_the_split_and_the_related_functions():
    cone, x = jc.PSD(3), reference.svec(np.diag([3.0, 0, 0]))
    inner = np.array([0, 0, 1, 0, 1, 1], bool)
    seen = []
    for seed in range(2):
        chosen = clarke.Random(jax.random.key(seed))
        V = np.asarray(element(cone, x, chosen))
        W, V_0 = (part.as_matrix() for part in clarke.split(cone, x, chosen))
        assert_allclose(W, np.diag(~inner), atol=1e-14)
        assert_allclose(W + V_0, V, atol=1e-14)
        seen.append(V)
    assert not np.allclose(*seen)
    for function, jacobian in [
        (jordan.negative_part, clarke.negative_part_jacobian),
        (jordan.absolute, clarke.absolute_jacobian),
    ]:
        h = np.array([1, 2, 1, 0, 3, -1.0])
        limit = jax.jacfwd(function, 1)(cone, x + 1e-8 * h)
        assert_allclose(
            jacobian(cone, x, clarke.Along(h)).as_matrix(), limit, atol=1e-6
        )


def test_tol_widens_the_kink():
    x = np.array([1e-9, 1.0])
    assert_allclose(
        element(jc.Orthant(2), x, clarke.Outside(tol=1e-6)), np.diag([0, 1])
    )


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: clarke.Element([1, 0]), "`signs`"),
        (lambda: clarke.Element([1, 1], weights=[1, -1]), "`weights`"),
        (lambda: clarke.Element([1, 1], orders=[1, 0]), "`orders`"),
        (lambda: clarke.Element([1, 1, 1]), "`signs`"),
        (lambda: clarke.Element([1, 1], frame=np.eye(2, 3)), "Jordan frame of each"),
        (
            lambda: clarke.Element([1, 1], frame=[[0.5, 0, 0.5], [0.5, 0, -0.5]]),
            "of `x`",
        ),
        (lambda: clarke.Mixture([clarke.Inside()] * 2, [0.7, 0.7]), "sum to 1"),
        (lambda: clarke.Mixture([clarke.Inside()] * 2, [2, -1]), "nonnegative"),
        (lambda: clarke.Along(np.ones(2)), "`direction`"),
        (lambda: clarke.Outside(tol=-1), "`tol`"),
    ],
)
def test_invalid_selections_are_refused(build, words):
    with pytest.raises(ValueError, match=words):
        jc.Lorentz(3).jacobian(np.array([1.0, 1, 0]), build())


def test_a_traced_invalid_selection_gives_nan():
    def matrix(signs):
        return element(jc.Orthant(1), np.zeros(1), clarke.Element(signs))

    assert np.isnan(jax.jit(matrix)(np.array([0.5]))).all()


def test_selections_need_an_algebra():
    with pytest.raises(TypeError, match="symmetric"):
        clarke.attach(jc.Circular(3, 0.5), clarke.Inside())

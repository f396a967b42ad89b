"""The identities of a Euclidean Jordan algebra, and the functions built on it."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxcone as jc
from jaxcone import jordan
from jaxcone._cones.loewner import first_difference, second_difference
from tests import reference
from tests.cones.table import FAMILIES, SYMMETRIC, cases, frames, spectra

every_cone = pytest.mark.parametrize("name", cases([*FAMILIES, "blocks"], {"lorentz"}))


def close(actual, expected, tol=1e-12):
    size = max(1, np.abs(expected).max())
    assert_allclose(actual, expected, rtol=0, atol=tol * size, equal_nan=False)


def points(name):
    return spectra(jordan.rank(SYMMETRIC[name])) @ frames(name)[0]


@jax.jit
def operators(cone, x):
    return jordan.L(cone, x).as_matrix(), jordan.Q(cone, x).as_matrix()


@every_cone
@given(seed=st.integers(0, 2**32 - 1))
def test_axioms(name, seed):
    cone = SYMMETRIC[name]
    x, y = np.random.default_rng(seed).normal(size=(2, cone.dim))
    (Lx, Qx), (Ly, Qy) = (map(np.asarray, operators(cone, v)) for v in (x, y))
    square = np.asarray(operators(cone, Lx @ x)[0])
    close(Lx @ y, Ly @ x)
    close(Lx, Lx.T)
    close(Lx @ square, square @ Lx)
    close(Lx @ np.asarray(jordan.identity(cone)), x)
    close(operators(cone, Qx @ y)[1], Qx @ Qy @ Qx)
    close(reference.project(cone, Lx @ x), Lx @ x)


@jax.jit
def decompose(cone, x):
    rows = jordan.frame(cone, x)
    table = jordan.product(cone, rows[:, None], rows[None, :])
    scalars = jordan.trace(cone, x), jordan.determinant(cone, x)
    return jordan.eigenvalues(cone, x), rows, table, *scalars


@every_cone
def test_frames_at_zero_and_repeated_eigenvalues(name):
    cone = SYMMETRIC[name]
    rank, e = jordan.rank(cone), np.asarray(jordan.identity(cone))
    for planted, x in zip(spectra(rank), points(name), strict=True):
        values, rows, table, trace, determinant = map(np.asarray, decompose(cone, x))
        close(np.sort(values), np.sort(planted))
        close(values @ rows, x)
        close(rows.sum(axis=0), e)
        close(table, np.eye(rank)[:, :, None] * rows)
        close(trace, planted.sum())
        close(determinant, planted.prod())


@pytest.mark.parametrize("name", cases(["rotated", "albert"], set()))
def test_peirce_projections_split_the_algebra(name, rng):
    cone, rows = SYMMETRIC[name], frames(name)[0]
    values = rng.normal(size=len(rows))
    L = np.asarray(operators(cone, values @ rows)[0])
    matrix = jax.jit(lambda *c: jordan.peirce(cone, *c).as_matrix())
    total = 0
    for i, j in zip(*np.tril_indices(len(rows)), strict=True):
        P = np.asarray(matrix(rows[i]) if i == j else matrix(rows[i], rows[j]))
        close(P @ P.T, P)
        close(L @ P, (values[i] + values[j]) / 2 * P)
        total += P
    close(total, np.eye(cone.dim))


@pytest.mark.parametrize("name", ["psd", "hermitian", "quaternion", "albert"])
def test_vectors_stand_for_matrices(name, rng):
    cone = SYMMETRIC[name]
    x, y = rng.normal(size=(2, cone.dim))
    X, Y = np.tensordot([x, y], reference.hermitian_basis(cone.order, cone.dim), 1)
    XY = reference.multiply(X[:, :, None], Y[None]).sum(axis=1)
    if name in ("psd", "hermitian"):
        X, XY = (M @ np.array([1, 1j] if name == "hermitian" else [1]) for M in (X, XY))
    close(jax.jit(jordan.to_matrix)(cone, x), X)
    close(jax.jit(jordan.from_matrix)(cone, XY), jordan.product(cone, x, y))


def derivatives(function, x, g, h):
    """The value, and the first and second derivatives, of which the inner is reversed."""

    def first(x):
        value, pull = jax.vjp(function, x)
        return value, pull(jnp.resize(h, value.shape))[0]

    (value, slope), (_, bend) = jax.jvp(first, (x,), (g,))
    return value, slope, bend


@pytest.mark.parametrize("name", cases(["lorentz", "albert"], set()))
def test_a_loewner_polynomial_matches_products_to_second_order(name, rng):
    cone = SYMMETRIC[name]
    g, h = rng.normal(size=(2, cone.dim))

    def fourth_power(x):
        return jordan.product(cone, *[jordan.product(cone, x, x)] * 2)

    functions = fourth_power, lambda x: jordan.loewner(cone, lambda t: t**4, x)
    compare = jax.jit(lambda x: [derivatives(f, x, g, h) for f in functions])
    for x in points(name):
        for expected, actual in zip(*compare(x), strict=True):
            close(actual, expected, 1e-11)


@pytest.mark.slow
def test_loewner_is_differentiable_in_closed_over_arrays_and_refuses_order_three():
    cone, x = jc.Lorentz(3), np.array([0.3, 0.0, 0.0])

    def head(v):
        return jordan.loewner(cone, lambda t: jnp.exp(v[3] * t), v[:3])[0]

    def closed_form(v):
        return jnp.exp(v[3] * v[0]) * (1 + v[3] ** 2 * (v[1:3] @ v[1:3]) / 2)

    v = np.append(x, 2.0)
    close(jax.jit(jax.jacrev(jax.grad(head)))(v), jax.jit(jax.hessian(closed_form))(v))
    with pytest.raises(NotImplementedError, match="second order"):
        jax.eval_shape(jax.jacfwd(jax.hessian(head)), v)


@pytest.mark.parametrize(
    ("function", "exact", "centre", "scale"),
    [
        (jnp.exp, mpmath.exp, 0.0, 1.0),
        (jnp.log, mpmath.log, 1e-8, 1e-8),
        (lambda t: jnp.log(1 + t), mpmath.log1p, 0.0, 1.0),
        (lambda t: jnp.sin(1e6 * t), lambda t: mpmath.sin(1e6 * t), 1e-6, 1e-6),
    ],
)
def test_divided_differences_are_accurate_at_every_gap(function, exact, centre, scale):
    @jax.jit
    def differences(a, b, c):
        return first_difference(function, a, c), second_difference(function, a, b, c)

    for gap in scale * np.logspace(-14, 0, 29):
        nodes = centre + gap * np.array([0, 0.3, 1])
        with mpmath.workdps(80):
            a, b, c = map(mpmath.mpf, nodes)
            ab, bc, ac = (
                (exact(q) - exact(p)) / (q - p) for p, q in [(a, b), (b, c), (a, c)]
            )
            expected = float(ac), float((bc - ab) / (c - a))
        first, second = differences(*nodes)
        assert_allclose(first, expected[0], rtol=1e-11)
        assert_allclose(second, expected[1], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "function", [jordan.sqrt, jordan.inverse, jordan.determinant, jordan.eigenvalues]
)
def test_derivatives_of_spectral_functions(function, rng):
    cone = SYMMETRIC["psd"]
    g, h = rng.normal(size=(2, cone.dim))
    values = spectra(jordan.rank(cone))[3]
    if function is jordan.eigenvalues:
        values = np.arange(len(values))
    elif function is not jordan.determinant:
        values = values + 2
    x = values @ frames("psd")[0]
    evaluate = jax.jit(lambda x: derivatives(lambda x: function(cone, x), x, g, h))
    value, slope, bend = evaluate(x)
    change = reference.difference(lambda x: evaluate(x)[0], x, g)
    close(slope @ g, np.sum(change * np.resize(h, value.shape)), 1e-7)
    close(bend, reference.difference(lambda x: evaluate(x)[1], x, g), 1e-7)


def test_named_functions_act_on_the_eigenvalues():
    cone, rows = SYMMETRIC["lorentz"], frames("lorentz")[0]
    t = np.resize([-2.0, 0.5, 3.0], len(rows))
    x = t @ rows
    close(jordan.negative_part(cone, x), np.minimum(t, 0) @ rows)
    close(jordan.absolute(cone, x), np.abs(t) @ rows)
    close(jordan.inverse(cone, x), 1 / t @ rows)
    close(
        jordan.sqrt(cone, np.maximum(t, 0) @ rows), np.maximum(t, 0) ** 0.5 @ rows, 1e-7
    )
    close(jordan.smoothed_projection(cone, x, 0.25), (t + np.hypot(t, 1)) / 2 @ rows)
    assert np.isnan(jordan.sqrt(cone, x)).any()


def test_bad_input_is_named():
    with pytest.raises(TypeError, match="symmetric"):
        jordan.trace(jc.Product(jc.Zero(1), jc.Orthant(1)), np.ones(2))
    with pytest.raises(ValueError, match="`y`"):
        jordan.product(jc.Orthant(2), np.ones(2), np.ones(3))
    with pytest.raises(ValueError, match="`mu`"):
        jordan.smoothed_projection(jc.Orthant(1), np.ones(1), -1.0)
    with pytest.raises(ValueError, match=r"\(3, 3, 8\)"):
        jordan.from_matrix(jc.Albert(), np.eye(3))

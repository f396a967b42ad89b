"""Each function is zero exactly at complementary pairs, on each cone where it applies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcone as jc
from jaxcone import cfunctions as cf
from jaxcone.cfunctions import ncp, theta
from tests import reference

FB, NR = ncp.FischerBurmeister(), ncp.NaturalResidual()
SCALAR = [
    NR,
    FB,
    ncp.FischerBurmeister(p=1.5),
    ncp.FischerBurmeister(p=4, penalty=0.3),
    ncp.Mangasarian(),
    ncp.Mangasarian(jnp.sinh),
]
BOUNDED = theta.Loewner(lambda t: t / (1 + t * t))
GENERAL = {
    "natural": cf.NaturalResidual(),
    "fb": cf.FischerBurmeister(),
    "identity": cf.Mangasarian(theta.Power(1)),
    "cube": cf.Mangasarian(theta.Power(3)),
    "signed": cf.Mangasarian(theta.SignedSquare()),
    "inner": cf.Composed(cf.FischerBurmeister(), BOUNDED),
    "two": cf.Composed(cf.NaturalResidual(), (theta.Power(3), theta.SignedSquare())),
    "square": cf.Composed(cf.NaturalResidual(), outer=theta.Power(2)),
    "absolute": cf.Composed(cf.NaturalResidual(), outer=theta.Absolute()),
    **{f"pairs-{t}": cf.FramePairs(FB, t) for t in ("product", "x", "y", "sum")},
    "commuting": cf.Commuting(FB),
    "root": cf.Mangasarian(theta.SquareRoot()),
}
LORENTZ = {f"lorentz-{c}": cf.LorentzForm(FB, crossed=c) for c in (False, True)}
MATRIX = {
    f"matrix-{c}-{f}": cf.MatrixForm(NR, crossed=c, filled=f)
    for c in (False, True)
    for f in (False, True)
}
MIXED = jc.Product(jc.Free(1), jc.Orthant(2), jc.Zero(1), jc.Lorentz(2))
QUICK = [(jc.Lorentz(4), GENERAL | LORENTZ), (jc.PSD(3), MATRIX)]
SLOW = [
    (jc.PSD(3), GENERAL),
    (MIXED, GENERAL | LORENTZ),
    (jc.RotatedLorentz(3), {"fb": GENERAL["fb"]} | LORENTZ),
]


def cases(table, *marks):
    return [
        pytest.param(cone, phi, id=f"{type(cone).__name__}-{name}", marks=marks)
        for cone, functions in table
        for name, phi in functions.items()
    ]


def pairs(cone, rng, count=60):
    """Complementary pairs, some degenerate, followed by as many others."""
    z = rng.normal(size=(count, cone.dim))
    x = np.array([reference.project(cone, row) for row in z])
    y = np.array([reference.project(cone.dual, -row) for row in z])
    x[::5], y[::7] = 0, 0
    u, v = x[::-1], np.roll(y, 1, axis=0)
    others = [
        (x + y, y),
        (x - y, y),
        (x, y - x),
        (x, x),
        (-x, -y),
        (u, v),
        (z, z[::-1]),
    ]
    kind = rng.integers(len(others), size=count)
    wrong = np.array(others)[kind, :, np.arange(count)]
    return np.concatenate([x, wrong[:, 0]]), np.concatenate([y, wrong[:, 1]])


def distances(cone, x, y):
    return np.linalg.norm(x - [reference.project(cone, z) for z in x - y], axis=1)


@pytest.mark.parametrize(("cone", "phi"), cases(QUICK) + cases(SLOW, pytest.mark.slow))
def test_zero_exactly_at_complementary_pairs(cone, phi, rng):
    x, y = pairs(cone, rng)
    size = np.linalg.norm(phi(cone, x, y), axis=1)
    gap = distances(cone, x, y)
    rooted = isinstance(getattr(phi, "theta", None), theta.SquareRoot)
    assert np.all(gap[:60] < 1e-13)
    assert np.all(size[:60] < (1e-6 if rooted else 1e-11))
    far = size[gap > 0.1]
    if rooted or isinstance(phi, cf.Commuting):
        far = far[np.isfinite(far)]
    assert len(far) >= 5
    assert np.all(far > 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["HermitianPSD", "QuaternionPSD", "Albert"])
@pytest.mark.parametrize("phi", [GENERAL[k] for k in ("fb", "signed", "pairs-product")])
def test_the_other_symmetric_cones(name, phi, rng):
    cone = jc.Albert() if name == "Albert" else getattr(jc, name)(2)
    z = rng.normal(size=(8, cone.dim))
    x = np.asarray(cone.project(z))
    size = np.linalg.norm(phi(cone, np.r_[x, z], np.r_[x - z, z]), axis=1)
    assert np.all(size[:8] < 1e-10)
    assert np.all(size[8:] > 1e-3)


NUMBERS = st.just(0.0) | st.floats(1e-3, 5) | st.floats(-5, -1e-3)


@pytest.mark.parametrize("phi", [jax.jit(phi) for phi in SCALAR])
@given(a=NUMBERS, b=NUMBERS)
def test_scalar_functions(phi, a, b):
    assert (float(phi(a, b)) == 0) == (a >= 0 and b >= 0 and a * b == 0)


@pytest.mark.parametrize("crossed", [False, True])
@pytest.mark.parametrize("cone", [MIXED, jc.PSD(3)])
def test_eigenvalue_merit(cone, crossed, rng):
    x, y = pairs(cone, rng)
    value = np.asarray(cf.eigenvalue_merit(FB, cone, x, y, crossed=crossed))
    assert np.all(value[:60] < 1e-24)
    assert np.all(value[distances(cone, x, y) > 0.1] > 1e-6)


def test_eigenwise_reads_a_spectral_function(rng):
    frame = np.linalg.qr(rng.normal(size=(3, 3)))[0]

    def at(*values):
        return reference.svec(frame * np.array(values) @ frame.T)

    phi, cone = cf.Eigenwise(NR), jc.PSD(3)
    # f(t) = (t - 2)^2
    np.testing.assert_allclose(phi(cone, at(0, 2, 2), at(4, 0, 0)), 0, atol=1e-14)
    value = phi(cone, at(-1, 2, 3), at(9, 0, 1))
    np.testing.assert_allclose(value, [-1, 0, 1, 0, 0, 0], atol=1e-14)
    assert np.isnan(phi(cone, at(1, 2, 3), rng.normal(size=6))[0])
    value = phi(jc.Lorentz(3), [2.0, 0, 1], [1.0, 0, 0])
    np.testing.assert_allclose(value, [1, 1, 0])


def test_natural_residual_needs_no_algebra(rng):
    cone = jc.Circular(3, 0.3)
    x, y = pairs(cone, rng)
    size = np.linalg.norm(cf.NaturalResidual()(cone, x, y), axis=1)
    np.testing.assert_allclose(size, distances(cone, x, y), atol=1e-13)

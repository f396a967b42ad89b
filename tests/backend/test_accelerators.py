"""Everything lowers for GPUs and TPUs: no callback, no float64, no rounded product."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc

CONE = jc.Product(jc.Zero(1), jc.Orthant(2), jc.Lorentz(3), jc.PSD(2))
ONES = np.ones(CONE.dim, np.float32)


def conic(A, cone=CONE):
    return jc.ConicProgram(ONES, A, ONES, cone, np.diag(ONES))


def nonlinear(A):
    return jc.NonlinearProgram(
        lambda x, A: jnp.sum(jnp.cosh(A @ x)), lambda x, _: x, CONE, args=A
    )


def complementarity(A):
    return jc.Complementarity(lambda x, A: A @ x - 1, CONE, A)


def gradient(build, *method, **settings):
    def loss(A):
        return jnp.sum(jc.solve(build(A), *method, **settings).x)

    return jax.value_and_grad(loss)


def slow(name, function):
    return pytest.param(function, id=name, marks=pytest.mark.slow)


CIRCULAR = jc.Circular(CONE.dim, np.float32(0.5))
PROGRAMS = [
    pytest.param(jax.hessian(lambda A: jnp.sum(CONE.project(A))), id="projection"),
    pytest.param(gradient(conic), id="conic"),
    slow("conic batch", lambda A: jax.vmap(gradient(conic))(jnp.stack([A] * 40))),
    slow(
        "conic smoothed", gradient(conic, jc.PathFollowing(smoothing=np.float32(0.1)))
    ),
    slow("conic lifted", gradient(lambda A: conic(A, CIRCULAR), start=ONES)),
    slow("eigenproblem", gradient(lambda A: jc.Eigenproblem(A, CONE))),
    slow("nonlinear", gradient(nonlinear, start=ONES)),
    slow(
        "nonlinear, Krylov",
        gradient(nonlinear, jc.AugmentedLagrangian(matrix_free=True), start=ONES),
    ),
    slow("complementarity", gradient(complementarity)),
    slow(
        "complementarity, Krylov",
        gradient(complementarity, jc.SmoothingNewton(matrix_free=True)),
    ),
    slow(
        "search", lambda A: jc.search(jc.Eigenproblem(A, CONE), key=jax.random.key(0))
    ),
]


@pytest.mark.parametrize("function", PROGRAMS)
def test_lowering_in_float32_when_float64_is_on(function):
    traced = jax.jit(function).trace(np.diag(ONES))
    # Python's own numbers enter as float64 scalars, and are converted at once.
    assert not re.search(r"f64\[\d", str(traced.jaxpr))
    for name in ("cuda", "tpu"):
        text = traced.lower(lowering_platforms=(name,)).as_text()
        assert "callback" not in text
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert products
        assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)

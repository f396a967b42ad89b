"""The main programs do not grow unseen: tracing and compiling take time for each equation.

Each bound is about a tenth above the count. Raise one only for a gain that is worth it.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import jaxcone as jc
from bench._models import MODELS
from bench.layers import WORKLOADS, instance, jaxcone_layer
from tests.launches import count

pytestmark = pytest.mark.slow

N = 44
ONES = np.ones(N)
ORTHANT = jc.Orthant(N)
ONE_SIZE = jc.Product(*[jc.Lorentz(4)] * 11)
EIGHT_SIZES = jc.Product(*map(jc.Lorentz, range(2, 10)))


def equations(jaxpr):
    """With those of every loop, branch and call; of a choice by platform, the CPU's."""
    total = len(jaxpr.eqns)
    for equation in jaxpr.eqns:
        inner = list(jaxprs_in_params(equation.params))
        if equation.primitive.name == "staged":
            shapes = (
                jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype)
                for v in equation.invars
            )
            inner = [jax.make_jaxpr(equation.params["function"])(*shapes).jaxpr]
        by_platform = equation.params.get("branches_platforms")
        total += sum(map(equations, inner[:1] if by_platform else inner))
    return total


def conic(cone, quadratic=True):
    return lambda A: (
        jc.solve(jc.ConicProgram(ONES, A, ONES, cone, A if quadratic else None)).x
    )


def nonlinear(A):
    program = jc.NonlinearProgram(
        lambda x, A: jnp.sum(jnp.cosh(A @ x)), lambda x, _: x, ORTHANT, A
    )
    return jc.solve(program, start=ONES).x


PROGRAMS = {
    "LP": conic(ORTHANT, quadratic=False),
    "one size of Lorentz block": conic(ONE_SIZE),
    "eight sizes of Lorentz block": conic(EIGHT_SIZES),
    "nonlinear": nonlinear,
    "complementarity": lambda A: jc.solve(
        jc.Complementarity(lambda x, A: A @ x - 1, ORTHANT, A)
    ),
    "search": lambda A: jc.search(jc.Eigenproblem(A, ORTHANT), key=jax.random.key(0)),
    "spectrum": lambda A: jc.spectrum(jc.Eigenproblem(A, jc.Lorentz(N)), starts=0),
}
BOUNDS = {
    "LP": 3500,
    "one size of Lorentz block": 7200,
    "eight sizes of Lorentz block": 7700,
    "nonlinear": 5300,
    "complementarity": 4200,
    "search": 5300,
    "spectrum": 7200,
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_number_of_equations(name, set_cores):
    set_cores(2)
    assert equations(jax.make_jaxpr(PROGRAMS[name])(np.eye(N)).jaxpr) <= BOUNDS[name]


counted = pytest.mark.skipif(
    jax.__version_info__ >= (0, 11), reason="it reads 0.10's jaxprs"
)


@counted
@pytest.mark.parametrize(
    ("workload", "written"), [("qp20", 1600), ("socp20", 2400), ("sdp20", 2400)]
)
def test_what_a_dense_layer_costs_an_accelerator(workload, written):
    data, q = instance(workload, 0, 128)
    layer = jaxcone_layer(WORKLOADS[workload][1], None)
    both = jax.value_and_grad(lambda *data: jnp.sum(layer(*data) ** 2))
    found = count(both, q, data.P, data.A, data.b)
    assert 500 < found.written <= written
    assert found.written < found.executed <= 20_000 and found.round_trips <= 60


@counted
@pytest.mark.parametrize("name", [*MODELS][:11])
def test_what_a_model_costs_an_accelerator(name):
    model = MODELS[name](np.random.default_rng(0), 32)
    layer = jc.cvxpy.CvxpyLayer(model.problem, [*model.values], [model.output])
    both = jax.value_and_grad(lambda values: model.loss(layer(*values)[0]))
    found = count(both, [*model.values.values()])
    limits = 4000 if name in ("risk_budget", "max_cut") else 3000, 40_000, 100
    if name in ("logistic", "capped_softmax", "trading"):
        limits = 5000, 60_000, 150
    assert found.executed > 1000 and np.all(np.less_equal(found[:3], limits)), found


@counted
def test_what_four_contacts_cost_an_accelerator(rng):
    def loss(*data):
        sol = jax.vmap(lambda *data: jc.solve(jc.gallery.coulomb_friction(*data)))(
            *data
        )
        return jnp.sum(sol.x**2)

    H, mu = rng.normal(size=(128, 12, 14)), rng.uniform(0.1, 0.9, (128, 4))
    data = H @ H.mT, np.matvec(H, rng.normal(size=(128, 14))), mu
    found = count(jax.value_and_grad(loss, (0, 1, 2)), *data)
    assert 1000 < found.written <= 5500 and found.round_trips <= 100


@counted
def test_what_many_spectra_cost_an_accelerator(rng):
    spectra = jax.vmap(
        lambda A: jc.spectrum(jc.Eigenproblem(A, jc.Lorentz(6)), starts=0)
    )
    found = count(spectra, rng.normal(size=(300, 6, 6)))
    assert 5 < found.round_trips <= 200 and found.library_calls <= 40


@counted
def test_the_length_of_a_search_on_an_accelerator():
    found = count(
        lambda A: jc.search(jc.Eigenproblem(A, jc.Lorentz(N)), key=jax.random.key(0)),
        np.eye(N),
        run=False,
    )
    assert 1000 < found.written <= 3000

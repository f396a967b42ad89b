"""The main programs do not grow unseen: tracing and compiling take time for each equation.

Each bound is about a tenth above the count. Raise one only for a gain that is worth it.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import jaxcone as jc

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


def layer(A):
    return jax.vmap(jax.grad(lambda A: conic(ORTHANT)(A).sum()))(jnp.stack([A] * 128))


PROGRAMS = {
    "LP": conic(ORTHANT, quadratic=False),
    "QP layer": layer,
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
    "QP layer": 7700,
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

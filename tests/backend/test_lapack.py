"""No batched program hands LAPACK enough work for jaxlib to split it and hang."""

import math
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc
from jaxcone._backend import lapack

# What jaxlib counts for a square matrix, in units of its order cubed.
OPERATIONS = {"getrf": 1, "potrf": 1 / 3, "geqrf": 4 / 3, "syevd": 4, "heevd": 12}
OPERATIONS |= {"gesdd": 10, "geev": 10}
CONE = jc.Product(jc.PSD(5), jc.PSD(5), jc.HermitianPSD(3), jc.Lorentz(3))
ONES = np.ones(CONE.dim)


@pytest.fixture(autouse=True)
def two_cores(set_cores):
    set_cores(2)


def split_calls(function, *arguments):
    """The factorisations in a program that jaxlib would split among threads."""
    text = jax.jit(function).lower(*arguments).as_text()
    calls = re.findall(r"@lapack_.(\w+)_ffi.*: \(tensor<([\dx]+)x", text)
    assert calls
    split = []
    for name, shape in calls:
        *batch, rows, columns = map(int, shape.split("x"))
        cost = OPERATIONS.get(name, 1 / rows) * rows * columns * min(rows, columns)
        if math.prod(batch) > math.ceil(2e5 / cost):
            split.append((name, shape))
    return split


@pytest.mark.parametrize("shape", [(0, 2), (1, 1), (23, 1), (2, 3), (5, 16)])
def test_pieces_give_the_whole_result(rng, shape):
    matrices = rng.normal(size=(*shape, 20, 20))
    matrices += matrices.mT
    batched = jax.vmap(jax.vmap(lapack.eigh))
    values, vectors = batched(matrices)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(matrices), atol=1e-12)
    np.testing.assert_allclose(
        matrices @ vectors, vectors * values[..., None, :], atol=1e-12
    )
    assert not split_calls(batched, matrices)


def test_an_argument_may_be_shared(rng):
    lower = np.tril(rng.normal(size=(7, 300, 300)) / 300) + np.eye(300)
    rhs = rng.normal(size=(5, 300))
    solve = jax.vmap(jax.vmap(lapack.cho_solve, (0, None)), (None, 0))
    expected = np.linalg.solve(lower @ lower.mT, rhs[:, None, :, None])[..., 0]
    np.testing.assert_allclose(solve(lower, rhs), expected, atol=1e-12)


def test_plain_jax_would_be_split():
    assert split_calls(jnp.linalg.eigh, np.zeros((23, 20, 20)))


def gradient(build, **settings):
    return jax.grad(lambda A: jnp.sum(jc.solve(build(A), **settings).x))


def nonlinear(A):
    return jc.NonlinearProgram(
        lambda x, A: jnp.sum(jnp.cosh(A @ x)), lambda x, _: x, CONE, args=A
    )


SOLVERS = {
    "conic": gradient(lambda A: jc.ConicProgram(ONES, A, ONES, CONE, A @ A.T)),
    "nonlinear": gradient(nonlinear, start=ONES),
    "complementarity": gradient(
        lambda A: jc.Complementarity(lambda x, A: A @ x - 1, CONE, A)
    ),
    "search": lambda A: jc.search(jc.Eigenproblem(A, CONE), key=jax.random.key(0)),
    "spectrum": lambda A: jc.spectrum(jc.Eigenproblem(A, jc.Lorentz(CONE.dim))),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_no_solver_is_split(name):
    batch = jax.ShapeDtypeStruct((999, CONE.dim, CONE.dim), float)
    assert not split_calls(jax.vmap(SOLVERS[name]), batch)


TWO_BLOCKS = """
import os
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, jaxcone as jc
cone = jc.Product(jc.PSD(20), jc.PSD(21))
gradient = jax.jit(jax.grad(lambda x: (cone.project(x) ** 3).sum()))
x = jax.random.normal(jax.random.key(0), (256, cone.dim))
print(all(bool(jax.numpy.isfinite(gradient(x)).all()) for _ in range(100)))
"""


@pytest.mark.slow
def test_two_matrix_blocks_do_not_hang_on_two_cores():
    command = [sys.executable, "-c", TWO_BLOCKS]
    result = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert result.stdout.strip() == "True", result.stderr

"""Krylov solves, against dense ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcone._linalg.krylov import (
    KrylovInverse,
    krylov_solve,
    stabilised_solve,
    truncated_cg,
)


@pytest.mark.parametrize("method", ["GMRES", "BiCGStab", "CG"])
def test_solves_and_reports_its_error(rng, method):
    definite = method == "CG"
    root = np.eye(30) + 0.1 * rng.normal(size=(30, 30))
    matrix = jnp.asarray(root @ root.T if definite else root)

    def jacobi(h):
        return h / jnp.diagonal(matrix)

    @jax.jit
    def solve(rhs, rtol):
        if method == "BiCGStab":
            return stabilised_solve(matrix.__matmul__, rhs, rtol, jacobi, 100)
        return krylov_solve(
            matrix.__matmul__,
            rhs,
            rtol,
            preconditioner=jacobi,
            definite=definite,
            restart=5,
        )

    rhs = rng.normal(size=30)
    for size, rtol in [(1e-200, 1e-10), (1.0, 1e-2)]:
        solution, error = solve(size * rhs, rtol)
        left = np.linalg.norm(matrix @ solution / size - rhs) / np.linalg.norm(rhs)
        assert 1e-3 * rtol < left <= rtol
        assert error == pytest.approx(left, rel=1e-3)
    assert not np.any(solve(0 * rhs, 1e-3)[0])


def test_negative_curvature_is_found():
    diagonal, rhs = jnp.array([3.0, 2.0, -1.0]), jnp.array([1.0, 1.0, 0.1])
    step, bend, _ = truncated_cg(lambda h: diagonal * h, rhs, 1e-10, lambda h: h, 10)
    assert step @ rhs > 0 and bend @ (diagonal * bend) < 0


def test_an_inverse_gives_nan_for_no_solution():
    matrix = jnp.array([[1.0, 2.0], [0.0, 0.0]])
    solve = jax.jit(lambda b: KrylovInverse(lambda h: matrix @ h).solve_transposed(b))
    assert np.isnan(solve(jnp.array([1.0, 0.0]))).all()

"""Affine complementarity problems with planted solutions, solved in one compiled loop."""

import jax
import numpy as np

import jaxcone as jc


def affine(x, args):
    return args[0] @ x + args[1]


def planted(cone, count, *, monotone, seed=0):
    """M and q. M is `L L' / n + 0.1 I` plus a skew part, or else has normal entries."""
    rng, n = np.random.default_rng(seed), cone.dim
    L, S = rng.normal(size=(2, count, n, n)) / n**0.5
    M = L @ L.mT + 0.1 * np.eye(n) + (S - S.mT) / 2 if monotone else S
    z = rng.normal(size=(count, n))
    x = np.asarray(cone.project(z))
    return M, x - z - np.einsum("kij,kj->ki", M, x)


def solver(cone, method, tol):
    """A function from stacked (M, q) to stacked solutions, one after another."""

    def solve(args):
        return jc.solve(jc.Complementarity(affine, cone, args), method, tol=tol)

    return jax.jit(lambda data: jax.lax.map(solve, data))

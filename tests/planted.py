"""Conic programs with a planted solution, and a NumPy check of any answer."""

from typing import NamedTuple

import numpy as np

import jaxcone as jc

from .reference import project, project_dual


class Planted(NamedTuple):
    P: np.ndarray | None
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    x: np.ndarray
    y: np.ndarray
    s: np.ndarray

    def program(self, blocks):
        return jc.ConicProgram(self.q, self.A, self.b, jc.Product(*blocks), self.P)

    def astype(self, dtype):
        return Planted(*(None if part is None else part.astype(dtype) for part in self))


def plant(rng, n, blocks, quadratic=True, z=None, A=None):
    """A program whose solution is known, by Moreau's decomposition of a random z."""
    m = sum(block.dim for block in blocks)
    A = rng.normal(size=(m, n)) if A is None else A
    x = rng.normal(size=n)
    z = rng.normal(size=m) if z is None else z
    y = project_dual(blocks, z)
    s = project(blocks, -z)
    root = rng.normal(size=(n, n))
    P = root @ root.T / n + 0.1 * np.eye(n) if quadratic else None
    q = -A.T @ y - (P @ x if quadratic else 0)
    return Planted(P, q, A, A @ x + s, x, y, s)


def kkt_error(data, blocks, solution):
    """The largest relative error in the optimality conditions."""
    x, y, s = (np.asarray(v, float) for v in (solution.x, solution.y, solution.s))
    Px = np.zeros_like(x) if data.P is None else data.P @ x

    def relative(error, *terms):
        size = max(np.abs(term).max(initial=1e-300) for term in terms)
        return np.abs(error).max(initial=0) / size

    Ax, Ay = data.A @ x, data.A.T @ y
    return max(
        relative(Ax + s - data.b, Ax, s, data.b),
        relative(Px + data.q + Ay, Px, data.q, Ay),
        relative(s - project(blocks, s), s, data.b),
        relative(y - project_dual(blocks, y), y),
        relative(s @ y, np.abs(data.b) @ np.abs(y), np.abs(data.q) @ np.abs(x), x @ Px),
    )

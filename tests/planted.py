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


def projection_jacobian(blocks, z, step=1e-5):
    """The Jacobian of the dual projection by differences, or None beside a kink."""
    centre = project_dual(blocks, z)
    ahead, behind = (
        np.array([project_dual(blocks, z + h) - centre for h in size * np.eye(len(z))])
        / size
        for size in (step, -step)
    )
    return (ahead + behind) / 2 if np.abs(ahead - behind).max() < 1e-3 else None


def newton_matrix(data, blocks, z):
    """The Jacobian of the projection equations in (x, z); None unless it is regular."""
    V = projection_jacobian(blocks, z)
    if V is None:
        return None
    P = np.zeros((len(data.q),) * 2) if data.P is None else data.P
    matrix = np.block([[P, data.A.T @ V], [data.A, V - np.eye(len(z))]])
    return matrix if np.linalg.cond(matrix) < 1e5 else None


def resolve(data, blocks):
    """x, z and the Newton matrix for a strictly convex program; None if degenerate.

    Douglas-Rachford sweeps come close, and Newton steps finish.
    """
    P, q, A, b = data[:4]
    inverse, z = np.linalg.inv(P + A.T @ A), data.y - data.s
    for _ in range(400):
        y = project_dual(blocks, z)
        x = inverse @ (A.T @ (b - 2 * y + z) - q)
        z = y + A @ x - b
    for _ in range(8):
        y = project_dual(blocks, z)
        residual = np.append(P @ x + q + A.T @ y, A @ x + y - z - b)
        matrix = newton_matrix(data, blocks, z)
        if matrix is None:
            return None
        if np.abs(residual).max() < 1e-12:
            return x, z, matrix
        x, z = np.split(np.append(x, z) - np.linalg.solve(matrix, residual), [len(q)])
    return None


def gradient_of_squares(data, blocks):
    """x and the gradient of `sum(x ** 2)` in q; None for a degenerate program."""
    root = resolve(data, blocks)
    if root is None:
        return None
    x, z, matrix = root
    return x, -np.linalg.solve(matrix.T, np.append(2 * x, 0 * z))[: len(x)]

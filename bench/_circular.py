"""The circular-cone programs and starting points of Armijo, Bello-Cruz and Haeser."""

import jax
import numpy as np

import jaxcone as jc

ANGLES = {f"{k} pi / 12": k * np.pi / 12 for k in range(1, 6)}


def instance(n, angle, seed):
    return jc.gallery.circular_program(n, angle, key=jax.random.key(seed))


def data(problem):
    """c, A and b of `min c'x` with `A x = b`."""
    m = problem.q.size // 2
    return np.asarray(problem.q), np.asarray(problem.A[:m]), np.asarray(problem.b[:m])


def starts(n, angle, seed):
    """SP0 to SP3: x, and the multiplier of `A x - b = 0`."""
    rng, m = np.random.default_rng(seed), n // 2
    inside = rng.uniform(size=n)
    inside[0] += np.linalg.norm(inside[1:]) / np.tan(angle)
    return [
        (np.zeros(n), np.zeros(m)),
        (inside, np.zeros(m)),
        (np.eye(1, n)[0], np.ones(m)),
        (rng.uniform(size=n), rng.uniform(size=m)),
    ]


def kkt_residual(problem, angle, x, y):
    """The absolute norm of `A x - b` and `x - project(x - c + A'y)`, in NumPy."""
    c, A, b = data(problem)
    x, y = np.asarray(x), np.asarray(y)
    z = x - c + A.T @ y
    radius = np.linalg.norm(z[1:])
    if radius > z[0] * np.tan(angle):
        edge = np.append(np.cos(angle), np.sin(angle) * z[1:] / radius)
        z = max(z @ edge, 0) * edge
    return np.hypot(np.linalg.norm(A @ x - b), np.linalg.norm(x - z))


def by_default(problem, angle, start=None):
    """The default method's residual and steps."""
    n = problem.q.size
    if start is not None:
        start = jc.Start(start[0], np.append(-start[1], np.zeros(n)))
    solution = jc.solve(problem, start=start)
    residual = kkt_residual(problem, angle, solution.x, -solution.y[: n // 2])
    return residual, int(solution.steps)


def _cost(x, args):
    return args[0] @ x


def _equalities(x, args):
    return args[1] @ x - args[2]


def as_published(problem, angle, start):
    """The same for Algorithm 1 on the reduced equations."""
    n = problem.q.size
    reduced = jc.NonlinearProgram(
        _cost, _equalities, jc.Zero(n // 2), data(problem), domain=jc.Circular(n, angle)
    )
    method = jc.ProjectionEquations(as_printed=True)
    solution = jc.solve(reduced, method, start=jc.Start(*start), tol=1e-12)
    return kkt_residual(problem, angle, solution.x, solution.y), int(solution.steps)

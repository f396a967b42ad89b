"""Planted sparse LPs, QPs and SOCPs without matrices, at sizes ten times apart."""

import numpy as np
import scipy.sparse

import jaxcone as jc

from ._harness import Table, isolated, timed


def planted(kind, n, seed=0):
    """A program with about five entries in each row, and its least value."""
    rng = np.random.default_rng(seed)
    equal = n // 4
    blocks = [jc.Lorentz(4)] * (n // 2) if kind == "SOCP" else [jc.Orthant(2 * n)]
    cone = jc.Product(jc.Zero(equal), *blocks)

    def sparse(rows):
        index = np.repeat(np.arange(rows), 5), rng.integers(n, size=5 * rows)
        return scipy.sparse.csr_array((rng.normal(size=5 * rows), index), (rows, n))

    A = scipy.sparse.vstack([sparse(equal + n), -scipy.sparse.eye_array(n)])
    x, z = rng.normal(size=n), rng.normal(size=cone.dim)
    s = np.asarray(cone.project(-z))
    root = sparse(n // 2)
    P = root.T @ root if kind == "QP" else None
    Px = np.zeros(n) if P is None else P @ x
    q = -Px - A.T @ (z + s)
    return jc.ConicProgram(q, A, A @ x + s, cone, P), x @ (Px / 2 + q)


def measure(kind, n):
    problem, value = planted(kind, n)
    method = jc.AugmentedLagrangian(matrix_free=True)
    solution, seconds = timed(lambda: jc.solve(problem, method, tol=1e-7))
    error = abs(float(solution.value) / value - 1)
    return solution.status.name, int(solution.steps), f"{error:.0e}", seconds


def run(options):
    sizes = [200] if options.quick else [200, 2000] + [20000] * options.full
    rows = []
    for kind in ("LP", "QP", "SOCP"):
        for n in sizes:
            result, memory = isolated(measure, kind, n)
            rows.append([kind, f"{n:,}", *result, memory])
    header = ["Kind", "Variables", "Status", "Steps", "Error in the value"]
    yield Table("sparse-programs", [*header, "Seconds with compiling", "Peak MB"], rows)

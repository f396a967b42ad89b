"""Time and memory for a Lorentz eigenpair of a large sparse matrix, with a gradient."""

import jax
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxcone as jc

from ._harness import Table, isolated, timed


def matrix(kind, n):
    if kind == "grid Laplacian":
        sides = (10 ** (power := round(np.log10(n)) // 2), n // 10**power)
        paths = (
            scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(m, m))
            for m in sides
        )
        return scipy.sparse.kronsum(*paths, format="coo")
    rng = np.random.default_rng(0)
    index = np.repeat(np.arange(n), 5), rng.integers(0, n, 5 * n)
    A = scipy.sparse.coo_array((rng.normal(size=5 * n), index), shape=(n, n))
    return (A + A.T).tocoo() if kind == "random symmetric" else A


def measure(kind, n):
    A = matrix(kind, n)

    def eigenvalue(entries, index):
        problem = jc.Eigenproblem(BCOO((entries, index), shape=(n, n)), jc.Lorentz(n))
        sol = jc.solve(problem, jc.PseudoTransient(matrix_free=True))
        return sol.value, sol

    data = A.data, np.column_stack(A.coords).astype(np.int32)
    program = (
        jax.jit(jax.value_and_grad(eigenvalue, has_aux=True)).lower(*data).compile()
    )
    ((value, sol), gradient), seconds = timed(program, *data)
    # The eigenvalue is homogeneous in A, so <gradient, A> must equal it.
    error = float(abs(gradient @ A.data / value - 1))
    return [sol.status.name, int(sol.steps), float(sol.residual), error, seconds]


def run(options):
    sizes = [1000] if options.quick else [1000, 10_000, 100_000]
    cases = [("random", n) for n in sizes] + [("random symmetric", sizes[-1])]
    cases += [("grid Laplacian", sizes[-1])] if options.full else []
    rows = []
    for kind, n in cases:
        cells, megabytes = isolated(measure, kind, n)
        rows.append([kind, f"{n:,}", *cells, megabytes])
    header = ["Matrix", "n", "Status", "Steps", "Residual", "Gradient error", "Seconds"]
    yield Table("eigen-sparse", [*header, "Peak MB"], rows)

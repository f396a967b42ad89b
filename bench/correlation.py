"""The nearest correlation matrix of order 500 beside SCS; as a plain NLP with --full."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scs

import jaxcone as jc

from ._harness import Table, best_time, isolated, timed


def instance(order):
    """Symmetric, with a unit diagonal and other entries uniform in [-1, 1]."""
    upper = np.triu(np.random.default_rng(0).uniform(-1, 1, (order, order)), 1)
    return upper + upper.T + np.eye(order)


def kkt_residual(G, X, y):
    """The largest entry of `diag(X) - 1` and of `X - project(G + diag(y))`, in NumPy."""
    values, vectors = np.linalg.eigh(G + np.diag(y))
    nearest = vectors * np.maximum(values, 0) @ vectors.T
    return max(np.abs(np.diagonal(X) - 1).max(), np.abs(X - nearest).max())


def by_gallery(G):
    solution = jc.solve(jc.gallery.nearest_correlation(G), tol=1e-7)
    return jc.smat(solution.x), solution.y


def by_scs(G):
    """X, y and SCS's own measure of the seconds. Its triangle goes by columns."""
    order = len(G)
    row, column = np.triu_indices(order)
    weights = np.where(row == column, 1, 2**0.5)
    identity = scipy.sparse.eye_array(row.size, format="csr")
    A = scipy.sparse.vstack([identity[np.flatnonzero(row == column)], -identity])
    data = {
        "P": scipy.sparse.csc_matrix(identity),
        "A": scipy.sparse.csc_matrix(A),
        "b": np.append(np.ones(order), np.zeros(row.size)),
        "c": -weights * G[row, column],
    }
    cone = {"z": order, "s": [order]}
    result = scs.SCS(data, cone, eps_abs=1e-7, eps_rel=0, verbose=False).solve()
    X = np.zeros_like(G)
    X[row, column] = X[column, row] = result["x"] / weights
    milliseconds = result["info"]["setup_time"] + result["info"]["solve_time"]
    return X, -result["y"][:order], milliseconds / 1000


def plain(order):
    """Solve with default settings, and check a gradient against the gallery's values."""
    G = instance(order)
    weights, direction = np.random.default_rng(1).normal(size=(2, order, order))

    def loss(G, weights):
        problem = jc.NonlinearProgram(
            lambda x, G: jnp.sum((jc.smat(x) - G) ** 2) / 2,
            lambda x, G: jnp.diagonal(jc.smat(x)) - 1,
            jc.Zero(order),
            G,
            domain=jc.PSD(order),
        )
        solution = jc.solve(problem)
        return jnp.sum(weights * jc.smat(solution.x)), solution

    (gradient, solution), seconds = timed(
        jax.jit(jax.grad(loss, has_aux=True)), G, weights
    )
    residual = kkt_residual(G, np.asarray(jc.smat(solution.x)), np.asarray(solution.y))
    ahead, behind = (
        jc.smat(
            jc.solve(jc.gallery.nearest_correlation(G + h * direction), tol=1e-12).x
        )
        for h in (1e-6, -1e-6)
    )
    error = (
        np.sum(gradient * direction) / (np.sum(weights * (ahead - behind)) / 2e-6) - 1
    )
    counts = solution.status.name, int(solution.steps)
    return *counts, f"{residual:.0e}", f"{abs(error):.0e}", seconds


def run(options):
    order = 60 if options.quick else 500
    G = instance(order)
    ours, seconds = best_time(by_gallery, G, repeats=2)
    *theirs, peer = by_scs(G)
    ours, theirs = (kkt_residual(G, *map(np.asarray, pair)) for pair in (ours, theirs))
    header = [
        "Order",
        "Seconds",
        "Residual",
        "SCS's seconds",
        "Its residual",
        "Speed-up",
    ]
    row = [order, seconds, f"{ours:.0e}", peer, f"{theirs:.0e}", peer / seconds]
    yield Table("correlation", header, [row])
    if options.full:
        rows = []
        for order in (160, 500):
            result, memory = isolated(plain, order)
            rows.append([order, f"{order * (order + 1) // 2:,}", *result, memory])
        header = [
            "Order",
            "Variables",
            "Status",
            "Steps",
            "Residual",
            "Gradient's error",
        ]
        header += ["Seconds with compiling", "Peak MB"]
        yield Table("correlation-plain", header, rows)

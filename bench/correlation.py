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


def plain(order, posed):
    """Solve with default settings, and check a gradient against the gallery's values."""
    G = instance(order)
    weights, direction = np.random.default_rng(1).normal(size=(2, order, order))

    def distance(x, G):
        return jnp.sum((jc.smat(x) - G) ** 2) / 2

    def excess(x, _):
        return jnp.diagonal(jc.smat(x)) - 1

    def loss(G, weights):
        zero, psd = jc.Zero(order), jc.PSD(order)
        if posed == "domain":
            problem = jc.NonlinearProgram(distance, excess, zero, G, domain=psd)
        else:
            problem = jc.NonlinearProgram(
                distance, lambda x, G: (excess(x, G), x), jc.Product(zero, psd), G
            )
        solution = jc.solve(problem, start=jc.svec(jnp.eye(order)))
        return jnp.sum(weights * jc.smat(solution.x)), solution

    (gradient, solution), seconds = timed(
        jax.jit(jax.grad(loss, has_aux=True)), G, weights
    )
    X, y = np.asarray(jc.smat(solution.x)), np.asarray(solution.y[:order])
    residual = kkt_residual(G, X, y)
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
        for posed in ("domain", "constraint"):
            result, memory = isolated(plain, order, posed)
            rows.append([order, posed, *result, memory])
        header = ["Order", "PSD as", "Status", "Steps", "Residual", "Gradient's error"]
        header += ["Seconds with compiling", "Peak MB"]
        yield Table("correlation-plain", header, rows)

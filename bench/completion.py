"""Low-rank matrix completion on the grid of Armijo, Bello-Cruz and Haeser (counts)."""

import itertools

import numpy as np

import jaxcone as jc

from ._harness import Table

ORDER = 10
FIRST_SEED = 1000
"""The tests use seeds below it."""


def instance(rank, density, seed):
    """A product of normal factors, of which that share of the entries is known."""
    rng = np.random.default_rng([rank, round(100 * density), seed])
    matrix = rng.normal(size=(ORDER, rank)) @ rng.normal(size=(rank, ORDER))
    mask = rng.permutation(ORDER**2).reshape(ORDER, ORDER) < round(density * ORDER**2)
    return mask * matrix, mask


def kkt_residual(known, mask, rank, solution):
    """The paper's absolute norm(H), from the formulas of (5.6) in NumPy."""
    x, y = np.asarray(solution.x), np.asarray(solution.y)
    X, Y = x[: known.size].reshape(known.shape), np.asarray(jc.smat(x[known.size :]))
    L, M = y[: known.size].reshape(known.shape), np.asarray(jc.smat(y[known.size : -1]))
    in_Y = (L @ X.T + X @ L.T) / 2 - (M @ Y + Y @ M - M) + y[-1] * np.eye(ORDER)
    parts = [mask * X - known - L + Y @ L, in_Y, X - Y @ X, Y @ Y - Y]
    parts.append(min(y[-1], rank - np.trace(Y)))
    return np.sqrt(sum(np.sum(part**2) for part in parts))


def misfit(known, mask, X):
    return np.linalg.norm(mask * X - known) / np.linalg.norm(known)


def alternating_least_squares(known, mask, rank, sweeps=500):
    """From the leading singular vectors of the known entries."""
    U = np.linalg.svd(known)[0][:, :rank]

    def best(factor, known, mask):
        return (np.linalg.pinv(mask[:, :, None] * factor) @ known[:, :, None])[:, :, 0]

    for _ in range(sweeps):
        V = best(U, known.T, mask.T)
        U = best(V, known, mask)
        if misfit(known, mask, U @ V.T) < 1e-9:
            break
    return U @ V.T


def run(options):
    count, rows = 3 if options.quick else 20, []
    for rank, density in itertools.product((1, 2, 3), (0.1, 0.2, 0.3)):
        results = []
        for seed in range(FIRST_SEED, FIRST_SEED + count):
            known, mask = instance(rank, density, seed)
            problem = jc.gallery.matrix_completion(known, mask, rank)
            solution = jc.solve(problem, tol=1e-11)
            X = np.asarray(solution.x[: known.size]).reshape(known.shape)
            ours = misfit(known, mask, X)
            # X = 0 has misfit 1.
            reached = kkt_residual(known, mask, rank, solution) <= 1e-8 and ours < 0.99
            theirs = misfit(known, mask, alternating_least_squares(known, mask, rank))
            results.append((reached, int(solution.steps), ours, theirs))
        rows.append(((rank, density), np.array(results)))
    rows.append((("all", "all"), np.concatenate([results for _, results in rows])))
    header = ["Rank", "Known", "norm(H) <= 1e-8", "Median steps", "Exact fits"]
    header += ["Exact fits, ALS", "Worst misfit", "Worst misfit, ALS"]
    yield Table("completion", header, [[*cell, *_summary(r)] for cell, r in rows])


def _summary(results):
    reached, steps, ours, theirs = results.T
    return [
        f"{int(reached.sum())} of {len(results)}",
        int(np.median(steps)),
        *(int(np.sum(fits <= 1e-6)) for fits in (ours, theirs)),
        *(f"{fits.max():.1e}" for fits in (ours, theirs)),
    ]

"""Whether `search` ever finds a value that a complete spectrum lacks."""

import numpy as np

import jaxcone as jc

from ._harness import Table, data_folder
from ._spectrum import each_spectrum, search_each, uniform

STARTS = 100


def run(options):
    tallies = {}
    for n in (3, 5) if options.quick else range(2, 10):
        for name, audits in check_order(n, 25 if options.quick else 625):
            tallies.setdefault(name, []).extend(audits)
    yield table("spectrum-checks", tallies)

    if options.data is not None and not options.quick:
        tallies = {}
        for path in sorted(data_folder(options, "matrices").glob("*.mtx")):
            A = jc.io.read_matrix(path)
            A = np.asarray(A.todense() if hasattr(A, "todense") else A, float)
            cone = jc.Lorentz(len(A))
            found = jc.spectrum(jc.Eigenproblem(A, cone), starts=0)
            (searched,) = search_each([A], cone, STARTS)
            tallies[f"{path.stem} ({len(A)})"] = [audit(A, cone, found, searched)]
        yield table("spectrum-public", tallies)


def check_order(n, count):
    """The name and the audits of each set of matrices of order n."""
    rng, lorentz, orthant = np.random.default_rng(n), jc.Lorentz(n), jc.Orthant(n)
    sets = [("Uniform", lorentz, uniform(rng, count, n, s)) for s in (True, False)]
    if n <= 5:
        sets.append(("Integer", lorentz, integers(rng, count, n)))
    if n == 5:
        sets.append(("Uniform", orthant, uniform(rng, count, n, False)))
        sets.append(("Integer", orthant, integers(rng, count, n)))
    for kind, cone, matrices in sets:
        lists = each_spectrum(matrices, cone), search_each(matrices, cone, STARTS)
        audits = [
            audit(A, cone, *found) for A, *found in zip(matrices, *lists, strict=True)
        ]
        yield f"{kind} entries, {type(cone).__name__}", audits


def integers(rng, count, n):
    """Small integers, of which a share that varies from matrix to matrix is zero."""
    kept = rng.random((count, n, n)) < rng.uniform(0.2, 1, (count, 1, 1))
    return rng.integers(-2, 3, (count, n, n)) * kept.astype(float)


def audit(A, cone, found, searched):
    """Completeness, both counts, the worst residual, and the farthest value of search."""
    size, count = np.linalg.norm(A) or 1, int(found.count)
    values, upper, x = (
        np.asarray(a)[:count] for a in (found.values, found.upper, found.vectors)
    )
    y = (x @ A.T - values[:, None] * x) / size
    both = np.vstack([x, y])
    if isinstance(cone, jc.Lorentz):
        outside = np.linalg.norm(both[:, 1:], axis=1) - both[:, 0]
    else:
        outside = -both.min(axis=1)
    residual = np.append(outside, np.abs(np.sum(x * y, axis=1))).max(initial=0)
    points = np.asarray(searched.values)[:, None]
    misses = np.abs(np.clip(points, values, upper) - points).min(axis=1, initial=np.inf)
    farthest = misses.max(initial=0) / size * bool(found.complete)
    return bool(found.complete), count, len(points), residual, farthest


def table(name, tallies):
    header = ["Set", "Matrices", "Complete", "Entries", "Found by search"]
    header += ["Worst residual", "Farthest from the list", "Farther than 1e-6"]
    rows = []
    for label, audits in tallies.items():
        *counts, residuals, misses = map(np.array, zip(*audits, strict=True))
        totals = [len(audits), *(int(column.sum()) for column in counts)]
        worst = f"{residuals.max():.0e}", f"{misses.max():.0e}"
        rows.append([label, *totals, *worst, int(np.sum(misses > 1e-6))])
    return Table(name, header, rows)

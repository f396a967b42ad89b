"""How often the starts of `search` converge, and how much of a spectrum they find."""

import jax
import numpy as np

import jaxcone as jc
from tests.eigen.truth import lorentz_values, uniform_matrix

from ._harness import Table

CASES = [
    ("Lorentz(200)", jc.Lorentz(200), np.float64),
    ("20 x Lorentz(3)", jc.Product(*[jc.Lorentz(3)] * 20), np.float64),
    ("Orthant(60)", jc.Orthant(60), np.float64),
    ("Circular(20, 0.5)", jc.Circular(20, 0.5), np.float64),
    ("PSD(6)", jc.PSD(6), np.float64),
    *((f"Lorentz({n})", jc.Lorentz(n), np.float32) for n in (6, 20, 100)),
]


def searches(cone, symmetric, count, starts, dtype=np.float64):
    rng = np.random.default_rng(cone.dim)
    for seed in range(count):
        A = uniform_matrix(rng, cone.dim, symmetric).astype(dtype)
        yield (
            A,
            jc.search(
                jc.Eigenproblem(A, cone), key=jax.random.key(seed), starts=starts
            ),
        )


def run(options):
    count, rows = 2 if options.quick else 100 if options.full else 20, []
    for name, cone, dtype in CASES:
        shares = [
            np.mean(
                [found.hits.sum() for _, found in searches(cone, sym, count, 20, dtype)]
            )
            for sym in (True, False)
        ]
        rows.append([name, dtype.__name__, *(f"{share / 20:.1%}" for share in shares)])
    yield Table(
        "search-convergence", ["Cone", "Dtype", "Symmetric", "Asymmetric"], rows
    )

    rows = []
    for n in [*range(3, 10), 12, 20] if options.full else [3, 6, 9, 20]:
        true = matched = reported = 0
        for symmetric in True, False:
            for A, found in searches(jc.Lorentz(n), symmetric, 10 * count, 100):
                close = (
                    np.abs(np.asarray(found.values)[:, None] - lorentz_values(A)) < 1e-8
                )
                reported, true = reported + close.shape[0], true + close.shape[1]
                matched += close.any(axis=0).sum()
        rows.append([n, true, matched, reported - matched])
    header = ["n", "True eigenvalues", "Found", "False or repeated"]
    yield Table("search-coverage", header, rows)

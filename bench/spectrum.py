"""The time of a complete spectrum, beside NumPy's ordinary eigenvalue routines."""

import numpy as np

import jaxcone as jc

from ._harness import Table, best_time, timed
from ._spectrum import spectra, uniform


def run(options):
    rng, rows = np.random.default_rng(0), []
    n, order = (100, 8) if options.quick else (1000, 16)

    def compare(name, function, argument, baseline_name, baseline):
        found, seconds = best_time(function, argument)
        assert np.all(found.complete)
        times = [timed(baseline)[1]]
        while sum(times) < 1:
            times.append(timed(baseline)[1])
        rows.append([name, seconds, baseline_name, min(times), seconds / min(times)])

    A, S = (uniform(rng, 1, n, symmetric)[0] for symmetric in (False, True))
    H = uniform(rng, 1, 2 * n, False)[0]
    compare(
        f"Lorentz({n})",
        jc.spectrum,
        jc.Eigenproblem(A, jc.Lorentz(n)),
        f"`eigvals` at {2 * n} and `eig` at {n}",
        lambda: (np.linalg.eigvals(H), np.linalg.eig(A)),
    )
    compare(
        f"Lorentz({n}), symmetric",
        jc.spectrum,
        jc.Eigenproblem(S, jc.Lorentz(n)),
        f"`eigh` at {n}",
        lambda: np.linalg.eigh(S),
    )
    small, doubled = uniform(rng, 1000, 6, False), uniform(rng, 1000, 12, False)
    compare(
        "1,000 x Lorentz(6), one call",
        lambda matrices: spectra(matrices, jc.Lorentz(6)),
        small,
        "batched `eigvals` at 12 and `eig` at 6",
        lambda: (np.linalg.eigvals(doubled), np.linalg.eig(small)),
    )
    P = uniform(rng, 1, order, False)[0]
    halves = uniform(rng, 2**order, order // 2, False)
    compare(
        f"Orthant({order})",
        jc.spectrum,
        jc.Eigenproblem(P, jc.Orthant(order)),
        f"batched `eig` of {2**order:,} at {order // 2}",
        lambda: np.linalg.eig(halves),
    )
    header = ["Problem", "Seconds", "NumPy baseline", "Seconds", "Ratio"]
    yield Table("spectrum-time", header, rows)

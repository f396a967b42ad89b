"""Tables 3 and 5 of Chen and Pan: eigenvalues found from 100 starts, and true counts."""

import equinox as eqx
import jax
import numpy as np

import jaxcone as jc

from ._harness import Table
from ._spectrum import each_spectrum, mean_with_error, search_each, uniform

STARTS = 100
METHODS = {
    "SNM1": jc.NaturalEquation(as_printed=True),
    "SNM2": jc.NormalEquation(quotient="point", as_printed=True),
}

# For each order: of 1,000 matrices, those with 1, ..., 5 and with more eigenvalues found;
# then the mean count and the percentage on the boundary.
PUBLISHED = {
    (3, "SNM1"): [
        (399, 2, 453, 1, 145, 0, 2.49, 64.3),
        (400, 6, 432, 2, 140, 20, 2.55, 72.0),
        (417, 5, 400, 4, 130, 44, 2.61, 77.9),
        (457, 3, 369, 6, 129, 36, 2.49, 82.3),
        (506, 1, 354, 3, 103, 33, 2.34, 85.8),
        (600, 4, 283, 4, 78, 31, 2.09, 87.9),
        (659, 0, 241, 3, 69, 26, 1.94, 91.4),
    ],
    (3, "SNM2"): [
        (399, 8, 454, 6, 133, 0, 2.47, 64.4),
        (403, 48, 397, 26, 112, 14, 2.45, 73.5),
        (421, 54, 360, 27, 113, 24, 2.47, 80.0),
        (465, 61, 318, 23, 100, 24, 2.30, 83.8),
        (510, 63, 291, 22, 71, 20, 2.09, 86.9),
        (576, 56, 224, 22, 60, 17, 1.86, 88.0),
        (573, 42, 188, 12, 47, 15, 1.61, 91.2),
    ],
    (5, "SNM1"): [
        (681, 0, 281, 0, 38, 0, 1.71, 72.0),
        (756, 0, 211, 1, 29, 3, 1.56, 80.1),
        (765, 1, 210, 0, 23, 1, 1.53, 85.2),
        (791, 1, 185, 0, 20, 3, 1.47, 88.6),
        (865, 0, 115, 1, 18, 1, 1.31, 92.0),
        (910, 0, 79, 1, 9, 1, 1.20, 95.8),
        (916, 0, 5, 0, 79, 0, 1.33, 85.3),
    ],
    (5, "SNM2"): [
        (605, 69, 210, 15, 23, 0, 1.55, 69.1),
        (599, 67, 141, 18, 13, 1, 1.30, 77.1),
        (544, 74, 134, 9, 11, 1, 1.19, 82.0),
        (490, 75, 95, 12, 4, 0, 0.99, 85.5),
        (487, 63, 38, 11, 7, 0, 0.81, 88.6),
        (441, 38, 30, 7, 3, 0, 0.65, 92.3),
        (377, 39, 29, 5, 0, 0, 0.56, 92.2),
    ],
}


def run(options):
    samples = 1000 if options.full else 10 if options.quick else 50
    header = [
        "n",
        "Method",
        "Sample",
        "% with 0, 1, ..., 5, more",
        "Mean",
        "% boundary",
    ]
    for number in 3, 5:
        orders = (3, 9) if options.quick else range(3, 10)
        rows = [row for n in orders for row in rerun(number, n, samples)]
        yield Table(f"chen-pan-{number}", header, rows)


def rerun(number, n, samples):
    rows = []
    rng, cone = np.random.default_rng([number, n]), jc.Lorentz(n)
    matrices = uniform(rng, 1000, n, symmetric=number == 3)
    starts = rng.uniform(-100, 100, (samples, STARTS, n))
    for name, method in METHODS.items():
        *shares, mean, boundary = PUBLISHED[number, name][n - 3]
        shares = _percentages([1000 - sum(shares), *shares])
        rows.append([n, f"{name}, paper", 1000, shares, f"{mean:.2f}", boundary])
        found = [
            distinct(solve_from(jc.Eigenproblem(A, cone), method, points))
            for A, points in zip(matrices, starts, strict=False)
        ]
        rows.append([n, name, *tally(found)])
    found = search_each(matrices[:samples], cone, STARTS)
    rows.append([n, "Default", *tally([each.interior for each in found])])
    true = list(each_spectrum(matrices, cone))
    assert all(each.complete for each in true)
    found = [each.interior[: each.count] for each in true]
    for size in sorted({samples, 1000}):
        rows.append([n, "True", *tally(found[:size])])
    return rows


@eqx.filter_jit
def solve_from(problem, method, starts):
    def one(start):
        sol = jc.solve(problem, method, start=start, tol=1e-8, max_steps=100)
        return sol.value, sol.x, sol.residual <= 1e-6

    return jax.lax.map(one, starts)


def distinct(runs):
    """For each distinct eigenvalue reached, whether its eigenvector is interior."""
    values, vectors, solved = jax.device_get(runs)
    order = np.argsort(values[solved])
    x = vectors[solved][order][np.diff(values[solved][order], prepend=-np.inf) > 1e-6]
    return x[:, 0] - np.linalg.norm(x[:, 1:], axis=1) > 1e-6


def tally(found):
    counts = np.array([len(interior) for interior in found])
    shares = _percentages(np.bincount(np.minimum(counts, 6), minlength=7))
    boundary = 100 * (1 - np.concatenate(found).mean())
    return len(found), shares, mean_with_error(counts), f"{boundary:.1f}"


def _percentages(counts):
    return ", ".join(f"{100 * count / sum(counts):.0f}" for count in counts)

"""Tables 1, 2, 4 and 6 and Figure 1 of Chen and Pan: how often one start converges."""

import jax
import numpy as np
import scipy.linalg
import scipy.stats

import jaxcone as jc
from jaxcone.gallery.transformations import lyapunov, stein

from ._harness import Table
from ._spectrum import uniform

SNM1 = jc.NaturalEquation(as_printed=True)
SNM2 = jc.NormalEquation(as_printed=True)

# Blocks, their dimension, then the published percentage and mean steps of each method.
LYAPUNOV = [
    (1, 100, 97.4, 7.4, 100, 10.4),
    (1, 200, 97.5, 7.5, 100, 11.8),
    (1, 300, 97.1, 7.5, 99.9, 12.7),
    (1, 500, 97.4, 7.6, 100, 14.2),
    (5, 80, 100, 9.5, 100, 11.3),
    (5, 40, 100, 9.1, 100, 10.6),
    (10, 30, 100, 9.6, 100, 10.7),
    (10, 10, 100, 9.1, 100, 8.2),
    (50, 6, 100, 8.7, 100, 8.7),
    (100, 3, 100, 6.7, 100, 6.5),
]
STEIN = [
    (1, 100, 71.9, 8.5, 100, 7.8),
    (1, 200, 70.5, 8.5, 100, 8.0),
    (1, 300, 68.1, 8.5, 100, 8.1),
    (1, 500, 74.7, 8.7, 100, 8.3),
    (5, 80, 100, 11.2, 100, 9.2),
    (5, 40, 99.9, 10.7, 100, 9.2),
    (10, 30, 100, 11.3, 100, 9.8),
    (10, 10, 100, 9.7, 100, 8.2),
    (50, 6, 99.7, 8.9, 100, 8.2),
    (100, 3, 100, 5.8, 100, 6.6),
]
SYMMETRIC = [
    (1, 50, 93, 81.2, 0, None),
    (1, 100, 75, 116.7, 0, None),
    (1, 150, 57.8, 124.6, 0, None),
    (1, 200, 42.2, 134.8, 0, None),
    (5, 80, 80.6, 109.4, 0, None),
    (5, 40, 91.4, 76.6, 1.2, 25),
    (10, 30, 91.8, 70.3, 5.0, 23.7),
    (10, 10, 84.2, 33.6, 74.4, 20.1),
    (50, 6, 88.8, 24.9, 83.6, 18.1),
    (100, 4, 91.6, 15.3, 92.8, 13.1),
]
ASYMMETRIC = [
    (1, 50, 98.2, 37.0, 0, None),
    (1, 100, 97, 51.0, 0, None),
    (1, 150, 94.2, 68.3, 0, None),
    (1, 200, 89.4, 76.7, 0, None),
    (5, 80, 97.8, 45.5, 0, None),
    (5, 40, 98.2, 34.8, 0, None),
    (10, 50, 98.0, 38.9, 0, None),
    (10, 10, 93.2, 20.8, 0, None),
    (50, 8, 95.2, 19.9, 0, None),
    (100, 4, 96.4, 12.5, 0, None),
]


def transformation(build):
    build = jax.jit(build)
    return lambda rng, n: np.asarray(build(rng.uniform(-1, 1, n)))


def general(symmetric):
    return lambda rng, n: uniform(rng, 1, n, symmetric)[0]


# The table's number, its blocks, its rows, the step limit and the paper's sample size.
EXPERIMENTS = [
    (1, transformation(lyapunov), LYAPUNOV, 100, 1000),
    (2, transformation(stein), STEIN, 100, 1000),
    (4, general(True), SYMMETRIC, 300, 500),
    (6, general(False), ASYMMETRIC, 300, 500),
]


def run(options):
    header = ["Cone", "Sample", "SNM1, paper", "SNM1", "SNM2, paper", "SNM2", "Default"]
    for number, block, published, limit, size in EXPERIMENTS:
        rows = [
            rerun(block, line, limit, size, options)
            for line in published
            if not options.quick or line[0] * line[1] <= 100
        ]
        yield Table(f"chen-pan-{number}", header, rows)
    yield figure(500 if options.full else 10 if options.quick else 50)


def rerun(block, line, limit, size, options):
    r, n, *figures = line
    samples = int(np.clip(1000 * size / (r * n) ** 2, 5, 100))
    samples = size if options.full else 10 if options.quick else samples
    row = [f"{r} x {n}", samples]
    for method, paper in (SNM1, figures[:2]), (SNM2, figures[2:]):
        steps = count_steps(block, r, n, method, samples, limit)
        row += [describe(*paper), summary(steps, samples, paper, size)]
    return [*row, summary(count_steps(block, r, n, None, samples, limit), samples)]


def figure(samples):
    runs = [count_steps(general(True), 1, 100, m, samples, 1000) for m in (SNM1, None)]
    rows = [
        [limit, samples, *(summary(steps[steps <= limit], samples) for steps in runs)]
        for limit in (50, 100, 200, 300, 400, 500, 700, 1000)
    ]
    return Table("chen-pan-figure", ["Step limit", "Sample", "SNM1", "Default"], rows)


def count_steps(block, r, n, method, samples, limit):
    """The steps of the runs that converge. Every method meets the same problems."""
    rng, cone, steps = (
        np.random.default_rng([r, n]),
        jc.Product(*[jc.Lorentz(n)] * r),
        [],
    )
    for _ in range(samples):
        A = scipy.linalg.block_diag(*(block(rng, n) for _ in range(r)))
        start = rng.uniform(-1, 1, r * n)
        problem = jc.Eigenproblem(A, cone)
        sol = jc.solve(
            problem,
            method,
            start=start,
            tol=1e-8,
            max_steps=limit,
            history=bool(method),
        )
        # The paper stops at norm(F) <= 1e-8, where `solve` may take one more step.
        met = np.flatnonzero(np.asarray(sol.history.residual) <= 1e-8) if method else []
        taken = met[0] if len(met) else sol.steps
        # The paper's test is absolute; the residual is relative, and for norm(x) = 1.
        steps += [int(taken)] * bool(sol.residual <= 1e-6)
    return np.array(steps)


def describe(percent, steps):
    return f"{percent:.3g}%" + ("" if steps is None else f", {steps:.1f}")


def summary(steps, samples, paper=None, size=None):
    """The share that converges and its mean steps, starred if the paper's differ."""
    text = describe(100 * len(steps) / samples, steps.mean() if len(steps) else None)
    if paper is None:
        return text
    solved = round(paper[0] * size / 100)
    counts = [[len(steps), samples - len(steps)], [solved, size - solved]]
    differs = scipy.stats.fisher_exact(counts).pvalue < 0.01
    if len(steps) > 2 and paper[1] is not None and steps.std():
        differs |= scipy.stats.ttest_1samp(steps, paper[1]).pvalue < 0.01
    return text + " *" * bool(differs)

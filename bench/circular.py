"""Circular-cone programs from the paper's four starts: the default and Algorithm 1."""

import numpy as np

from . import _circular
from ._harness import Table


def _cells(solver, n, angle, count):
    """For each start, how many instances reach 1e-8; and the median number of steps."""
    results = []
    for seed in range(count):
        problem = _circular.instance(n, angle, seed)
        results.append(
            [solver(problem, angle, s) for s in _circular.starts(n, angle, seed)]
        )
    residuals, steps = np.array(results).T
    reached = residuals <= 1e-8
    worst = f"{residuals.max():.0e}"
    return [
        *(f"{row.sum()} / {count}" for row in reached),
        int(np.median(steps)),
        worst,
    ]


def run(options):
    n, count = (60, 2) if options.quick else (1000, 10)
    # A failing run of Algorithm 1 takes 100 dense least-squares steps.
    published = (n, count) if options.full or options.quick else (n, 2)
    methods = [
        ("Default", _circular.by_default, n, count),
        ("Algorithm 1", _circular.as_published, *published),
    ]
    rows = [
        [name, label, n, *_cells(solver, n, angle, count)]
        for name, solver, n, count in methods
        for label, angle in _circular.ANGLES.items()
    ]
    header = ["Method", "Angle", "n", "SP0", "SP1", "SP2", "SP3", "Median steps"]
    yield Table("circular", [*header, "Worst residual"], rows)

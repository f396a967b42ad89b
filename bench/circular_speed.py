"""Circular-cone programs: the default's time beside Clarabel's; n = 5000 with --full."""

import clarabel
import numpy as np
import scipy.sparse

from . import _circular
from ._harness import Table, best_time, isolated, timed


def by_clarabel(problem, angle):
    """Its residual and its own measure of the seconds, on the Lorentz form."""
    c, A, b = _circular.data(problem)
    m, n = A.shape
    stretch = scipy.sparse.diags_array(np.append(np.tan(angle), np.ones(n - 1)))
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    solution = clarabel.DefaultSolver(
        scipy.sparse.csc_matrix((n, n)),
        c,
        scipy.sparse.csc_matrix(scipy.sparse.vstack([A, -stretch])),
        np.append(b, np.zeros(n)),
        [clarabel.ZeroConeT(m), clarabel.SecondOrderConeT(n)],
        settings,
    ).solve()
    y = -np.array(solution.z[:m])
    return _circular.kkt_residual(problem, angle, solution.x, y), solution.solve_time


def large(n, angle):
    (residual, steps), seconds = timed(
        _circular.by_default, _circular.instance(n, angle, 0), angle
    )
    return f"{residual:.0e}", steps, seconds


def run(options):
    n, rows = 100 if options.quick else 1000, []
    for label, angle in _circular.ANGLES.items():
        problem = _circular.instance(n, angle, 0)
        (ours, _), seconds = best_time(_circular.by_default, problem, angle, repeats=2)
        theirs, peer = by_clarabel(problem, angle)
        rows.append(
            [label, seconds, f"{ours:.0e}", peer, f"{theirs:.0e}", peer / seconds]
        )
    header = ["Angle", "Seconds", "Residual", "Clarabel's seconds", "Its residual"]
    yield Table("circular-speed", [*header, "Speed-up"], rows)
    if options.full:
        result, memory = isolated(large, 5000, 5 * np.pi / 12)
        header = ["n", "Residual", "Steps", "Seconds with compiling", "Peak MB"]
        yield Table("circular-large", header, [[5000, *result, memory]])

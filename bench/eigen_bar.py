"""Time and memory for the lowest eigenvalue of a damaging bar, on fine meshes."""

import jaxcone as jc
from tests.eigen.audits import damaging_bar

from ._harness import Table, isolated, timed


def measure(cells):
    problem = jc.Eigenproblem(*damaging_bar(cells))
    (_, first), (sol, seconds) = (timed(jc.lowest, problem) for _ in range(2))
    return [sol.status.name, f"{sol.value:.5f}", int(sol.steps), seconds, first]


def run(options):
    rows = []
    for cells in [1000] if options.quick else [1000, 100_000]:
        results, megabytes = isolated(measure, cells)
        rows.append([f"{cells:,}", *results, megabytes])
    header = ["Cells", "Status", "Eigenvalue", "Steps", "Seconds", "First call, s"]
    yield Table("eigen-bar", [*header, "Peak MB"], rows)

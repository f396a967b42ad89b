"""Nonlinear semidefinite programs from control, from X = I and K = 0, beside SciPy."""

import jaxcone as jc

from ._control import PLANTS
from ._harness import Table


def run(options):
    rows = []
    for name, plant in [*PLANTS.items()][: 2 if options.quick else None]:
        sol = jc.solve(plant.program(), start=plant.start())
        values = (f"{value:.7g}" for value in (sol.value, plant.value()))
        rows.append([name, sol.status.name, int(sol.steps), *values])
    yield Table("control", ["Plant", "Status", "Steps", "Value", "SciPy"], rows)

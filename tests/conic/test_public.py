"""The public sets reach their reference values, and no status on them is false."""

import csv

import jax
import pytest

import jaxcone as jc
from bench.public_sets import judge

MAY_FAIL = {"lpi_ex72a"}
"""Its certificate has entries at the rounding level of the others."""


@pytest.mark.slow
@pytest.mark.parametrize("name", ["maros_meszaros", "sdplib", "cbf", "netlib", "cblib"])
def test_public_set(data, name):
    with open(data / name / "reference.csv") as file:
        references = list(csv.DictReader(file))
    wrong = {}
    for reference in references:
        path = next((data / name).glob(f"{reference['name']}.*"))
        solution = jc.solve(jc.io.read_problem(path))
        status, value = solution.status.name, float(solution.value)
        claims = status in ("solved", "infeasible", "unbounded")
        excused = reference["name"] in MAY_FAIL and not claims
        if not (judge(reference, status, value)[1] or excused):
            wrong[reference["name"]] = status, value
        jax.clear_caches()
    assert references and not wrong

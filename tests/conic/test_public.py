"""The public sets reach their reference values, and no status on them is false."""

import csv

import jax
import pytest

import jaxcone as jc
from bench.public_sets import judge

UNDECIDED = {"netlib": 2, "cblib": 1}
"""How many infeasible problems may end without a certificate that passes its check."""


@pytest.mark.slow
@pytest.mark.parametrize("name", ["maros_meszaros", "sdplib", "cbf", "netlib", "cblib"])
def test_public_set(data, name):
    with open(data / name / "reference.csv") as file:
        references = list(csv.DictReader(file))
    wrong, undecided = {}, []
    for reference in references:
        path = next((data / name).glob(f"{reference['name']}.*"))
        solution = jc.solve(jc.io.read_problem(path))
        status, value = solution.status.name, float(solution.value)
        jax.clear_caches()
        if judge(reference, status, value)[1]:
            continue
        if reference["status"] == "infeasible" and status not in (
            "solved",
            "unbounded",
        ):
            undecided.append(reference["name"])
        else:
            wrong[reference["name"]] = status, value
    assert references and not wrong
    assert len(undecided) <= UNDECIDED.get(name, 0), undecided

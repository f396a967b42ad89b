"""The public files give their reference results, plain and gzipped."""

import csv
import gzip

import equinox as eqx
import pytest

import jaxcone as jc

FILES = ["afiro", "avgas", "e226", "flugpl", "galenet", "qjh_qmatrix", "qjh_quadobj"]
FILES = [f"mps/{name}.mps" for name in FILES] + [
    "sedumi/arch0.mat",
    "sedumi/quantum.mat",
]
REFUSED = {"flugpl": "integer", "quantum": "complex"}


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
def test_reference_result(data, tmp_path, name):
    path, packed = data / name, tmp_path / "program.gz"
    packed.write_bytes(gzip.compress(path.read_bytes()))
    if path.stem in REFUSED:
        for source in (path, packed):
            with pytest.raises(ValueError, match=REFUSED[path.stem]):
                jc.io.read_problem(source)
        return
    with (path.parent / "reference.csv").open() as file:
        reference = next(
            row for row in csv.DictReader(file) if row["name"] == path.stem
        )
    problem = jc.io.read_problem(packed)
    assert eqx.tree_equal(problem, jc.io.read_problem(path))
    solution = jc.solve(problem)
    if reference["status"] == "primal_infeasible":
        assert solution.status == jc.Status.infeasible
    else:
        assert solution.success
        assert solution.value == pytest.approx(float(reference["value"]), rel=2e-6)

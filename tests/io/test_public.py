"""The public files state the programs that have their reference results.

SciPy solves these, which costs no compilation. tests/conic solves the public sets.
"""

import csv
import gzip

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

from jaxcone.io._problem import parse_program
from jaxcone.io._program import Block


@pytest.fixture(params=["plain", "gzipped"])
def read(request, data, tmp_path):
    def read(name):
        if request.param == "plain":
            return parse_program(data / name)
        (tmp_path / "program.gz").write_bytes(gzip.compress((data / name).read_bytes()))
        return parse_program(tmp_path / "program.gz")

    return read


def reference(data, name):
    with (data / "mps" / "reference.csv").open() as file:
        row = next(row for row in csv.DictReader(file) if row["name"] == name)
    return pytest.approx(float(row["value"]), rel=1e-8)


def linprog(program):
    A, b = program.A, program.b
    k = sum(block.size for block in program.blocks if block.cone == "Zero")
    assert program.P is None and not program.maximize
    return scipy.optimize.linprog(program.q, A[k:], b[k:], A[:k], b[:k], (None, None))


@pytest.mark.parametrize("name", ["afiro", "avgas", "e226"])
def test_linear_program(read, data, name):
    program = read(f"mps/{name}.mps")
    assert linprog(program).fun + program.offset == reference(data, name)


def test_infeasible_program(read):
    assert "infeasible" in linprog(read("mps/galenet.mps")).message


@pytest.mark.parametrize("name", ["qjh_qmatrix", "qjh_quadobj"])
def test_quadratic_program(read, data, name):
    q, A, b, blocks, P, offset, maximize, *_ = read(f"mps/{name}.mps")
    assert blocks == [Block("Orthant", len(b))] and not maximize
    result = scipy.optimize.minimize(
        lambda x: x @ P @ x / 2 + q @ x + offset,
        np.zeros(len(q)),
        constraints=scipy.optimize.LinearConstraint(A, ub=b),
        tol=1e-12,
    )
    assert result.fun == reference(data, name)


def test_sedumi_agrees_with_sdpa(read, data):
    """One file has the variable negated, and its diagonal block as a full one."""
    found, sdpa = read("sedumi/arch0.mat"), parse_program(data / "sdplib/arch0.dat-s")
    assert found.blocks == [Block("PSD", 161), Block("PSD", 174)] and found.maximize
    first = found.blocks[0].dim
    rows = np.r_[:first, first - 1 + np.cumsum(np.arange(1, 175))]
    embed = scipy.sparse.eye_array(len(found.b), format="csc")[:, rows]
    np.testing.assert_allclose(found.q, sdpa.q)
    np.testing.assert_allclose(found.b, embed @ sdpa.b)
    assert abs(found.A + embed @ sdpa.A).max() <= 1e-12 * abs(sdpa.A).max()


@pytest.mark.parametrize(
    ("name", "cause"),
    [("mps/flugpl.mps", "integer"), ("sedumi/quantum.mat", "complex")],
)
def test_refused_by_name(read, name, cause):
    with pytest.raises(ValueError, match=cause):
        read(name)

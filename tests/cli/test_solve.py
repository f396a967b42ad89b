"""`jaxcone solve`: the log, exit codes, and the stored format of a solution."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io

# As release 0.1 writes it, but for digits. Every later release must start from it.
VERSION_1 = """{
 "format": "jaxcone-solution",
 "version": 1,
 "status": "solved",
 "message": "The conditions hold to the tolerance on the data as given.",
 "success": true,
 "value": 2.2360679775,
 "residual": 1e-10,
 "steps": 1,
 "x": [2.2360679775, 2.0, 1.0],
 "y": [0.25, -0.2236067977, -0.1118033989, 0.4166666667, 0.3726779962, -0.1863389981,
       0.3333333333, -0.1490711985, 0.298142397],
 "s": [2.2360679775, 2.0, 1.0, 2.2360679775, -2.0, 1.0, 2.2360679775, 1.0, -2.0],
 "history": {"residual": [1.0, 1e-10], "kind": ["start", "newton"]}
}
"""


def linear_program(sense, lower, upper):
    """Optimise x + 10 subject to x >= lower and, if `upper` is given, x <= upper."""
    Path("lp.cbf").write_text(
        f"VER\n3\nOBJSENSE\n{sense}\nVAR\n1 1\nF 1\nCON\n2 2\nL+ 1\nL- 1\n"
        "OBJACOORD\n1\n0 1\nOBJBCOORD\n10\n"
        f"ACOORD\n2\n0 0 1\n1 0 {int(upper is not None)}\n"
        f"BCOORD\n2\n0 {-lower}\n1 {-(upper or 1)}\n"
    )
    return "lp.cbf"


def test_log_and_saved_solution(run, examples):
    code, out, err = run("solve", examples / "program.cbf", "--save", "a.json")
    saved, expected = json.loads(Path("a.json").read_text()), json.loads(VERSION_1)
    assert (code, err) == (0, "")
    assert "status    solved" in out and "value     2.2360679775" in out
    assert sum(line[:4].strip().isdigit() for line in out.splitlines()) == (
        saved["steps"] + 1
    )
    assert saved.keys() >= expected.keys()
    for key in ("value", "x", "y", "s"):
        np.testing.assert_allclose(saved[key], expected[key], atol=1e-7)


def two_steps_from(run, examples, start):
    Path("start.json").write_text(start)
    options = "--start start.json --max-steps 2 --quiet"
    return run("solve", examples / "program.cbf", *options.split())


@pytest.mark.slow
def test_a_solution_of_version_1_is_a_warm_start(run, examples):
    assert two_steps_from(run, examples, VERSION_1).code == 0


@pytest.mark.slow
def test_a_failure_says_what_to_try(run, examples):
    far = json.loads(VERSION_1) | {"x": [-50, 30, 70], "y": [*range(9)]}
    code, out, _ = two_steps_from(run, examples, json.dumps(far))
    assert code == 1 and out.startswith("status    max_steps") and "Raise" in out


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (VERSION_1[:200], "not a solution"),
        ("[1, 2, 3]", "not a solution"),
        (VERSION_1.replace('"version": 1', '"version": 2'), "newer release"),
        (VERSION_1.replace("0.25", "null"), "not finite"),
        (VERSION_1.replace("0.25, ", ""), "start.y"),
    ],
    ids=range(5),
)
def test_bad_starts(run, examples, text, cause):
    Path("start.json").write_text(text)
    code, _, err = run("solve", examples / "program.cbf", "--start", "start.json")
    assert code == 2 and cause in err and err.count("\n") == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("program", "code", "status", "value"),
    [
        (("MAX", 1, 2), 0, "solved", pytest.approx(12)),
        (("MAX", 3, 2), 3, "infeasible", None),
        (("MAX", 1, None), 4, "unbounded", None),
    ],
)
def test_exit_codes(run, program, code, status, value):
    result = run("solve", linear_program(*program), "--json")
    document = json.loads(result.out)
    assert (result.code, document["status"], document["value"]) == (code, status, value)


@pytest.mark.slow
def test_plot(run, examples):
    assert run("solve", examples / "program.cbf", "--plot", "a.svg").code == 0
    assert "<svg" in Path("a.svg").read_text()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("A", "b", "code", "x"),
    [([1, 1], 1, 0, [0, 1]), ([1, 1], -1, 3, None), ([1, 0], 1, 4, None)],
)
def test_sedumi_results_are_in_the_terms_of_the_file(run, A, b, code, x):
    """Minimise x1 - 2 x2 with Ax = b and x >= 0."""
    scipy.io.savemat("lp.mat", {"A": [A], "b": b, "c": [1, -2], "K": {"l": 2}})
    result = run("solve", "lp.mat", "--json")
    document = json.loads(result.out)
    assert result.code == code
    if x:
        found = [*document["x"], *document["y"], document["value"]]
        np.testing.assert_allclose(found, [*x, -2, -2], atol=1e-8)


def test_change_is_noted_in_one_line(run, examples):
    Path("a.cbf").write_text((examples / "program.cbf").read_text() + "CHANGE\n")
    code, _, err = run("solve", "a.cbf")
    assert code == 0 and err.count("\n") == 1
    assert err.startswith("jaxcone: note: a.cbf: line") and "only the first" in err

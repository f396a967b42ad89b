"""Help, the notation for cones, and one line for every bad input."""

import subprocess
import sys
from pathlib import Path

import pytest

import jaxcone as jc
from jaxcone.cli._cone import build_cone, fit_cone, parse_cone

FILES = {
    "good.csv": "1,2\n3,4",
    "wide.csv": "1,2,3\n4,5,6",
    "empty.csv": "",
    "nan.csv": "1,2\n3,nan",
    "complex.csv": "1,2\n3,4+1i",
    "markup.csv": "1,2\n3,[/bold]\x1b[2J",
    "integer.cbf": "VER\n1\nOBJSENSE\nMIN\nVAR\n1 1\nF 1\nINT\n1\n0",
}


@pytest.mark.parametrize("command", [[], ["spectrum"], ["solve"]])
def test_help_does_not_import_jax(command, examples):
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxcone", *command, "--help"],
        capture_output=True,
        text=True,
        check=True,
        cwd=examples.parent,
    )
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert result.stdout.startswith("usage: jaxcone")
    assert "jaxcone.cli" in imported and not {"jax", "numpy"} & imported


@pytest.mark.parametrize(
    ("text", "order", "blocks"),
    [
        ("Lorentz", 4, [("Lorentz", 4)]),
        ("psd", 10, [("PSD", 4)]),
        ("lorentz:3x20", 60, [("Lorentz", 3)] * 20),
        ("zero:2, psd:3+orthant", 11, [("Zero", 2), ("PSD", 3), ("Orthant", 3)]),
    ],
)
def test_cone_notation(text, order, blocks):
    cone = build_cone(fit_cone(parse_cone(text), order), None)
    assert jc.Product(cone) == jc.Product(*(getattr(jc, c)(n) for c, n in blocks))


def test_exponential_and_power_cones():
    cone = build_cone(fit_cone(parse_cone("exp:3x2,power,orthant"), 10), None, 0.3)
    assert cone == jc.Product(*[jc.Exponential()] * 2, jc.Power(0.3), jc.Orthant(1))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "required"),
        ("spectrum missing.csv", "missing.csv: No such file"),
        ("spectrum mis\x1b[2Jsing", r"mis\x1b[2Jsing"),
        ("spectrum .", "directory"),
        ("spectrum wide.csv", "not square: it is 2 x 3"),
        ("spectrum empty.csv", "empty"),
        ("spectrum nan.csv", "line 2: column 2: 'nan' is not finite"),
        ("spectrum complex.csv", "complex"),
        ("spectrum markup.csv", r"'[/bold]\x1b[2J' is not a number"),
        ("spectrum integer.cbf", "not a matrix"),
        ("spectrum good.csv --cone cube", "'cube' is not a cone"),
        ("spectrum good.csv --cone lorentz:0", "is not a cone"),
        ("spectrum good.csv --cone lorentz:3x20", "dimension 60, but the matrix has"),
        ("spectrum good.csv --cone lorentz:2,orthant", "dimension more than 2"),
        ("spectrum good.csv --cone psd", "no psd cone has dimension 2"),
        ("spectrum good.csv --cone psd,orthant", "only one block"),
        ("spectrum good.csv --cone circular", "--angle"),
        ("spectrum good.csv --cone exp:4", "exp cones have dimension 3"),
        ("spectrum good.csv --cone power", "dimension 3, but"),
        ("spectrum good.csv --alpha 0.3", "--cone power and --alpha"),
        ("spectrum good.csv --C wide.csv", "wide.csv: the matrix is not square"),
        ("spectrum good.csv --starts 0", "--starts"),
        ("spectrum good.csv --seed 1e99", "--seed"),
        ("spectrum good.csv --B wide.csv", "wide.csv: the matrix is not square"),
        ("spectrum good.csv --save good.csv", "overwrite an input"),
        ("spectrum good.csv --save a.npz", "writes JSON"),
        ("spectrum good.csv --save nowhere/a.json", "folder does not exist"),
        ("spectrum good.csv --plot a.doc", ".png"),
        ("solve integer.cbf", "integer variables"),
        ("solve good.csv", "not from .csv files"),
        ("solve integer.cbf --tol nan", "--tol"),
    ],
)
def test_bad_input_gets_one_line(run, arguments, cause):
    for name, text in FILES.items():
        Path(name).write_text(text)
    code, out, err = run(*arguments.split())
    assert (code, out) == (2, "")
    assert err.startswith("jaxcone: error: ") and cause in err
    assert err.removesuffix("\n").isprintable()

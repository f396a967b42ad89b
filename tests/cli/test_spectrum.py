"""`jaxcone spectrum`, with its eigenpairs verified in NumPy."""

import contextlib
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxcone as jc
from tests.reference import project

# From the real eigenvalues of [[D, cc'], [I, D']], and one ordinary eigenvalue.
VALUES = [3.9116695001, 6.5010432745, 7.4372505326, 8.1934772304, 9.5643928718]


def verify(document, A, cone, B=None):
    assert document["count"] == len(document["values"]) > 0
    for value, x in zip(document["values"], np.array(document["vectors"]), strict=True):
        y = A @ x - value * (x if B is None else B @ x)
        np.testing.assert_allclose(np.linalg.norm(x), 1)
        np.testing.assert_allclose(project(cone, x - y), x, atol=1e-8)


def test_complete_spectrum_of_the_example(run, examples):
    code, out, err = run("spectrum", examples / "matrix.csv", "--json", "-o", "a.json")
    document = json.loads(out)
    assert (code, err) == (0, "") and Path("a.json").read_text() == out
    assert document["complete"] and document["starts"] == 0
    assert document["interior"] == [False] * 4 + [True]
    np.testing.assert_allclose(document["values"], VALUES)
    verify(document, np.loadtxt(examples / "matrix.csv", delimiter=","), jc.Lorentz(4))


def test_table_and_plot(run, examples):
    code, out, _ = run("spectrum", examples / "matrix.csv", "--plot", "a.png")
    header, *rows, _, verdict = (line.split() for line in out.splitlines())
    assert code == 0 and header == ["eigenvalue", "residual", "eigenvector"]
    np.testing.assert_allclose([float(row[0]) for row in rows], VALUES)
    assert " ".join(verdict).endswith("The list is complete.")
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_interval(run):
    Path("a.txt").write_text("0 1 0 0\n" + "0 0 0 0\n" * 3)
    assert "1 interval" in run("spectrum", "a.txt", "--save", "a.json").out
    document = json.loads(Path("a.json").read_text())
    np.testing.assert_allclose(
        document["values"] + document["upper"], [0, 0.5], atol=1e-7
    )


def test_search_does_not_claim_to_be_complete(run, examples):
    code, out, _ = run("spectrum", examples / "matrix.csv", "--search")
    assert code == 0 and "hits" in out
    assert "may be incomplete" in out and "of 1,000 starts converged" in out


def pencil(run, A, B):
    np.savez("pencil.npz", K=A, M=B)
    options = "--name K --B-name M --cone lorentz:3x2 --starts 50 --json"
    return run("spectrum", "pencil.npz", *options.split())


@pytest.mark.slow
def test_pencil_on_a_product(run, rng):
    A, B = rng.normal(size=(6, 6)), np.diag(rng.uniform(1, 2, 6))
    document = json.loads(pencil(run, A, B).out)
    assert not document["complete"] and document["starts"] == 50
    verify(document, A, [jc.Lorentz(3)] * 2, B)


@pytest.mark.slow
def test_finding_nothing_is_a_failure(run):
    """With a skew B, an eigenvector would have <x, Ax> = 0."""
    code, out, err = pencil(run, np.eye(6), np.eye(6, k=1) - np.eye(6, k=-1))
    assert code == 1 and json.loads(out)["values"] == []
    assert "no eigenvalue" in err


def test_interrupted_search_prints_what_it_found(run, examples, monkeypatch):
    search = jc.search

    def interrupted(problem, *, progress, starts, **options):
        progress(1000, search(problem, progress=progress, starts=1000, **options))
        assert signal.getsignal(signal.SIGINT) is not signal.SIG_DFL
        raise KeyboardInterrupt

    monkeypatch.setattr(jc, "search", interrupted)
    path = examples / "matrix.csv"
    code, out, err = run("spectrum", path, "--search", "--starts", 5000, "--json")
    document = json.loads(out)
    assert code == 130 and "after 1,000 of 5,000 starts" in err
    assert document["interrupted"] and not document["complete"]
    verify(document, np.loadtxt(path, delimiter=","), jc.Lorentz(4))


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_progress_and_ctrl_c_on_a_terminal_with_two_devices(examples):
    screen, terminal = os.openpty()
    # A job in the background inherits a SIGINT that is ignored.
    script = (
        "import signal, sys; from jaxcone.cli import main;"
        "signal.signal(signal.SIGINT, signal.default_int_handler); sys.exit(main())"
    )
    arguments = "spectrum examples/matrix.csv --search --starts 1000000000 --json"
    process = subprocess.Popen(
        [sys.executable, "-c", script, *arguments.split()],
        stdout=subprocess.PIPE,
        stderr=terminal,
        cwd=examples.parent,
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2", "TERM": "xterm"},
    )
    os.close(terminal)
    try:
        shown = b""
        while b"5 found in" not in shown:
            shown += os.read(screen, 4096)
        process.send_signal(signal.SIGINT)
        with contextlib.suppress(OSError):  # A full terminal would block the process.
            while os.read(screen, 4096):
                pass
        out, _ = process.communicate(timeout=120)
    finally:
        process.kill()
        os.close(screen)
    assert process.returncode == 130 and b"compiling" in shown
    np.testing.assert_allclose(json.loads(out)["values"], VALUES)

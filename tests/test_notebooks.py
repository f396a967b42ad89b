"""The notebooks run, and are stored with their results."""

import json
import os
from pathlib import Path

import pytest

import jaxcone as jc

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
each = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook["cells"] for output in cell.get("outputs", [])]


def check_results(notebook):
    """A figure, and neither errors nor warnings."""
    assert any("image/png" in output.get("data", {}) for output in outputs(notebook))
    for output in outputs(notebook):
        assert output["output_type"] != "error"
        assert "Warning:" not in "".join(output.get("text", ""))


@each
def test_stored_with_results(path):
    check_results(json.loads(path.read_text("utf-8")))


@pytest.mark.slow
@each
def test_runs(path, tmp_path, monkeypatch, compiler):
    nbclient = pytest.importorskip("nbclient")
    pytest.importorskip("ipykernel")
    import nbformat
    from jupyter_client.kernelspec import KernelSpecManager

    package = str(Path(jc.__file__).parent.parent)
    monkeypatch.setenv("PYTHONPATH", package, prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    for name, value in compiler.items():
        monkeypatch.setenv(name, value)
    notebook = nbformat.read(path, as_version=4)
    client = nbclient.NotebookClient(notebook, timeout=900, startup_timeout=300)
    client.km = client.create_kernel_manager()
    # With no installed kernel in sight, "python3" is this interpreter.
    client.km.kernel_spec_manager = KernelSpecManager(kernel_dirs=[])
    client.execute(cwd=str(tmp_path))
    check_results(notebook)

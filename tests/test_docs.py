"""The examples in the README, the manual and the docstrings run."""

import ast
import doctest
import importlib.util
import os
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.S | re.M)
CLAIM = re.compile(r"^print\(.*\)  # (.*)$", re.M)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = [
    module.name
    for module in pkgutil.walk_packages(jc.__path__, "jaxcone.")
    if ">>>" in Path(importlib.util.find_spec(module.name).origin).read_text("utf-8")
]


@pytest.fixture(autouse=True)
def _as_a_user(tmp_path, monkeypatch):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    with jax.numpy_rank_promotion("allow"):
        yield


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))],
    ids=lambda page: str(page.relative_to(ROOT)),
)
def test_page(page, compiler):
    """In a fresh Python, which has float32 unless the page turns float64 on."""
    script = "\n".join(BLOCK.findall(page.read_text("utf-8")))
    Path("page.py").write_text(script, "utf-8")
    environment = {
        k: v for k, v in os.environ.items() if not k.startswith("JAX_ENABLE")
    }
    package = str(Path(jc.__file__).parent.parent)
    environment |= compiler | {"PYTHONPATH": package}
    result = subprocess.run(
        [sys.executable, "page.py"], capture_output=True, text=True, env=environment
    )
    assert result.returncode == 0, result.stderr
    if page.name == "README.md":
        claims = CLAIM.findall(script)
        printed = iter(result.stdout.splitlines())
        assert claims
        for claim in claims:
            assert claim in printed, f"{claim} is not, in its turn, in {result.stdout}"


@pytest.mark.parametrize("name", MODULES)
def test_docstrings(name):
    names = {"jax": jax, "jc": jc, "jnp": jnp, "np": np}
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    # Doctest's own finder would pass over a class that pickles under a public name.
    source = Path(importlib.util.find_spec(name).origin).read_text("utf-8")
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            text, title = ast.get_docstring(node) or "", getattr(node, "name", name)
            runner.run(doctest.DocTestParser().get_doctest(text, names, title, name, 0))
    assert runner.tries and not runner.failures

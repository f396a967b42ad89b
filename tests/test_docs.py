"""The examples in the README, the manual and the docstrings run."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcone as jc

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.S | re.M)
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
def test_page(page):
    namespace = {"__name__": "__main__"}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("name", MODULES)
def test_docstrings(name):
    names = {"jax": jax, "jc": jc, "jnp": jnp, "np": np}
    module = importlib.import_module(name)
    result = doctest.testmod(
        module, globs=names, optionflags=doctest.NORMALIZE_WHITESPACE
    )
    assert result.attempted and not result.failed

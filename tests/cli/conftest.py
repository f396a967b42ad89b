from pathlib import Path
from typing import NamedTuple

import pytest

from jaxcone.cli import main


class Result(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def _own_cache(tmp_path_factory, monkeypatch):
    """The tests share a cache, and leave the user's alone."""
    folder = tmp_path_factory.getbasetemp() / "cache"
    monkeypatch.setenv("JAXCONE_CACHE_DIR", str(folder))


@pytest.fixture
def examples():
    return Path(__file__).parents[2] / "examples"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        code = main([*map(str, arguments)])
        return Result(code, *capsys.readouterr())

    return run

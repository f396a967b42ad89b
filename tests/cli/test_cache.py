"""Compiled programs are reused where they apply, and a bad cache costs only time."""

import contextlib
import errno
import os
import subprocess
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxcone as jc
from jaxcone._backend.executables import keeping_executables
from jaxcone._backend.tracing import jit
from jaxcone.cli import _cache
from jaxcone.cli._cache import open_cache


@jit
def scaled(x, factor, cone):
    return factor * x, cone


def compiles(x=(1.0, 2.0), factor=2, kind=jc.Orthant):
    """Whether a call is compiled, in a run that shares only the folder with others."""
    compiling = mock.Mock(side_effect=contextlib.nullcontext)
    with keeping_executables(open_cache(), compiling, optimise=False):
        result, cone = scaled(jnp.array(x), factor, kind(2))
    np.testing.assert_array_equal(result, factor * np.array(x))
    assert cone == kind(2)
    return compiling.called


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCONE_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache" / "programs"


def test_only_new_values_reuse_a_program(folder, monkeypatch):
    assert compiles()
    assert not compiles(x=(3.0, 4.0))
    assert compiles(x=(1.0, 2.0, 3.0)) and compiles(x=(1, 2))
    assert compiles(factor=3) and compiles(kind=jc.Lorentz)
    monkeypatch.setattr(jax, "__version__", "another")
    assert compiles()


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:999] + b"?!" + b[1001:]]
)
def test_a_damaged_file_is_replaced(folder, damage):
    compiles()
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert compiles() and not compiles()


@pytest.mark.parametrize("step", ["tempfile.mkstemp", "os.replace"])
def test_a_full_or_read_only_disk(folder, step):
    with mock.patch(step, side_effect=OSError(errno.ENOSPC, "No space")):
        assert compiles() and compiles()
    assert not any(folder.iterdir())


def test_a_file_in_place_of_the_folder(folder):
    folder.parent.touch()
    assert compiles() and compiles()


@pytest.mark.skipif(os.name != "posix", reason="needs permission bits")
def test_the_cache_is_private_or_unused(folder):
    compiles()
    assert not any(path.stat().st_mode & 0o077 for path in [folder, *folder.iterdir()])
    folder.chmod(0o777)
    assert compiles()


def test_the_least_recently_used_file_goes_first(folder, monkeypatch):
    monkeypatch.setattr(_cache, "MAX_BYTES", 300)
    cache = open_cache()
    for age, name in enumerate("ab"):
        cache.put(name, bytes(100))
        os.utime(folder / f"{name}.program", (age, age))
    cache.get("a")
    cache.put("c", bytes(100))
    assert [name for name in "abc" if cache.get(name)] == ["a", "c"]


def test_beside_the_cache_of_jax(folder, tmp_path):
    settings = {
        "jax_compilation_cache_dir": str(tmp_path / "jax"),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before = {name: jax.config.values[name] for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        with mock.patch.dict(globals(), open_cache=lambda: None):
            compiles()  # This fills JAX's cache.
        jax.clear_caches()
        assert compiles() and not compiles()
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()


def test_no_cache(run, folder, tmp_path, monkeypatch):
    monkeypatch.setattr(jc, "spectrum", mock.Mock(side_effect=ValueError("enough")))
    (tmp_path / "a.txt").write_text("1 0\n0 1")
    assert "enough" in run("spectrum", "a.txt", "--no-cache").err
    assert not folder.parent.exists()
    assert "enough" in run("spectrum", "a.txt").err and folder.exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "file", "at_once"),
    [("solve", "program.cbf", 1), ("spectrum", "matrix.csv", 2)],
)
def test_a_later_command_compiles_nothing(folder, examples, name, file, at_once):
    command = [sys.executable, "-m", "jaxcone", name, examples / file, "--json"]

    def start():
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen(command, cwd=examples.parent, **pipes)

    def files():
        return {path: path.stat().st_ino for path in folder.iterdir()}

    processes = [start() for _ in range(at_once)]
    ((out, err),) = {process.communicate() for process in processes}
    kept = files()
    assert (out, err) == start().communicate() and out and not err
    assert kept and files() == kept  # A compilation would have replaced its file.

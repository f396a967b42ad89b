"""Compiled programs are reused, and a bad cache costs only time."""

import os
import subprocess
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import pytest

import jaxcone as jc
from jaxcone.cli._cache import cached


def compiles():
    """Whether a call is compiled, in a run that shares only the folder with others."""
    events, x = [], jnp.arange(2.0)

    def listen(event, **_):
        events.append(event)

    jax.monitoring.register_event_listener(listen)
    with cached(True):
        assert jax.jit(lambda x: 3 * x)(x).tolist() == [0, 3]
    jax.monitoring.unregister_event_listener(listen)
    return "/jax/compilation_cache/cache_hits" not in events


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCONE_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache" / "programs"


def test_a_program_is_reused_and_the_settings_are_restored(folder):
    before = dict(jax.config.values)
    assert compiles() and not compiles()
    assert jax.config.values == before


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-9]])
def test_a_damaged_file_is_passed_over(folder, damage):
    compiles()
    (path,) = folder.glob("*-cache")
    path.write_bytes(damage(path.read_bytes()))
    assert compiles()


def test_a_file_in_place_of_the_folder(folder):
    folder.parent.touch()
    assert compiles() and compiles()


@pytest.mark.skipif(os.name != "posix", reason="needs permission bits")
def test_the_cache_is_private_or_unused(folder):
    compiles()
    assert not folder.stat().st_mode & 0o077
    folder.chmod(0o777)
    assert compiles()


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

    processes = [start() for _ in range(at_once)]
    ((out, err),) = {process.communicate() for process in processes}
    kept = {*folder.glob("*-cache")}
    assert (out, err) == start().communicate() and out and not err
    assert kept and {*folder.glob("*-cache")} == kept

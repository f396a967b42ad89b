"""Output files are written whole or not at all, and a result is not lost."""

import argparse
import errno
import gzip
import json
import os
import sys

import numpy as np
import pytest

from jaxcone.cli._output import deliver, write_whole


def test_a_full_disk_keeps_the_old_file_and_prints_the_result(
    tmp_path, monkeypatch, capsys
):
    def fail(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "result.json"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    arguments = argparse.Namespace(json=True, save=path, plot=None)
    with pytest.raises(OSError, match=r"No space.*result\.json"):
        deliver(arguments, {"x": np.array([0.1, np.nan, np.inf])}, print, print)
    assert [*tmp_path.iterdir()] == [path] and path.read_text() == "old"
    assert json.loads(capsys.readouterr().out) == {"x": [0.1, None, None]}


@pytest.mark.skipif(os.name != "posix", reason="needs links and permission bits")
def test_links_and_permissions_survive(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.touch(mode=0o600)
    link.symlink_to(target)
    write_whole(link, b"new")
    assert link.is_symlink() and target.read_bytes() == b"new"
    assert target.stat().st_mode & 0o777 == 0o600


def test_closed_streams_get_one_line(run, examples, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdin", None)
        assert run("solve", "-") == (
            2,
            "",
            "jaxcone: error: standard input: it is closed\n",
        )
        patch.setattr(sys, "stdout", None)
        result = run("solve", examples / "program.cbf")
    assert result == (2, "", "jaxcone: error: standard output is closed\n")


def test_lack_of_memory_is_not_damage(run, tmp_path, monkeypatch):
    def exhausted(_):
        raise MemoryError

    (tmp_path / "a.gz").write_bytes(gzip.compress(b"1 2\n3 4"))
    monkeypatch.setattr(gzip, "decompress", exhausted)
    code, _, err = run("spectrum", "a.gz")
    assert code == 1 and "memory" in err and "damaged" not in err

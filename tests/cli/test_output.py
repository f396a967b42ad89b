"""Output files are written whole or not at all, and a result is not lost."""

import argparse
import errno
import json
import os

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

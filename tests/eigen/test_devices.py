import contextlib
import json
import os
import socket
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcone as jc
from tests.reference import project

from . import on_devices

pytestmark = pytest.mark.slow


def run(compiler, *argument_lists):
    """The results of one process per list of arguments, run side by side."""
    environment = (
        os.environ | compiler | {"no_proxy": "127.0.0.1", "NO_PROXY": "127.0.0.1"}
    )
    with contextlib.ExitStack() as stack:
        children = []
        for arguments in argument_lists:
            command = [sys.executable, on_devices.__file__, *map(str, arguments)]
            child = subprocess.Popen(command, stdout=subprocess.PIPE, env=environment)
            children.append(stack.enter_context(child))
            stack.callback(child.kill)
        outputs = [child.communicate(timeout=600)[0] for child in children]
        assert not any(child.returncode for child in children)
    lines = (line for output in outputs for line in output.splitlines())
    return [json.loads(line) for line in lines if line.startswith(b"{")]


@pytest.fixture(scope="module")
def alone():
    values, hits = on_devices.spectrum(None)
    assert len(values) > 1
    return values, hits


def test_four_devices_give_the_same_spectrum_and_gradients(alone, compiler):
    (results,) = run(compiler, [])
    assert_allclose(results["search"], alone, rtol=0, atol=1e-9)
    assert_allclose(results["jit"], alone, rtol=0, atol=1e-9)
    assert_allclose(results["gradients"], on_devices.gradients(None), atol=1e-9)
    # The gradient of norm(project(q))^2 is 2 project(q).
    nearest = [project([jc.Lorentz(4)], q) for q in on_devices.MATRICES[:, 0]]
    assert_allclose(results["layers"], 2 * np.array([nearest] * 2), atol=1e-7)


def test_two_processes_give_the_same_spectrum(alone, compiler):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    first, second = run(compiler, [port, 0], [port, 1])
    assert first == second
    assert_allclose(first["search"], alone, rtol=0, atol=1e-9)

"""Timing, memory and tables for the benchmarks. Importing this turns float64 on."""

import dataclasses
import os
import pickle
import platform
import re
import subprocess
import sys
import time
from pathlib import Path

import jax

jax.config.update("jax_enable_x64", True)


@dataclasses.dataclass
class Table:
    """Rows of results. Floats are shown to three digits, and None as a dash."""

    name: str
    header: list
    rows: list

    def markdown(self, caption):
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        text = "\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in lines)
        return f"{text}\n\n{caption}"


def _cell(value):
    if isinstance(value, float):
        return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"
    return "-" if value is None else str(value)


def device():
    """The hardware that JAX runs on, in words."""
    first = jax.devices()[0]
    name = f"{jax.device_count()} x {first.device_kind}"
    if first.platform == "cpu":
        info = Path("/proc/cpuinfo")
        model = info.exists() and re.search(r"model name\s*: (.*)", info.read_text())
        name = f"{os.cpu_count()} cores of {model[1] if model else platform.machine()}"
    return f"{name}, JAX {jax.__version__}"


def timed(function, *arguments):
    """The result of one call, and the seconds that it took."""
    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments))
    return result, time.perf_counter() - began


def best_time(function, *arguments, repeats=5, budget=1.0):
    """The result and the least time of up to `repeats` calls after a first, untimed one."""
    result, _ = timed(function, *arguments)
    times = []
    while len(times) < repeats and sum(times) < budget:
        times.append(timed(function, *arguments)[1])
    return result, min(times)


_CHILD = """
import pickle, resource, sys
import bench._harness
function, arguments = pickle.load(sys.stdin.buffer)
output, sys.stdout = sys.stdout.buffer, sys.stderr
result = function(*arguments)
try:  # Linux's ru_maxrss inherits the parent's peak.
    lines = open("/proc/self/status").read()
    peak = 1024 * int(lines.split("VmHWM:")[1].split()[0])
except OSError:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
output.write(b"<result>" + pickle.dumps((result, peak / 1e6)))
"""


def isolated(function, *arguments, environment=None):
    """Call a module's function in a new process: its result and the peak memory in MB."""
    child = subprocess.run(
        [sys.executable, "-c", _CHILD],
        input=pickle.dumps((function, arguments)),
        stdout=subprocess.PIPE,
        env=os.environ | (environment or {}),
        cwd=Path(__file__).parent.parent,
        check=True,
    )
    return pickle.loads(child.stdout.partition(b"<result>")[2])


def data_folder(options, name):
    """One set of public test problems."""
    if options.data is None or not (options.data / name).is_dir():
        raise SystemExit(f"This benchmark needs --data, a folder that holds {name}/.")
    return options.data / name

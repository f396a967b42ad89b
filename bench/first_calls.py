"""The wait for a first answer: the commands, the README's example and the layers."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from bench._harness import Table

ROOT = Path(__file__).parent.parent
START = "import jax; jax.numpy.ones(1).block_until_ready()"
COMMANDS = ["spectrum examples/matrix.csv --cone lorentz", "solve examples/program.cbf"]

LAYER = """
import time, jax, jax.numpy as jnp, {module}
jax.config.update("jax_enable_x64", True)
solve = lambda q, P, A, b: {solve}
loss = lambda *data: jnp.sum(jax.vmap(solve, (0, None, None, None))(*data) ** 2)
shapes = (128, 20), (20, 20), ({rows}, 20), ({rows},)
data = [jax.ShapeDtypeStruct(shape, float) for shape in shapes]
{load}
began = time.perf_counter()
jax.jit(jax.value_and_grad(loss)).lower(*data).compile()
print(time.perf_counter() - began)
"""
QPAX = LAYER.format(
    module="qpax",
    solve="qpax.solve_qp_primal(P, q, A[:5], b[:5], A[5:], b[5:], solver_tol=1e-8)",
    rows=35,
    load="",
)
ONE_SIZE, EIGHT_SIZES = [7] * 8, [3, 4, 5, 6, 8, 9, 10, 11]


def layer(cones, rows):
    return LAYER.format(
        module="jaxcone as jc",
        solve=f"jc.solve(jc.ConicProgram(q, A, b, jc.Product(jc.Zero(5), {cones}), P)).x",
        rows=5 + rows,
        load="jc.solve",
    )


def python(cache, *arguments):
    """The seconds that a new process takes, and what it prints."""
    environment = {
        key: value
        for key, value in os.environ.items()
        if key not in ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")
    }
    environment |= {"PYTHONPATH": str(ROOT), "JAXCONE_CACHE_DIR": cache}
    began = time.perf_counter()
    process = subprocess.run(
        [sys.executable, *arguments],
        cwd=ROOT,
        env=environment | {"PYTHONPYCACHEPREFIX": BYTECODE.name},
        stdout=subprocess.PIPE,
        check=True,
    )
    return time.perf_counter() - began, process.stdout


BYTECODE = tempfile.TemporaryDirectory()
"""Bytecode for every module, as an installed package has it."""


def whole_runs(example):
    """Seconds from the start of a process to its end."""
    times = {}
    for command in COMMANDS:
        with tempfile.TemporaryDirectory() as cache:
            for state in ("empty", "filled"):
                name = f"`jaxcone {command.split()[0]}`, {state} cache"
                times[name] = python(cache, "-m", "jaxcone", *command.split())[0]
    times["The README's example"] = python("", "-c", example)[0]
    return times


def compilations():
    """Seconds to trace and compile a layer."""
    scripts = {
        "QP": layer("jc.Orthant(30)", 30),
        "8 Lorentz blocks of one size": layer(f"*map(jc.Lorentz, {ONE_SIZE})", 56),
        "8 Lorentz blocks of eight sizes": layer(
            f"*map(jc.Lorentz, {EIGHT_SIZES})", 56
        ),
    }
    return {k: float(python("", "-c", text)[1]) for k, text in scripts.items()}


def medians(rounds):
    return {name: statistics.median(r[name] for r in rounds) for name in rounds[0]}


def run(options):
    readme = (ROOT / "README.md").read_text()
    example = re.search(r"```python\n(.*?)```", readme, re.S)[1]
    imports = "import scipy.linalg, jaxcone as jc; jc.solve, jc.spectrum, jc.io"
    python("", "-c", f"{imports}; import jaxcone.cli._solve; {START}")  # for bytecode

    starts, peers, runs, layers = [], [], [], []
    for _ in range(3 if options.full else 1):
        starts += [python("", "-c", START)[0] for _ in range(3)]
        runs.append(whole_runs(example))
        if not options.quick:
            layers.append(compilations())
            peers.append(float(python("", "-c", QPAX)[1]))

    def table(title, first, rounds, unit, times):
        seconds = statistics.median(times)
        rows = [[name, t, t / seconds] for name, t in medians(rounds).items()]
        header = [first, "seconds", f"multiple of {unit}"]
        return Table(title, header, [[unit, seconds, 1], *rows])

    yield table("first_calls", "process", runs, "JAX's start", starts)
    if peers:
        yield table("first_layers", "layer", layers, "qpax's QP", peers)

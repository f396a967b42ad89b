"""Value and gradient of seventeen CVXPY models, beside the fastest peer that is right."""

import subprocess
import time

import jax
import jax.numpy as jnp
import numpy as np

from bench._harness import Table, best_time, isolated
from bench._models import MODELS

PEERS = {
    "Moreau": {"solver": "MOREAU", "solver_args": {"solver": "auto"}},
    "Moreau, interior point": {"solver": "MOREAU", "solver_args": {"solver": "ipm"}},
    "diffcp": {"solver": "DIFFCP"},
    "diffcp on Clarabel": {
        "solver": "DIFFCP",
        "solver_args": {"solve_method": "Clarabel"},
    },
}
RIGHT = 1e-2, 1e-1
"""The errors in output and gradient up to which a peer counts as right."""
CHECKED = 2
"""The lanes of each batch that are compared with Clarabel."""


def layer_of(model, solver):
    arguments = model.problem, [*model.values], [model.output]
    if solver == "jaxcone":
        from jaxcone.cvxpy import CvxpyLayer

        return CvxpyLayer(*arguments)
    from cvxpylayers.jax import CvxpyLayer

    return CvxpyLayer(*arguments, **PEERS[solver])


def measure(name, solver, batch, sizes):
    """Seconds per problem, seconds to build and compile, and the worst errors."""
    model = MODELS[name](np.random.default_rng(0), batch, **sizes)
    values = [*map(jnp.asarray, model.values.values())]
    began = time.perf_counter()
    layer = layer_of(model, solver)

    def loss(values):
        (outputs,) = layer(*values)
        return model.loss(outputs), outputs

    function = jax.grad(loss, has_aux=True)
    if "diffcp" not in solver:  # which cannot be jitted
        function = jax.jit(function).lower(values).compile()
    compiling = time.perf_counter() - began
    results, seconds = best_time(function, values, repeats=20, budget=0.3)
    return seconds / batch, compiling, jax.device_get(results)


def attempt(name, solver, batch, sizes):
    """Microseconds, errors, peak MB and compile seconds; None if the solver fails."""
    try:
        found, peak = isolated(measure, name, solver, batch, sizes)
    except subprocess.CalledProcessError:
        if solver == "jaxcone":
            raise
        return None
    seconds, compiling, (gradients, outputs) = found
    model = MODELS[name](np.random.default_rng(0), batch, **sizes)
    lanes = range(min(batch, CHECKED))
    errors = np.max([model.errors(lane, outputs, gradients) for lane in lanes], axis=0)
    return 1e6 * seconds, errors, peak, compiling


def fastest_right(name, batch, peers):
    """The name and the results of the best of these peers, if one is right."""
    found = {peer: attempt(name, peer, batch, {}) for peer in peers}
    right = {peer: row for peer, row in found.items() if row and all(row[1] <= RIGHT)}
    return min(right.items(), key=lambda item: item[1][0], default=None)


def compare(name, batch, quick):
    moreau, diffcp = [*PEERS][:2], [*PEERS][2:]
    if quick:
        best = fastest_right(name, batch, moreau) or fastest_right(name, batch, diffcp)
    else:
        best = fastest_right(name, batch, PEERS)
    ours = attempt(name, "jaxcone", batch, {})
    if best is None:
        return [name, ours[0], None, None, None, *details(ours), *[None] * 3]
    peer, theirs = best
    times = [ours[0], peer, theirs[0], theirs[0] / ours[0]]
    return [name, *times, *details(ours), *details(theirs)]


def details(row):
    return [", ".join(f"{error:.0e}" for error in row[1]), *row[2:]]


def growth():
    header = ["model", "size", "microseconds", "errors", "peak MB", "compile seconds"]
    rows = []
    for name, key, sizes in (
        ("mpc", "horizon", (20, 200)),
        ("denoise", "length", (500, 50_000)),
    ):
        for size in sizes:
            row = attempt(name, "jaxcone", 1, {key: size})
            rows.append([name, f"{key} {size:,}", row[0], *details(row)])
    return Table("models_growth", header, rows)


def run(options):
    header = ["model", "microseconds", "best peer", "its microseconds", "speed-up"]
    header += ["errors", "peak MB", "compile seconds"]
    header += ["its errors", "its peak MB", "its compile seconds"]
    for batch in (32, 1, 512) if options.full else (32,):
        rows = [compare(name, batch, not options.full) for name in MODELS]
        mean = np.exp(np.mean(np.log([row[4] for row in rows if row[4]])))
        rows.append(["geometric mean", *[None] * 3, mean, *[None] * 6])
        yield Table(f"models_{batch}", header, rows)
        if batch == 32 and not options.quick:
            yield growth()

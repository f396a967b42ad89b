"""Complete spectra of many matrices, beside NumPy in a loop and Newton steps under vmap."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcone as jc
from tests.eigen.truth import lorentz_values, pareto_pairs

from ._harness import Table, best_time, timed
from ._spectrum import spectra, uniform
from .search import KEY, baseline

STARTS = 64
"""Those of plain Newton steps on each matrix, which prove nothing complete."""


def pareto_values(A):
    return [value for value, _ in pareto_pairs(A, np.eye(len(A)))]


def measure(cone, symmetric, batch):
    n, rng = cone.dim, np.random.default_rng(0)
    matrices = jnp.asarray(uniform(rng, batch, n, symmetric))
    found, seconds = best_time(spectra, matrices, cone, repeats=3)
    assert found.complete.all()
    lorentz, sample = isinstance(cone, jc.Lorentz), np.asarray(matrices[:50])
    reference = lorentz_values if lorentz else pareto_values
    expected, loop = timed(lambda: [*map(reference, sample)])
    assert [*map(len, expected)] == found.count[:50].tolist()
    newton = None
    if lorentz:
        few = matrices[: max(batch // 100, 1)]
        starts = jax.random.uniform(KEY, (STARTS, n), minval=-1)
        run = jax.jit(jax.vmap(jax.vmap(baseline, (None, 0)), (0, None)))
        newton = 1e6 * best_time(run, few, starts, repeats=1)[1] / len(few)
    ours, loop = 1e6 * seconds / batch, 1e6 * loop / len(sample)
    kind = "symmetric" if symmetric else "asymmetric"
    return [str(cone), kind, f"{batch:,}", ours, loop, loop / ours, newton]


def run(options):
    batch = 2000 if jax.default_backend() == "cpu" else 100_000
    cases = [
        (jc.Lorentz(6), batch),
        (jc.Lorentz(12), batch),
        (jc.Orthant(6), batch // 4),
    ]
    rows = [
        measure(cone, symmetric, size)
        for cone, size in cases[: 1 if options.quick else None]
        for symmetric in (True, False)
    ]
    header = ["Cone", "Matrices", "Batch", "spectrum, us", "NumPy, us", "Speed-up"]
    yield Table("many-spectra", [*header, f"Newton from {STARTS} starts, us"], rows)

"""Projections: their time beside `eigh` and as blocks multiply, and their errors."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcone as jc
from tests import reference

from ._harness import Table, best_time, timed


def _forward(cone, x, h):
    return jax.jvp(cone.project, (x,), (h,))


def _reverse(cone, x, h):
    projection, pull = jax.vjp(cone.project, x)
    return projection, pull(h)[0]


def _compiled(function, *arguments):
    """The executable, and the seconds that tracing and compiling took."""
    jax.clear_caches()
    return timed(lambda: jax.jit(function).lower(*arguments).compile())


def _points(cone):
    return tuple(map(jnp.asarray, np.random.default_rng(0).normal(size=(2, cone.dim))))


def _in_turns(calls):
    """Taking turns gives every call the same share of a drifting machine."""
    rounds = [[best_time(*call)[1] for call in calls] for _ in range(8)]
    return map(float, np.min(rounds, axis=0))


def _matrices(options):
    cones = [jc.PSD(50), jc.PSD(200), jc.HermitianPSD(100)]
    for cone in cones[1:2] if options.quick else cones:
        x, h = _points(cone)
        matrix = jc.jordan.to_matrix(cone, x)
        calls = [(jax.jit(jnp.linalg.eigh), matrix)]
        calls += [(jax.jit(mode), cone, x, h) for mode in (_forward, _reverse)]
        eigh, forward, reverse = _in_turns(calls)
        name = f"{type(cone).__name__}({cone.order})"
        yield [name, 1e3 * eigh, 1e3 * forward, forward / eigh, reverse / eigh]


def _small_matrices(options):
    count = 256
    for order in [8] if options.quick else [3, 8, 12, 13]:
        cone = jc.PSD(order)
        x, h = jnp.asarray(np.random.default_rng(0).normal(size=(2, count, cone.dim)))
        calls = [
            (jax.jit(jnp.linalg.eigh), jc.smat(x)),
            (jax.jit(_forward), cone, x, h),
        ]
        eigh, forward = (1e6 * seconds / count for seconds in _in_turns(calls))
        yield [f"PSD({order})", eigh, forward, forward / eigh]


def _blocks(options):
    for count in [10**k for k in range(2, 5 if options.quick else 7)]:
        cone = jc.Product(*[jc.Lorentz(3)] * count)
        arguments = cone, *_points(cone)
        function, compiling = _compiled(_forward, *arguments)
        seconds = best_time(function, *arguments, repeats=20)[1]
        yield [f"{count:,}", compiling, 1e3 * seconds, 1e9 * seconds / count]


def _nonsymmetric(options):
    count = 10_000
    exponents = np.linspace(0.02, 0.98, count)
    products = {
        "Exponential": jc.Product(*[jc.Exponential()] * count),
        "Power": jc.Product(*map(jc.Power, exponents)),
    }
    for name, cone in products.items():
        arguments = cone, *_points(cone)
        function, compiling = _compiled(_forward, *arguments)
        yield [name, compiling, 1e9 * best_time(function, *arguments)[1] / count]


def _errors(options):
    count, rng = 100 if options.quick else 1000, np.random.default_rng(0)
    x = rng.choice([-1, 1], (count, 3)) * 10 ** rng.uniform(-6, 6, (count, 3))
    x, exponents = (
        x.astype(np.float32),
        rng.uniform(0.02, 0.98, count).astype(np.float32),
    )
    for name, build in ("Exponential", lambda _: jc.Exponential()), ("Power", jc.Power):
        expected = np.array(list(map(reference.project, map(build, exponents), x)))
        project = jax.jit(jax.vmap(lambda a, x, build=build: build(a).project(x)))
        row = [name, count]
        for dtype in np.float64, np.float32:
            found = np.asarray(project(exponents.astype(dtype), x.astype(dtype)))
            errors = np.abs(found - expected).max(axis=1) / np.abs(x).max(axis=1)
            row.append(float(errors.max() / np.finfo(dtype).eps))
        yield row


def run(options):
    header = ["Cone", "eigh, ms", "With JVP, ms", "JVP / eigh", "VJP / eigh"]
    yield Table("projection-matrices", header, list(_matrices(options)))
    header = ["Cone", "eigh, microseconds", "With JVP, microseconds", "JVP / eigh"]
    yield Table("projection-batches", header, list(_small_matrices(options)))
    header = ["Lorentz(3) blocks", "Compile, s", "With JVP, ms", "Per block, ns"]
    yield Table("projection-blocks", header, list(_blocks(options)))
    header = ["Cone", "Compile, s", "With JVP per block, ns"]
    yield Table("projection-nonsymmetric", header, list(_nonsymmetric(options)))
    header = ["Cone", "Points", "Error in float64, eps", "Error in float32, eps"]
    yield Table("projection-errors", header, list(_errors(options)))

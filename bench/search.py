"""The time and memory of `search`, against Newton's method written plainly in JAX."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxcone as jc
from tests.eigen.truth import uniform_matrix

from ._harness import Table, best_time, isolated, timed

KEY = jax.random.key(0)
# The order, then the starts for `search` and for the baseline.
SIZES = [(6, 4000, 200), (20, 1000, 40), (100, 100, 4)]


def baseline(A, x):
    """Equation (3.6) of Chen and Pan by `jacfwd` and `solve`: whether it converges."""
    n = len(A)

    def project(z):
        radius = jnp.linalg.norm(z[1:])
        edge = (z[0] + radius) / 2 * jnp.append(1, z[1:] / radius)
        return jnp.where(radius <= jnp.abs(z[0]), z * (z[0] > 0), edge)

    def equation(w):
        x, y, value = w[:n], w[n:-1], w[-1]
        return jnp.hstack([x - project(x - y), A @ x - value * x - y, 2 * x[0] - 1])

    def step(carry):
        w, residual, count = carry
        w = w - jnp.linalg.solve(jax.jacfwd(equation)(w), residual)
        return w, equation(w), count + 1

    value = x @ A @ x / (x @ x)
    w = jnp.hstack([x, A @ x - value * x, value])
    _, residual, _ = jax.lax.while_loop(
        lambda carry: (jnp.linalg.norm(carry[1]) > 1e-9) & (carry[2] < 100),
        step,
        (w, equation(w), 0),
    )
    return jnp.linalg.norm(residual) <= 1e-9


def matrices(n, symmetric, count):
    rng = np.random.default_rng(n)
    return [jnp.asarray(uniform_matrix(rng, n, symmetric)) for _ in range(count)]


def per_converged_start(function, sample):
    """Microseconds, over some matrices. The function returns how many converged."""
    runs = [best_time(function, A, repeats=3, budget=0.2) for A in sample]
    converged = sum(int(count) for count, _ in runs)
    return 1e6 * sum(seconds for _, seconds in runs) / max(converged, 1)


def time_baseline(cases, count):
    batch, times = jax.jit(jax.vmap(baseline, (None, 0))), {}
    for n, _, starts, symmetric in cases:
        x = jax.random.uniform(KEY, (starts, n), minval=-1)
        times[n, symmetric] = per_converged_start(
            lambda A, x=x: batch(A, x).sum(), matrices(n, symmetric, count)
        )
    return times


def search(A, starts, cone=None, B=None):
    problem = jc.Eigenproblem(A, cone or jc.Lorentz(len(A)), B)
    return jc.search(problem, key=KEY, starts=starts).converged


def other_problems(count):
    """Rows for other cones, for a B, and for a batch of small matrices."""
    mass = np.diag(np.append(2.0, np.ones(99)))
    cases = [
        ("Circular(100, 0.5)", jc.Circular(100, 0.5), None, 100),
        ("Lorentz(100), B = diag(2, 1, ..., 1)", jc.Lorentz(100), mass, 100),
        (
            "Lorentz(100), B = diag(1, ..., 2)",
            jc.Lorentz(100),
            np.diag(np.linspace(1, 2, 100)),
            100,
        ),
        ("20 x Lorentz(3)", jc.Product(*[jc.Lorentz(3)] * 20), None, 100),
        ("Orthant(20)", jc.Orthant(20), None, 1000),
    ]
    for name, cone, B, starts in cases:
        function = functools.partial(search, starts=starts, cone=cone, B=B)
        samples = (matrices(cone.dim, symmetric, count) for symmetric in (True, False))
        yield [name, *(per_converged_start(function, sample) for sample in samples)]
    batch = jax.jit(lambda stack: jax.vmap(lambda A: search(A, 64))(stack).sum())
    stacks = ([jnp.stack(matrices(6, symmetric, 100))] for symmetric in (True, False))
    times = (per_converged_start(batch, stack) for stack in stacks)
    yield ["Lorentz(6), `vmap` over 100 matrices", *times]


def time_search(starts):
    (A,) = matrices(10, False, 1)
    search(A, 1)
    converged, seconds = timed(search, A, starts)
    return int(converged), seconds


def run(options):
    count = 1 if options.quick else 8 if options.full else 3
    cases = [(*size, symmetric) for size in SIZES for symmetric in (True, False)]
    baselines = [
        isolated(
            time_baseline, cases, count, environment={"OPENBLAS_NUM_THREADS": blas}
        )[0]
        for blas in ("1", "0")  # 0 leaves the choice to OpenBLAS.
    ]
    rows = []
    for n, starts, _, symmetric in cases:
        sample = matrices(n, symmetric, count)
        _, first = timed(search, sample[0], starts)
        ours = per_converged_start(lambda A, starts=starts: search(A, starts), sample)
        theirs = min(times[n, symmetric] for times in baselines)
        kind = "symmetric" if symmetric else "asymmetric"
        rows.append([n, kind, theirs, ours, theirs / ours, first])
    header = ["n", "Matrix", "Baseline, us", "search, us", "Ratio", "First call, s"]
    yield Table("search-speed", header, rows)

    header = ["Problem", "Symmetric, us", "Asymmetric, us"]
    yield Table("search-others", header, list(other_problems(count)))

    rows = []
    for starts in 1000, 10**4 if options.quick else 10**6:
        (converged, seconds), megabytes = isolated(time_search, starts)
        rows.append([f"{starts:,}", f"{converged:,}", seconds, megabytes])
    yield Table("search-memory", ["Starts", "Converged", "Seconds", "Peak MB"], rows)

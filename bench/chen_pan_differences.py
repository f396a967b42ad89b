"""The rows of Chen and Pan's Table 6 that differ in the rerun, with larger samples.

This NumPy version of their two methods solves each Newton system block by block, and
shares no code with the library. It draws the same problems as `chen_pan_rates`.
"""

import functools

import numpy as np

from ._harness import Table
from ._spectrum import mean_with_error, uniform
from .chen_pan_rates import ASYMMETRIC, describe

LIMIT, TOLERANCE = 300, 1e-8


def run(options):
    published = {(r, n): figures for r, n, *figures in ASYMMETRIC}
    many, few = (10, 5) if options.quick else (2000, 500 if options.full else 50)
    rows = [
        row(shape, "SNM1", natural, many, published[shape][:2])
        for shape in ((1, 50), (10, 50))
    ]
    for shape in (10, 10), (50, 8), (100, 4):
        for name, transposed in ("SNM2", False), ("SNM2 with A'", True):
            method = functools.partial(normal, transposed=transposed)
            rows.append(row(shape, name, method, few, published[shape][2:]))
    header = ["Cone", "Method", "Sample", "Paper", "Converged"]
    header += ["Mean steps", "Median", "Standard deviation"]
    yield Table("chen-pan-differences", header, rows)


def row(shape, name, method, samples, paper):
    rng, (r, n) = np.random.default_rng(shape), shape
    runs = [
        count_steps(method(uniform(rng, r, n, False), rng.uniform(-1, 1, shape)))
        for _ in range(samples)
    ]
    steps = [count for count in runs if count is not None]
    figures = [None] * 3
    if len(steps) > 1:
        figures = [mean_with_error(steps), np.median(steps), np.std(steps, ddof=1)]
    share = describe(100 * len(steps) / samples, None)
    return [f"{r} x {n}", name, samples, describe(*paper), share, *figures]


def count_steps(residuals):
    """The steps until the norm of the equation meets the tolerance, or None."""
    try:
        with np.errstate(all="ignore"):
            for count, parts in zip(range(LIMIT + 1), residuals, strict=False):
                if sum(np.sum(part**2) for part in parts) <= TOLERANCE**2:
                    return count
    except np.linalg.LinAlgError:
        pass
    return None


def natural(A, x):
    """The residuals of SNM1, step after step. A holds the blocks, and x one row each."""
    identity, value = np.eye(x.shape[1]), rayleigh(A, x)
    y = times(A, x) - value * x
    while True:
        M, (p, V) = A - value * identity, project(x - y)
        F, G, excess = x - p, times(M, x) - y, trace(x) - 1
        yield F, G, excess
        dx, dvalue = step(identity - V + V @ M, F + times(V, G), times(V, x), excess)
        x, y, value = x + dx, y + G + times(M, dx) - dvalue * x, value + dvalue


def normal(A, z, transposed):
    """The same for SNM2. If `transposed`, its Jacobian wrongly has A' in place of A."""
    identity, x = np.eye(z.shape[1]), project(z)[0]
    value = rayleigh(A, x if x.any() else z)
    while True:
        M, (x, V) = A - value * identity, project(z)
        F, excess = times(M, x) + z - x, trace(z) - 1
        yield F, excess
        dz, dvalue = step(identity - V + (M.mT if transposed else M) @ V, F, x, excess)
        z, value = z + dz, value + dvalue


def step(J, F, column, excess):
    """The solution of J d - column dvalue = -F and tr(d) = -excess."""
    free, along = np.moveaxis(np.linalg.solve(J, np.stack([-F, column], -1)), -1, 0)
    dvalue = -(excess + trace(free)) / trace(along)
    return free + dvalue * along, dvalue


def project(z):
    """Each row's projection onto the Lorentz cone, and its Jacobian."""
    head, length = z[:, :1], np.linalg.norm(z[:, 1:], axis=1, keepdims=True)
    # One step takes a block from inside the polar cone exactly to 0.
    divisor = np.where(length > 0, length, 1)
    weight = np.clip((1 + head / divisor) / 2, 0, 1)[..., None]
    x, V = 0, weight * np.eye(z.shape[1])
    for sign in 1, -1:
        axis = np.hstack([np.ones_like(head), sign * z[:, 1:] / divisor])
        value = head + sign * length
        x = x + np.maximum(value, 0) * axis / 2
        V = V + ((value[..., None] > 0) - weight) / 2 * axis[..., None] * axis[:, None]
    return x, V


def times(A, x):
    return (A @ x[..., None])[..., 0]


def trace(x):
    return 2 * np.sum(x[:, 0])


def rayleigh(A, x):
    return np.sum(x * times(A, x)) / np.sum(x * x)

"""Sparse semidefinite programs beside Clarabel, which also decomposes them."""

import numpy as np

import jaxcone as jc

from . import _chordal as patterns
from ._harness import Table, best_time, isolated
from ._peers import Standard

CASES = [("banded", 100), ("banded", 200), ("banded", 1000), ("arrow", 200)]
CASES += [("grid", 196)]


def measure(name, order, count):
    """The median over `count` programs of one pattern."""
    rng, pattern, runs = np.random.default_rng(1), getattr(patterns, name)(order), []
    for _ in range(count):
        problem = patterns.diagonal_bound(pattern, rng)
        sol, ours = best_time(jc.solve, problem, repeats=1)
        (_, value), theirs = best_time(Standard(problem).clarabel, 60, repeats=1)
        assert abs(sol.value - value) < 1e-6 * abs(value)
        runs.append([sol.success, sol.steps, ours, ours / sol.steps, theirs])
    _, steps, ours, each, theirs = np.median(runs, axis=0).tolist()
    solved = f"{sum(bool(run[0]) for run in runs)} of {count}"
    return [solved, steps, 1e3 * ours, 1e3 * each, 1e3 * theirs, theirs / ours]


def run(options):
    rows = []
    for name, order in CASES[: 1 if options.quick else None]:
        row, memory = isolated(measure, name, order, 1 if options.quick else 5)
        rows.append([name, order, *row, memory])
    header = ["Pattern", "Order", "Solved", "Steps", "ms", "ms a step", "Clarabel, ms"]
    yield Table("chordal", [*header, "Speed-up", "Peak MB"], rows)

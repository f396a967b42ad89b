"""How reliable `lowest`, `follow` and quadratic eigenproblems are, on random problems."""

import numpy as np

import jaxcone as jc
from tests.eigen.audits import (
    audit_branches,
    lowest_agreement,
    quadratic_pencil,
    quadratic_search,
)

from ._harness import Table


def lowest(count):
    for cone in jc.Orthant(6), jc.Orthant(12), jc.Lorentz(6), jc.Lorentz(12):
        shares = lowest_agreement(np.random.default_rng(cone.dim), cone, count)
        yield [repr(cone), f"{count:,}", *(f"{share:.1%}" for share in shares)]


def quadratic(count, starts=20):
    for cone in jc.Orthant(50), jc.Lorentz(50):
        for kind in "definite", "positive", "general":
            rng = np.random.default_rng(50)
            pencils = (quadratic_pencil(rng, 50, kind) for _ in range(count))
            runs = [quadratic_search(cone, *pencil, starts) for pencil in pencils]
            share = sum(int(found.hits.sum()) for found, _ in runs) / (count * starts)
            worst = max(error for _, error in runs)
            yield [repr(cone), kind, count, f"{share:.1%}", f"{worst:.0e}"]


def branches(count, columns):
    for cone in jc.Orthant(3), jc.Orthant(6), jc.Lorentz(3), jc.Lorentz(6):
        counts = audit_branches(np.random.default_rng(cone.dim), cone, count)
        yield [repr(cone), *(counts[column] for column in columns)]


def run(options):
    scale = 1 if options.quick else 10
    header = ["Cone", "Matrices", "Solved", "Equal to the least of the spectrum"]
    yield Table("eigen-lowest", header, list(lowest(100 * scale)))
    header = ["Cone", "Pencil", "Problems", "Starts that converge", "Worst violation"]
    yield Table("eigen-quadratic", header, list(quadratic(scale)))
    columns = ["branches", "outside the spectrum", "jumps", "ends", "ends early"]
    header = ["Cone", *map(str.capitalize, columns)]
    yield Table("eigen-follow", header, list(branches(3 * scale, columns)))

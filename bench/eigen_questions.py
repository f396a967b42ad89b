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


def cones(*orders):
    return [kind(n) for kind in (jc.Orthant, jc.Lorentz) for n in orders]


def lowest(count, orders):
    for cone in cones(*orders):
        shares = lowest_agreement(np.random.default_rng(cone.dim), cone, count)
        yield [repr(cone), f"{count:,}", *(f"{share:.1%}" for share in shares)]


def quadratic(problems, starts=20):
    for cone in cones(50):
        # Positive entries guarantee an eigenvalue on the orthant alone.
        positive = ["positive"] * isinstance(cone, jc.Orthant)
        for kind in "definite", "negative", *positive, "general":
            # Starts that fail take all of their steps, so those rows get fewer problems.
            count = max(problems // 10, 1) if kind == "general" else problems
            rng = np.random.default_rng(50)
            pencils = (quadratic_pencil(rng, 50, kind) for _ in range(count))
            runs = [quadratic_search(cone, *pencil, starts) for pencil in pencils]
            share = sum(int(found.hits.sum()) for found, _ in runs) / (count * starts)
            worst = max(error for _, error in runs)
            yield [
                repr(cone),
                kind,
                count,
                f"{share:.1%}",
                f"{worst:.0e}" if share else None,
            ]


def branches(count, orders, columns):
    for cone in cones(*orders):
        counts = audit_branches(np.random.default_rng(cone.dim), cone, count)
        yield [repr(cone), *(counts[column] for column in columns)]


def run(options):
    scale = 1 if options.quick else 10
    header = ["Cone", "Matrices", "Solved", "Equal to the least of the spectrum"]
    orders = [6, 12] if options.full else [12]
    yield Table("eigen-lowest", header, list(lowest(100 * scale, orders)))
    header = ["Cone", "Pencil", "Problems", "Starts that converge", "Worst violation"]
    yield Table("eigen-quadratic", header, list(quadratic(2 * scale)))
    columns = ["branches", "outside the spectrum", "jumps", "ends", "ends early"]
    header = ["Cone", *map(str.capitalize, columns)]
    orders = [3, 4, 5, 6] if options.full else [3, 6]
    yield Table("eigen-follow", header, list(branches(3 * scale, orders, columns)))

"""The default complementarity method on public problems and on unplanted ones."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcone as jc
from jaxcone.gallery.friction import coulomb_friction

from . import _unplanted_maps as unplanted
from ._harness import Table, data_folder
from ._planted_maps import affine
from ._siconos import friction_error, read_contact, read_lcp


def kojima_shindo(x, _):
    """The problem of Kojima and Shindo (1986)."""
    a, b = x[:2]
    squares = jnp.array([[3, 2, 2], [2, 0, 1], [3, 1, 2], [1, 0, 3]])
    linear = jnp.array([[0, 0, 1, 3], [1, 0, 10, 2], [0, 0, 2, 9], [0, 0, 2, 3]])
    terms = squares @ jnp.array([a * a, a * b, b * b]) + linear @ x
    return terms - jnp.array([6, 2, 9, 3])


SOLUTIONS = np.array([[1, 0, 3, 0], [6**0.5 / 2, 0, 0, 0.5]])


def random_starts(count):
    problem, rng = (
        jc.Complementarity(kojima_shindo, jc.Orthant(4)),
        np.random.default_rng(0),
    )
    solve = jax.jit(jax.vmap(lambda x: jc.solve(problem, start=x)))
    for label, starts in [
        ("uniform in [0, 10]", rng.uniform(0, 10, (count, 4))),
        ("uniform in [0, 10000]", rng.uniform(0, 1e4, (count, 4))),
        ("standard normal", rng.normal(size=(count, 4))),
    ]:
        sol = solve(starts)
        near = np.abs(np.asarray(sol.x)[:, None] - SOLUTIONS).max(axis=2) < 1e-6
        solved = f"{sol.success.sum()} of {count}"
        yield [label, solved, *near.sum(axis=0), float(np.median(sol.steps))]


@jax.jit
@jax.vmap
def between_bounds(M, q, lower, upper):
    return jc.solve(jc.MixedComplementarity(affine, lower, upper, (M, q)))


def integer_problems(count, n=4):
    rng = np.random.default_rng(1)
    M, q = unplanted.integer_data(rng, count, n)
    for label, (lower, upper) in [
        ("x >= 0", (0 * q, 0 * q + np.inf)),
        ("mixed", unplanted.integer_bounds(rng, count, n)),
    ]:
        data = M, q, lower, upper
        solvable = np.array(
            [unplanted.solvable(*one) for one in zip(*data, strict=True)]
        )
        for dtype, digits in (
            (np.float64, 0),
            (np.float64, 6),
            (np.float32, 0),
            (np.float32, 3),
        ):
            rows, units = 10 ** rng.uniform(-digits, digits, (2, count, n))
            scaled = (
                rows[:, :, None] * M * units[:, None],
                rows * q,
                lower / units,
                upper / units,
            )
            sol = between_bounds(*map(dtype, scaled))
            solved = np.asarray(sol.success)
            error = unplanted.clip_error(*data, np.asarray(sol.x) * units)[solved].max()
            counts = (
                solvable.sum(),
                np.sum(solved & solvable),
                np.sum(solved & ~solvable),
            )
            yield [
                label,
                dtype.__name__,
                f"1e{digits}" if digits else "1",
                *counts,
                f"{error:.0e}",
            ]


def public(options):
    for path in sorted(data_folder(options, "contact").glob("*.dat")):
        W, q, mu = read_contact(path)
        if len(q) < 100 or not options.quick:
            sol = jc.solve(coulomb_friction(W, q, mu))
            yield path, sol, friction_error(W, q, mu, sol.x)
    for path in sorted(data_folder(options, "lcp").glob("*.dat")):
        M, q = read_lcp(path)
        sol = jc.solve(jc.Complementarity(affine, jc.Orthant(len(q)), (M, q)))
        x = np.asarray(sol.x)
        yield path, sol, np.linalg.norm(np.minimum(x, M @ x + q)) / np.linalg.norm(q)


def run(options):
    header = [
        "Starts",
        "Solved",
        "At (1, 0, 3, 0)",
        "At the degenerate one",
        "Median steps",
    ]
    yield Table(
        "kojima-shindo", header, list(random_starts(100 if options.quick else 1000))
    )
    header = [
        "Bounds",
        "Precision",
        "Units",
        "Solvable",
        "Solved",
        "False",
        "Largest error",
    ]
    yield Table(
        "integer-lcps",
        header,
        list(integer_problems(2000 if options.full else 100 if options.quick else 400)),
    )
    rows = [
        [
            path.name.split(".")[0],
            sol.x.size,
            sol.status.name,
            int(sol.steps),
            f"{error:.0e}",
        ]
        for path, sol, error in public(options)
    ]
    yield Table("siconos", ["Problem", "Unknowns", "Status", "Steps", "Residual"], rows)

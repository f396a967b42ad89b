"""1,000 planted convex programs, badly scaled and degenerate ones among them."""

import jax
import numpy as np

import jaxcone as jc
from bench._harness import Table
from tests.planted import kkt_error, newton_matrix, plant
from tests.reference import smat, svec

N = 15
FAMILIES = {
    "LP": ([jc.Zero(4), jc.Orthant(30)], False),
    "QP": ([jc.Zero(4), jc.Orthant(30)], True),
    "SOCP": ([jc.Zero(4), *[jc.Lorentz(5)] * 6], False),
    "SDP": ([jc.PSD(7)], False),
    "mixture": (
        [jc.Zero(2), jc.Orthant(8), jc.Lorentz(4), jc.Lorentz(4), jc.PSD(4)],
        True,
    ),
}
KINDS = ["plain", "badly scaled", "redundant rows", "weakly active"]


def weakened(rng, blocks, z):
    """z with about a third of its eigenvalues zero: no strict complementarity."""
    parts = np.split(z, np.cumsum([block.dim for block in blocks])[:-1])
    for block, part in zip(blocks, parts, strict=True):
        if isinstance(block, jc.PSD):
            values, vectors = np.linalg.eigh(smat(part))
            values[1:-1] *= rng.random(block.order - 2) > 0.4
            part[:] = svec(vectors * values @ vectors.T)
        elif not isinstance(block, jc.Lorentz):
            part *= rng.random(block.dim) > 0.3
        elif rng.random() < 0.5:
            part[0] = rng.choice([-1, 1]) * np.linalg.norm(part[1:])
    return z


def draw(rng, blocks, quadratic, kind):
    """A planted program, the same before any bad scaling, and the units of x."""
    m = sum(block.dim for block in blocks)
    A, z = rng.normal(size=(m, N)), rng.normal(size=m)
    if kind == "redundant rows":
        A[1], A[rng.integers(2, m)], A[-1] = 2 * A[0], 0, A[-2]
    if kind == "weakly active":
        z = weakened(rng, blocks, z)
    if kind in KINDS[:2] and isinstance(blocks[-1], jc.Orthant):
        # Random signs would make more rows active than there are variables.
        active = rng.permutation(m - 4) < (7 if quadratic else N - 4)
        z[4:] = np.where(active, 1, -1) * np.abs(z[4:])
    data = plant(rng, N, blocks, quadratic, z, A)
    if kind != "badly scaled":
        return data, data, np.ones(N)
    free = [b.dim if isinstance(b, jc.Zero | jc.Orthant) else 1 for b in blocks]
    rows = [
        np.resize(rng.uniform(-4, 4, k), b.dim)
        for k, b in zip(free, blocks, strict=True)
    ]
    rows, columns = 10 ** np.concatenate(rows), 10 ** rng.uniform(-4, 4, N)
    cost = 10 ** rng.uniform(-6, 6)
    scaled = data._replace(
        P=cost * np.outer(columns, columns) * data.P if quadratic else None,
        q=cost * columns * data.q,
        A=np.outer(rows, columns) * A,
        b=rows * data.b,
    )
    return scaled, data, columns


def is_regular(data, blocks):
    """Whether the Newton matrix at the planted solution is well conditioned."""
    return newton_matrix(data, blocks, data.y - data.s) is not None


def solve_all(blocks, problems, starts=None):
    solve = jax.vmap(lambda data, start: jc.solve(data.program(blocks), start=start))
    batch = solve(jax.tree.map(lambda *parts: np.stack(parts), *problems), starts)
    on_host = jax.tree.map(np.asarray, batch)
    return batch, [
        jax.tree.map(lambda a, i=i: a[i], on_host) for i in range(len(problems))
    ]


def run(options):
    count, rows, warm_steps = 5 if options.quick else 50, [], []
    for family, (blocks, quadratic) in FAMILIES.items():
        rng = np.random.default_rng(0)
        drawn = [
            draw(rng, blocks, quadratic, kind) for kind in KINDS for _ in range(count)
        ]
        problems = [data for data, _, _ in drawn]
        batch, solutions = solve_all(blocks, problems)
        solved, errors = 0, []
        for (data, plain, units), solution in zip(drawn, solutions, strict=True):
            solved += (
                solution.status.code == 0 and kkt_error(data, blocks, solution) < 1e-8
            )
            if is_regular(plain, blocks):
                errors.append(np.abs(solution.x * units - plain.x).max())

        well_scaled = [plain.astype(np.float32) for _, plain, _ in drawn]
        single = int(solve_all(blocks, well_scaled)[0].success.sum())

        def moved(part, rng=rng):
            return part * (1 + 1e-3 * rng.normal(size=part.shape))

        # A degenerate program may have no solution near the old one once its data move.
        nearby = [
            d._replace(q=moved(d.q), A=moved(d.A), b=moved(d.b)) for d in problems
        ]
        warm = solve_all(blocks, nearby, batch)[0]
        regular = np.array([is_regular(plain, blocks) for _, plain, _ in drawn])
        rows.append(
            [
                family,
                f"{solved} / {len(drawn)}",
                int(np.median(batch.steps)),
                len(errors),
                max(errors, default=None),
                f"{single} / {len(drawn)}",
                float(np.median(warm.steps[regular])),
                float(np.median(warm.steps)),
            ]
        )
        warm_steps += warm.steps.tolist()
    rows.append(["all", *[None] * 6, float(np.median(warm_steps))])
    header = [
        "family",
        "solved",
        "median steps",
        "nondegenerate",
        "their worst error in x",
    ]
    header += ["solved in float32", "warm steps, nondegenerate", "warm steps, all"]
    yield Table("planted", header, rows)

"""Time and memory of sparse contact problems, at sizes ten times apart."""

import jax

import jaxcone as jc
from jaxcone.gallery.friction import coulomb_friction

from ._harness import Table, isolated, timed
from ._pile import pile
from ._siconos import friction_error


def measure(contacts, compliance, max_steps=None):
    W, q, mu = pile(contacts, compliance=compliance)
    problem = coulomb_friction(W, q, mu)
    solve = jax.jit(lambda problem: jc.solve(problem, max_steps=max_steps))
    solve, compiling = timed(lambda: solve.lower(problem).compile())
    sol, seconds = timed(solve, problem)
    error = f"{friction_error(W, q, mu, sol.x):.0e}"
    return [W.nnz, sol.status.name, int(sol.steps), error, compiling, seconds]


def run(options):
    sizes = [100, 1000] + [10_000] * (not options.quick) + [100_000] * options.full
    cases = [(size, 0.01) for size in sizes] + [(100, 0)]
    cases += [(1000, 0)] * (not options.quick) + [(10_000, 0, 200)] * options.full
    rows = []
    for case in cases:
        cells, memory = isolated(measure, *case)
        rows.append([*case[:2], *cells, memory])
    header = ["Contacts", "Compliance", "Nonzeros", "Status", "Steps", "Residual"]
    yield Table("contact-scale", [*header, "Compile (s)", "Solve (s)", "Peak MB"], rows)

"""Time and memory of sparse contact problems, at sizes ten times apart."""

import jax

import jaxcone as jc

from ._harness import Table, isolated, timed
from ._pile import pile
from ._siconos import friction_error


def measure(contacts):
    W, q, mu = pile(contacts, shaken=1)
    problem = jc.gallery.coulomb_friction(W, q, mu)
    solve, compiling = timed(lambda: jax.jit(jc.solve).lower(problem).compile())
    sol, seconds = timed(solve, problem)
    error = f"{friction_error(W, q, mu, sol.x):.0e}"
    return [W.nnz, sol.status.name, int(sol.steps), error, compiling, seconds]


def run(options):
    sizes = [100, 1000] + [10_000] * (not options.quick) + [100_000] * options.full
    rows = []
    for contacts in sizes:
        cells, memory = isolated(measure, contacts)
        rows.append([contacts, *cells, memory])
    header = ["Contacts", "Nonzeros", "Status", "Steps", "Residual"]
    yield Table("contact-scale", [*header, "Compile (s)", "Solve (s)", "Peak MB"], rows)

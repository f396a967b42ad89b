"""Twenty Hock-Schittkowski problems from their standard starts, checked by SciPy."""

import numpy as np
import scipy.optimize

import jaxcone as jc

from ._harness import Table
from ._hock_schittkowski import CASES


def violation(case, x):
    """The largest violation of a constraint, beside the size of x."""
    errors = [*np.abs(case.equal(np, *x)), *np.negative(case.inequalities(np, x)), 0]
    return max(errors) / max(1, np.abs(x).max())


def slsqp(case, start):
    """The value that SciPy reaches, or infinity if it ends at no feasible point."""
    constraints = [
        {"type": "eq", "fun": lambda x: case.equal(np, *x)},
        {"type": "ineq", "fun": lambda x: case.above(np, *x)},
    ]
    x = scipy.optimize.minimize(
        lambda x: case.objective(np, *x),
        start,
        method="SLSQP",
        jac="3-point",
        bounds=scipy.optimize.Bounds(case.lower, case.upper),
        constraints=[c for c in constraints if c["fun"](start)],
        options={"ftol": 1e-12, "maxiter": 1000},
    ).x
    return case.objective(np, *x) if violation(case, x) <= 1e-7 else np.inf


def is_local_minimum(case, x):
    """Whether x is feasible, and SciPy finds nothing lower from five points nearby."""
    noise = np.random.default_rng(0).normal(size=(5, x.size))
    values = [slsqp(case, start) for start in x + 1e-3 * (np.abs(x) + 1e-3) * noise]
    gain = (case.objective(np, *x) - min(values)) / max(1, abs(case.value))
    return violation(case, x) <= 1e-7 and np.isfinite(gain) and gain <= 1e-6


def run(options):
    rows = []
    for number, case in list(CASES.items())[: 3 if options.quick else None]:
        start = np.array(case.start, float)
        solution = jc.solve(case.program(), start=start)
        values = float(solution.value), case.value, slsqp(case, start)
        rows.append(
            [
                number,
                solution.status.name,
                int(solution.steps),
                "yes" if is_local_minimum(case, np.asarray(solution.x)) else "no",
                *(f"{round(value, 9):.8g}" for value in values),
            ]
        )
    header = ["Problem", "Status", "Steps", "Local minimum", "Value", "Best known"]
    yield Table("hock-schittkowski", [*header, "SLSQP from the start"], rows)

"""Public sets of convex programs: status, error and time beside Clarabel and SCS."""

import csv
import decimal

import jax
import numpy as np

import jaxcone as jc
from bench._harness import Table, data_folder, timed
from bench._peers import Standard

SETS = ["maros_meszaros", "sdplib", "cbf", "netlib", "cblib"]
CLARABEL_ENTRIES = 2e7
"""Clarabel stores a dense block per PSD cone, of the cone's dimension squared."""


def judge(reference, status, value):
    """The error in the value, and whether the answer is right."""
    if not reference["value"]:
        wanted = (
            "infeasible"
            if reference["status"] in ("primal_infeasible", "infeasible")
            else "unbounded"
        )
        said = {"PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}
        return None, said.get(status, status) == wanted
    target = decimal.Decimal(reference["value"])
    scale = max(1, abs(float(target)))
    last_digit = 10.0 ** target.as_tuple().exponent if "e" in reference["value"] else 0
    error = abs(value - float(target))
    return error / scale, bool(error <= max(1e-5 * scale, last_digit / 2))


def run(options):
    limit, totals = 60 if options.full else 2, []
    for name in SETS:
        folder = data_folder(options, name)
        with open(folder / "reference.csv") as file:
            references = list(csv.DictReader(file))[:: 8 if options.quick else 1]
        rows, tally = (
            [],
            {solver: [0, 0, 0] for solver in ["jaxcone", "Clarabel", "SCS"]},
        )
        for reference in references:
            try:
                problem = jc.io.read_problem(
                    next(folder.glob(f"{reference['name']}.*"))
                )
            except ValueError:
                rows.append([reference["name"], "refused", *[None] * 8])
                continue
            compiled = jax.jit(jc.solve).lower(problem).compile()
            solution, seconds = timed(compiled, problem)
            peer = Standard(problem)
            results = {
                "jaxcone": ((solution.status.name, float(solution.value)), seconds)
            }
            fits = sum((k * (k + 1) // 2) ** 2 for k in peer.psd) < CLARABEL_ENTRIES
            results["Clarabel"] = (
                timed(peer.clarabel, limit) if fits or options.full else None
            )
            results["SCS"] = timed(peer.scs, limit)
            rows.append([reference["name"]])
            for solver, result in results.items():
                if result is None:
                    rows[-1] += ["not run", None, None]
                    continue
                (status, value), seconds = result
                error, right = judge(reference, status, value)
                rows[-1] += [status, None if error is None else f"{error:.0e}", seconds]
                tally[solver][0] += right
                tally[solver][1] += status.lower() == "solved" and not right
                tally[solver][2] += 1
            jax.clear_caches()
        header = [text for solver in tally for text in (solver, "error", "seconds")]
        print(Table(name, ["problem", *header], rows).markdown(name), flush=True)
        totals.append([name])
        for right, wrong, tried in tally.values():
            totals[-1] += [f"{right} / {tried}", wrong]
        ratios = [row[3] / row[6] for row in rows if row[6]]
        totals[-1].append(float(np.exp(np.mean(np.log(ratios)))))
    header = [
        text for solver in tally for text in (f"{solver}: right", "solved but wrong")
    ]
    yield Table("public_sets", ["set", *header, "time / Clarabel's"], totals)

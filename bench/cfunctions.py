"""C-functions compared on Lorentz and PSD problems: share solved, steps and time."""

import jax
import numpy as np

import jaxcone as jc
from jaxcone import cfunctions as cf

from ._harness import Table, best_time
from ._planted_maps import planted, solver

TOL = 1e-6
FB = cf.ncp.FischerBurmeister()
GENERAL = {
    "`NaturalResidual()`": cf.NaturalResidual(),
    "`FischerBurmeister()`": cf.FischerBurmeister(),
    "`Mangasarian(SignedSquare())`": cf.Mangasarian(cf.theta.SignedSquare()),
    "`FramePairs(fb)`": cf.FramePairs(FB),
}
MORE = {
    "`Mangasarian(Power(3))`": cf.Mangasarian(cf.theta.Power(3)),
    "`Composed(FischerBurmeister(), SignedSquare())`": cf.Composed(
        cf.FischerBurmeister(), cf.theta.SignedSquare()
    ),
    '`FramePairs(fb, "x")`': cf.FramePairs(FB, "x"),
}
LORENTZ = {
    "`LorentzForm(fb)`": cf.LorentzForm(FB),
    "`LorentzForm(fb, crossed=True)`": cf.LorentzForm(FB, crossed=True),
}
MATRIX = {
    "`MatrixForm(fb)`": cf.MatrixForm(FB),
    "`MatrixForm(fb, crossed=True, filled=True)`": cf.MatrixForm(
        FB, crossed=True, filled=True
    ),
}


def row(cone, method, count):
    solve = solver(cone, method, TOL)
    sol, seconds = best_time(solve, planted(cone, count, monotone=True), budget=0.3)
    solved = np.asarray(sol.success)
    steps = float(np.median(sol.steps[solved])) if solved.any() else None
    others = solve(planted(cone, count, monotone=False)).success
    jax.clear_caches()
    return [
        f"{solved.mean():.0%}",
        steps,
        1e3 * seconds / count,
        f"{others.mean():.0%}",
    ]


def run(options):
    count = 10 if options.quick else 50
    header = ["Function", "Solved", "Median steps", "ms each", "Non-monotone solved"]
    for name, cone, special in [
        ("lorentz", jc.Product(*[jc.Lorentz(5)] * 4), LORENTZ),
        ("psd", jc.PSD(4), MATRIX),
    ]:
        functions = GENERAL | (MORE if options.full else {}) | special
        methods = {"None (the default method)": None}
        methods |= {label: jc.CFunctionNewton(phi) for label, phi in functions.items()}
        rows = [[label, *row(cone, method, count)] for label, method in methods.items()]
        yield Table(f"cfunctions-{name}", header, rows)

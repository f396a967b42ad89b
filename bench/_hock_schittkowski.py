"""Problems from Hock and Schittkowski, Test Examples for Nonlinear Programming Codes.

Each is written from its formulas, for NumPy or `jax.numpy` (the argument `m`), with its
standard start and its published least value. Inequalities read `>= 0`.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

INF = np.inf
ROOT2 = 2**0.5


@dataclasses.dataclass
class Case:
    start: list
    value: float
    objective: Callable
    equal: Callable = lambda m, *x: []
    above: Callable = lambda m, *x: []
    lower: list | float = -INF
    upper: list | float = INF

    def inequalities(self, m, x):
        """The inequalities, with the finite bounds among them."""
        lower, upper = np.broadcast_arrays(self.lower, self.upper, self.start)[:2]
        return [
            *self.above(m, *x),
            *(x[i] - lower[i] for i in np.flatnonzero(np.isfinite(lower))),
            *(upper[i] - x[i] for i in np.flatnonzero(np.isfinite(upper))),
        ]

    def program(self):
        import jax.numpy as jnp

        import jaxcone as jc

        sizes = len(self.equal(np, *self.start)), len(self.inequalities(np, self.start))
        return jc.NonlinearProgram(
            lambda x, _: self.objective(jnp, *x),
            lambda x, _: [*self.equal(jnp, *x), *self.inequalities(jnp, x)],
            jc.Product(jc.Zero(sizes[0]), jc.Orthant(sizes[1])),
        )


def _rosenbrock(m, a, b):
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2


_ENERGIES = [-6.089, -17.164, -34.054, -5.914, -24.721]
_ENERGIES += [-14.986, -24.1, -10.708, -26.662, -22.179]


def _free_energy(m, *x):
    return sum(t * (c + m.log(t / sum(x))) for t, c in zip(x, _ENERGIES, strict=True))


def _balances(m, *x):
    return [
        x[0] + 2 * x[1] + 2 * x[2] + x[5] + x[9] - 2,
        x[3] + 2 * x[4] + x[5] + x[6] - 1,
        x[2] + x[6] + x[7] + 2 * x[8] + x[9] - 1,
    ]


# fmt: off
CASES = {
    1: Case([-2, 1], 0, _rosenbrock, lower=[-INF, -1.5]),
    6: Case([-1.2, 1], 0, lambda m, a, b: (1 - a)**2, lambda m, a, b: [10 * (b - a**2)]),
    7: Case([2, 2], -3**0.5, lambda m, a, b: m.log(1 + a**2) - b,
            lambda m, a, b: [(1 + a**2)**2 + b**2 - 4]),
    10: Case([-10, 10], -1, lambda m, a, b: a - b,
             above=lambda m, a, b: [-3 * a**2 + 2 * a * b - b**2 + 1]),
    15: Case([-2, 1], 306.5, _rosenbrock, above=lambda m, a, b: [a * b - 1, a + b**2],
             upper=[0.5, INF]),
    18: Case([2, 2], 5, lambda m, a, b: 0.01 * a**2 + b**2,
             above=lambda m, a, b: [a * b - 25, a**2 + b**2 - 25], lower=[2, 0], upper=50),
    19: Case([20.1, 5.84], -6961.81381, lambda m, a, b: (a - 10)**3 + (b - 20)**3,
             above=lambda m, a, b: [(a - 5)**2 + (b - 5)**2 - 100,
                                    82.81 - (b - 5)**2 - (a - 6)**2],
             lower=[13, 0], upper=100),
    26: Case([-2.6, 2, 2], 0, lambda m, a, b, c: (a - b)**2 + (b - c)**4,
             lambda m, a, b, c: [(1 + b**2) * a + c**4 - 3]),
    33: Case([0, 0, 3], ROOT2 - 6, lambda m, a, b, c: (a - 1) * (a - 2) * (a - 3) + c,
             above=lambda m, a, b, c: [c**2 - a**2 - b**2, a**2 + b**2 + c**2 - 4],
             lower=0, upper=[INF, INF, 5]),
    37: Case([10, 10, 10], -3456, lambda m, a, b, c: -a * b * c,
             above=lambda m, a, b, c: [72 - a - 2 * b - 2 * c, a + 2 * b + 2 * c],
             lower=0, upper=42),
    38: Case([-3, -1, -3, -1], 0,
             lambda m, a, b, c, d: _rosenbrock(m, a, b) + 90 * (d - c**2)**2 + (1 - c)**2
             + 10.1 * ((b - 1)**2 + (d - 1)**2) + 19.8 * (b - 1) * (d - 1),
             lower=-10, upper=10),
    40: Case([0.8] * 4, -0.25, lambda m, a, b, c, d: -a * b * c * d,
             lambda m, a, b, c, d: [a**3 + b**2 - 1, a**2 * d - c, d**2 - b]),
    46: Case([ROOT2 / 2, 1.75, 0.5, 2, 2], 0,
             lambda m, a, b, c, d, e: (a - b)**2 + (c - 1)**2 + (d - 1)**4 + (e - 1)**6,
             lambda m, a, b, c, d, e: [a**2 * d + m.sin(d - e) - 1, b + c**4 * d**2 - 2]),
    64: Case([1, 1, 1], 6299.842428,
             lambda m, a, b, c: 5 * a + 5e4 / a + 20 * b + 72e3 / b + 10 * c + 144e3 / c,
             above=lambda m, a, b, c: [1 - 4 / a - 32 / b - 120 / c], lower=1e-5),
    71: Case([1, 5, 5, 1], 17.0140173, lambda m, a, b, c, d: a * d * (a + b + c) + c,
             lambda m, a, b, c, d: [a**2 + b**2 + c**2 + d**2 - 40],
             lambda m, a, b, c, d: [a * b * c * d - 25], lower=1, upper=5),
    74: Case([0, 0, 0, 0], 5126.4981,
             lambda m, a, b, c, d: 3 * a + 1e-6 * a**3 + 2 * b + 2e-6 / 3 * b**3,
             lambda m, a, b, c, d: [
                 1000 * (m.sin(-c - 0.25) + m.sin(-d - 0.25)) + 894.8 - a,
                 1000 * (m.sin(c - 0.25) + m.sin(c - d - 0.25)) + 894.8 - b,
                 1000 * (m.sin(d - 0.25) + m.sin(d - c - 0.25)) + 1294.8],
             lambda m, a, b, c, d: [d - c + 0.55, c - d + 0.55],
             lower=[0, 0, -0.55, -0.55], upper=[1200, 1200, 0.55, 0.55]),
    78: Case([-2, 1.5, 2, -1, -1], -2.91970041, lambda m, a, b, c, d, e: a * b * c * d * e,
             lambda m, a, b, c, d, e: [a**2 + b**2 + c**2 + d**2 + e**2 - 10,
                                       b * c - 5 * d * e, a**3 + b**3 + 1]),
    100: Case([1, 2, 0, 4, 0, 1, 1], 680.6300573,
              lambda m, a, b, c, d, e, f, g: (a - 10)**2 + 5 * (b - 12)**2 + c**4
              + 3 * (d - 11)**2 + 10 * e**6 + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g,
              above=lambda m, a, b, c, d, e, f, g: [
                  127 - 2 * a**2 - 3 * b**4 - c - 4 * d**2 - 5 * e,
                  282 - 7 * a - 3 * b - 10 * c**2 - d + e,
                  196 - 23 * a - b**2 - 6 * f**2 + 8 * g,
                  -4 * a**2 - b**2 + 3 * a * b - 2 * c**2 - 5 * f + 11 * g]),
    106: Case([5000, 5000, 5000, 200, 350, 150, 225, 425], 7049.248021,
              lambda m, *x: x[0] + x[1] + x[2],
              above=lambda m, a, b, c, d, e, f, g, h: [
                  1 - 0.0025 * (d + f), 1 - 0.0025 * (e + g - d), 1 - 0.01 * (h - e),
                  a * f - 833.33252 * d - 100 * a + 83333.333,
                  b * g - 1250 * e - b * d + 1250 * d, c * h - 1250000 - c * e + 2500 * e],
              lower=[100, 1000, 1000] + [10] * 5, upper=[10000] * 3 + [1000] * 5),
    112: Case([0.1] * 10, -47.76109086, _free_energy, _balances, lower=1e-6),
}
# fmt: on

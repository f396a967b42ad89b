"""jaxcone as a CVXPY solver."""

import math
import time
from typing import Any, ClassVar

import cvxpy as cp
import equinox as eqx
import jax
import numpy as np
import scipy.sparse
from cvxpy import settings
from cvxpy.constraints.psd import SvecPSD
from cvxpy.reductions.solution import Solution as CvxpySolution
from cvxpy.reductions.solution import failure_solution
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
from cvxpy.utilities.psd_utils import TriangleKind

from .._cones import PSD, Exponential, Lorentz, Orthant, Power, Product, Zero
from .._conic import ConicProgram
from .._newton.solution import Solution
from .._newton.status import Status
from .._problem.base import AbstractMethod
from .._solve import solve
from ._hermitian import averaging

_STATUSES = {
    Status.solved: cp.OPTIMAL,
    Status.inaccurate: cp.OPTIMAL_INACCURATE,
    Status.infeasible: cp.INFEASIBLE,
    Status.unbounded: cp.UNBOUNDED,
    Status.max_steps: cp.USER_LIMIT,
}
_OPTIONS = ("tol", "max_steps")
_SMALL = 2500
"""The entries of a matrix whose dense factorisation takes less than CVXPY's own work."""


class Solver(ConicSolver):
    """A solver for CVXPY's continuous convex problems.

    It sets values and duals, and for an infeasible problem the duals hold the
    certificate. It works in float64 whatever JAX's default is. `problem.solve` takes
    `tol` and `max_steps` as `jaxcone.solve` does, and `problem.solver_stats.extra_stats`
    is the `Solution` of the conic program.

    Args:
        problem: As for every reduction of CVXPY. `problem.solve` does not need it.
        method: As for `jaxcone.solve`. CVXPY keeps that keyword of `problem.solve` for
            itself.

    Example:
        >>> import cvxpy as cp
        >>> x = cp.Variable()
        >>> problem = cp.Problem(cp.Minimize(x**2), [x >= 2])
        >>> value = problem.solve(solver=jc.cvxpy.Solver())
        >>> round(float(value), 6), round(float(problem.constraints[0].dual_value), 6)
        (4.0, 4.0)
    """

    SUPPORTED_CONSTRAINTS: ClassVar = [
        cp.Zero,
        cp.NonNeg,
        cp.SOC,
        SvecPSD,
        cp.ExpCone,
        cp.PowCone3D,
    ]
    EXP_CONE_ORDER: ClassVar = [0, 1, 2]
    # Bounds arrive as constraints. For a solver that takes them as such, CVXPY 1.9 also
    # bounds its own variables, and for `pos(1 - multiply(y, X @ w))` it does so wrongly.
    BOUNDED_VARIABLES = False
    PSD_TRIANGLE_KIND = TriangleKind.UPPER
    PSD_SQRT2_SCALING = True

    method: AbstractMethod | None = None

    def __init__(self, problem: Any = None, *, method: AbstractMethod | None = None):
        super().__init__(problem)
        self.method = method

    # CVXPY keeps a compiled problem for as long as the solver compares equal.
    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and bool(
            eqx.tree_equal(vars(self), vars(other))
        )

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> str:  # pyright: ignore[reportIncompatibleMethodOverride]
        return "JAXCONE"

    def import_solver(self) -> None:
        pass

    def cite(self, data: dict) -> str:  # pyright: ignore[reportIncompatibleMethodOverride]
        return "@misc{jaxcone, title = {jaxcone: problems over cones, in JAX}}"

    def supports_quad_obj(self) -> bool:
        return True

    def solve_via_data(  # pyright: ignore[reportIncompatibleMethodOverride]
        self,
        data: dict,
        warm_start: bool,
        verbose: bool,
        solver_opts: dict,
        solver_cache: dict | None = None,
    ) -> tuple[Solution, float]:
        """The solution of the conic program, and the seconds that it took."""
        options = {k: v for k, v in solver_opts.items() if k != "use_quad_obj"}
        if unknown := sorted(set(options) - set(_OPTIONS)):
            raise TypeError(f"jaxcone takes the options {_OPTIONS}, got {unknown}.")
        cache = {} if solver_cache is None else solver_cache
        began = time.perf_counter()
        with jax.enable_x64(True):
            program = _program(data)
            start = cache.get(self.name()) if warm_start else None
            if start is not None and start.y.shape != program.b.shape:
                start = None
            solution = jax.device_get(
                solve(program, self.method, start=start, **options)
            )
        cache[self.name()] = solution if int(solution.status) == Status.solved else None
        if data[self.DIMS].psd:
            rows = scipy.sparse.hstack([data[settings.A], data[settings.B][:, None]])
            y = averaging(data[self.DIMS], rows) @ solution.y
            solution = eqx.tree_at(lambda solution: solution.y, solution, y)
        if verbose:
            print(solution)
        return solution, time.perf_counter() - began

    def invert(
        self, solution: tuple[Solution, float], inverse_data: Any
    ) -> CvxpySolution:
        """The result in CVXPY's terms."""
        found, seconds = solution
        ended = Status(int(found.status))
        if ended not in _STATUSES:
            raise cp.SolverError(f"jaxcone ended as {ended.name}. {ended.message}")
        status = _STATUSES[ended]
        stats = {
            settings.SOLVE_TIME: seconds,
            settings.NUM_ITERS: int(found.steps),
            settings.EXTRA_STATS: found,
        }
        duals = {} if status == cp.UNBOUNDED else split_duals(found.y, inverse_data)
        if status not in settings.SOLUTION_PRESENT:
            return failure_solution(status, stats, duals)
        value = float(found.value) + inverse_data[settings.OFFSET]
        primal = {inverse_data[self.VAR_ID]: np.array(found.x)}
        return CvxpySolution(status, value, primal, duals, stats)


# CVXPY compiles the function inside a `perspective` for the solver of the same name.
SOLVER_MAP_CONIC[Solver().name()] = Solver()  # pyright: ignore[reportArgumentType]


def split_duals(y: Any, inverse_data: Any) -> dict:
    """The part of the multiplier that belongs to each canonical constraint, by id."""
    constraints = inverse_data[Solver.EQ_CONSTR] + inverse_data[Solver.NEQ_CONSTR]
    return get_dual_values(np.array(y), extract_dual_value, constraints)


def cone_of(dims: Any, removed: int = 0) -> Product:
    """The cone that CVXPY's `ConeDims` describes, less some of its equalities."""
    blocks = [*map(Lorentz, dims.soc), *map(PSD, dims.psd)]
    blocks += [Exponential()] * dims.exp + [Power(float(alpha)) for alpha in dims.p3d]
    return Product(Zero(dims.zero - removed), Orthant(dims.nonneg), *blocks)


def _stored(matrix: Any) -> Any:
    """Small problems of one shape share a compiled program only if they are dense."""
    return matrix.toarray() if math.prod(matrix.shape) <= _SMALL else matrix


def _program(data: dict) -> ConicProgram:
    q, A, b = data[settings.C], _stored(data[settings.A]), data[settings.B]
    P = _stored(data[settings.P]) if settings.P in data else None
    return ConicProgram(q, A, b, cone_of(data[Solver.DIMS]), P)

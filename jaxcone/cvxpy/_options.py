"""How a layer solves its programs, and what other solvers' options mean here."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax

from .._arrays import as_count
from .._conic import ConicProgram
from .._newton.solution import Solution, Start
from .._problem.base import AbstractMethod, default_tolerance
from .._solve import solve
from ._solver import Solver

# The names in SCS, ECOS, Clarabel, Moreau and MPAX.
_TOLERANCES = {"eps", "eps_abs", "eps_rel", "abstol", "reltol", "feastol"}
_TOLERANCES |= {"tol_feas", "tol_gap_abs", "tol_gap_rel"}
_STEP_LIMITS = {"max_steps", "max_iter", "max_iters", "iteration_limit"}


@dataclasses.dataclass(frozen=True, eq=False)
class Options:
    """The arguments for `solve`. They compare by value, though a method has arrays.

    Attributes:
        loose_tol: A tolerance under another solver's name. It counts only where it is
            above the default: code written for a first-order method asks for far more
            than it needs, and a solve that misses its tolerance has no derivative.
    """

    method: AbstractMethod | None
    tol: float | None
    max_steps: int | None
    throw: bool
    verbose: bool
    loose_tol: float | None = None

    def __eq__(self, other: object) -> bool:
        # Inside `jit`, a comparison of concrete arrays would be traced.
        with jax.ensure_compile_time_eval():
            return isinstance(other, Options) and bool(
                eqx.tree_equal(vars(self), vars(other))
            )

    def __hash__(self) -> int:
        return hash((type(self.method), self.max_steps, self.throw))

    def given(self, solver_args: Mapping[str, Any] | None) -> "Options":
        """These options, changed by what `solver_args` says."""
        if not isinstance(solver_args, Mapping | None):
            raise TypeError(
                f"`solver_args` must be a dictionary, got {type(solver_args).__name__}."
            )
        arguments, changes = dict(solver_args or {}), {}
        if isinstance(arguments.get("ipm_settings"), Mapping):
            arguments |= arguments.pop("ipm_settings")
        if names := _TOLERANCES & set(arguments):
            loose = max(float(arguments.pop(name)) for name in names)
            changes = {"tol": None, "loose_tol": loose}
        for name, value in arguments.items():
            if name in _STEP_LIMITS:
                changes["max_steps"] = as_count(name, value, 0)
            elif name in ("tol", "verbose"):
                changes[name] = value
            else:
                _warn_once(f"jaxcone has no option like {name!r}, and ignores it.")
        return dataclasses.replace(self, **changes)

    def solve(self, program: ConicProgram, start: Start | None) -> Solution:
        """Solve a program with these options."""
        tol = self.tol
        if tol is None and self.loose_tol is not None:
            tol = max(self.loose_tol, default_tolerance(program.q.dtype))
        return solve(
            program,
            self.method,
            start=start,
            tol=tol,
            max_steps=self.max_steps,
            throw=self.throw,
        )


def ignore_solver(solver: Any) -> None:
    """Warn if another solver was asked for."""
    if not (solver is None or isinstance(solver, Solver) or solver == Solver().name()):
        _warn_once(f"jaxcone solves the problem itself, and ignores solver={solver!r}.")


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, UserWarning, stacklevel=4)

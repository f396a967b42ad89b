"""How a layer solves its programs, and what other solvers' options mean here."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._arrays import as_count, is_traced
from .._conic import PathFollowing
from .._newton.driver import Limits
from .._problem.base import AbstractMethod, choose_limits, default_tolerance
from ._solver import Solver

# The names in SCS, ECOS, Clarabel, Moreau and MPAX.
_TOLERANCES = {"eps", "eps_abs", "eps_rel", "abstol", "reltol", "feastol"}
_TOLERANCES |= {"tol_feas", "tol_gap_abs", "tol_gap_rel"}
_STEP_LIMITS = {"max_steps", "max_iter", "max_iters", "iteration_limit"}
_MOREAU_SMOOTHING = 1e-4
"""Its default for `diff_smoothing_mu`."""


@dataclasses.dataclass(frozen=True, eq=False)
class Options:
    """The arguments for `solve`. They compare by value, though a method has arrays.

    Attributes:
        loose_tol: A tolerance under another solver's name. It counts only where it is
            above the default: code written for a first-order method asks for far more
            than it needs, and than a verified solve may reach.
    """

    method: AbstractMethod | None
    tol: float | None
    max_steps: int | None
    throw: bool
    verbose: bool
    loose_tol: float | None = None

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Options) or is_traced((self.method, other.method)):
            return self is other
        # Inside `jit`, a comparison of concrete arrays would be traced.
        with jax.ensure_compile_time_eval():
            return bool(eqx.tree_equal(vars(self), vars(other)))

    def __hash__(self) -> int:
        return hash((type(self.method), self.max_steps, self.throw))

    def given(self, solver_args: Mapping[str, Any] | None) -> "Options":
        """These options, changed by what `solver_args` says."""
        if not isinstance(solver_args, Mapping | None):
            raise TypeError(
                f"`solver_args` must be a dictionary, got {type(solver_args).__name__}."
            )
        arguments, changes = dict(solver_args or {}), {}
        settings = arguments.pop("ipm_settings", None) or {}
        if not isinstance(
            settings, Mapping
        ):  # Moreau's own class, of which what was set.
            settings = settings.model_dump(exclude_unset=True)
        arguments |= settings
        mu = arguments.pop("diff_smoothing_mu", _MOREAU_SMOOTHING)
        if (kind := arguments.pop("diff_method", "auto")) != "auto":
            changes["method"] = self._differentiating(kind, mu)
        if names := _TOLERANCES & set(arguments):
            loose = max(float(arguments.pop(name)) for name in names)
            changes |= {"tol": None, "loose_tol": loose}
        for name, value in arguments.items():
            if name in _STEP_LIMITS:
                changes["max_steps"] = as_count(name, value, 0)
            elif name in ("tol", "verbose"):
                changes[name] = value
            else:
                _warn_once(f"jaxcone has no option like {name!r}, and ignores it.")
        return dataclasses.replace(self, **changes)

    def _differentiating(self, kind: Any, mu: float) -> PathFollowing:
        """The method with the derivative that Moreau's `diff_method` asks for."""
        if kind not in ("exact", "smoothed"):
            raise ValueError(
                f"`diff_method` must be 'auto', 'exact' or 'smoothed', got {kind!r}."
            )
        return self.smoothed(mu if kind == "smoothed" else None, "diff_method")

    def smoothed(self, smoothing: Any, name: str) -> PathFollowing:
        """The method with that smoothing, which the argument of this name asks for."""
        method = PathFollowing() if self.method is None else self.method
        if not isinstance(method, PathFollowing):
            raise ValueError(
                f"`{name}` needs PathFollowing, got {type(method).__name__}."
            )
        return method._with_smoothing(smoothing)

    def limits(self, method: AbstractMethod, precision: np.dtype) -> Limits:
        """The tolerance and the limit on steps, for data of that precision."""
        limits: list[Any] = [
            limit.item() if isinstance(limit, np.generic) else limit
            for limit in (self.tol, self.max_steps)
        ]
        tol, steps = limits
        if tol is None and self.loose_tol is not None:
            tol = max(self.loose_tol, default_tolerance(precision))
        return choose_limits(method, precision, tol, steps)


def ignore_solver(solver: Any) -> None:
    """Warn if another solver was asked for."""
    if not (solver is None or isinstance(solver, Solver) or solver == Solver().name()):
        _warn_once(f"jaxcone solves the problem itself, and ignores solver={solver!r}.")


@functools.cache
def _warn_once(message: str) -> None:
    warnings.warn(message, UserWarning, stacklevel=4)

"""What `solve` asks of a problem and of a method."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from .._arrays import Scalar, as_count, as_vector
from .._newton.driver import Limits
from .._newton.implicit import AbstractEquation
from .._newton.solution import Answer, History, Start


class Outcome(eqx.Module):
    """What a method claims, in the caller's variables, before `solve` verifies it."""

    answer: Answer
    status: Int[Array, ""]
    steps: Int[Array, ""]
    history: History | None
    verified: PyTree = None
    """What the problem's own verification gave, if the method has run it on this answer."""


class AbstractProblem(eqx.Module):
    """A problem over a cone, as a PyTree of its data."""

    @abc.abstractmethod
    def _prepare(self, start: Start | None) -> tuple[Self, Start | None, np.dtype]:
        """Check the start, lift closed-over arrays into leaves, and settle the dtype."""

    @abc.abstractmethod
    def _residual(self, answer: Answer) -> Scalar:
        """The largest relative error in the problem's conditions, on its own data."""

    @abc.abstractmethod
    def _equation(
        self, answer: Answer, method: "AbstractMethod"
    ) -> tuple[AbstractEquation, PyTree]:
        """The equation that gives the derivatives, and its root at this answer."""

    def _current(self) -> Self:
        """Before `jit`: the problem with whatever its concrete data let it record."""
        return self

    def _tailored_method(self) -> "AbstractMethod | None":
        """A method made for this one problem, which then replaces its kind's default."""
        return None


class AbstractMethod(eqx.Module):
    """An algorithm with its settings."""

    _solves: ClassVar[tuple[type[AbstractProblem], ...]]
    _max_steps: ClassVar[int] = 100

    def _current(self, problem: Any, dtype: Callable[[], np.dtype]) -> Self:
        """Before `jit`: the method with any user's function in it traced for a problem.

        `dtype()` gives the dtype in which the problem will be solved.
        """
        return self

    @abc.abstractmethod
    def _run(self, problem: Any, start: Start | None, limits: Limits) -> Outcome:
        """Iterate on a prepared problem whose gradients are stopped."""

    def _equation(
        self, problem: Any, answer: Answer
    ) -> tuple[AbstractEquation, PyTree]:
        """The equation for the derivatives: the problem's, unless a setting changes it."""
        return problem._equation(answer, self)


def choose_method(
    problem: AbstractProblem, method: Any, default: Callable[[Any], AbstractMethod]
) -> AbstractMethod:
    """The caller's method, checked against the problem, or else `default(problem)`."""
    if method is None:
        return default(problem)
    if not isinstance(method, AbstractMethod):
        example = type(default(problem)).__name__
        raise TypeError(
            f"`method` must be None or an object such as jaxcone.{example}(), "
            f"got {method!r}."
        )
    if not isinstance(problem, method._solves):
        kinds = " or ".join(kind.__name__ for kind in method._solves)
        raise TypeError(
            f"`method` {type(method).__name__} solves {kinds}, "
            f"got {type(problem).__name__}."
        )
    return method


def default_tolerance(dtype: np.dtype) -> float:
    """The tolerance for a caller who gives none."""
    return 1e-9 if dtype == np.float64 else 1e-5


def choose_limits(
    method: AbstractMethod,
    dtype: np.dtype,
    tol: float | None,
    max_steps: int | None,
    history: bool = False,
) -> Limits:
    """The caller's limits, checked against the dtype, or else the defaults."""
    double = dtype == np.float64
    if tol is None:
        tol = default_tolerance(dtype)
    if not isinstance(tol, int | float) or not 0 < tol < np.inf:
        raise ValueError(f"`tol` must be a positive Python number, got {tol!r}.")
    least = 4 * float(jnp.finfo(dtype).eps)
    if tol < least:
        advice = (
            ""
            if double
            else " For float64, call jax.config.update('jax_enable_x64', True) at "
            "start-up and pass float64 data."
        )
        raise ValueError(
            f"`tol` must be at least {least:.1e} in {dtype}, got {tol:g}.{advice}"
        )
    steps = method._max_steps if max_steps is None else max_steps
    return Limits(float(tol), as_count("max_steps", steps, least=0), bool(history))


def fit_start(start: Start | None, n: int, m: int, dtype: np.dtype) -> Start | None:
    """A start in the problem's dtype, checked to have n entries in x and m in y."""
    if start is None:
        return None
    if start.value is not None and start.value.ndim:
        raise ValueError(
            f"`start.value` must be a scalar, got shape {start.value.shape}."
        )
    return Start(
        as_vector("start.x", start.x, n).astype(dtype),
        None if start.y is None else as_vector("start.y", start.y, m).astype(dtype),
        None if start.value is None else start.value.astype(dtype),
    )

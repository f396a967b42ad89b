"""`solve`: run a method, verify its answer, and attach the derivative."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ._arrays import is_traced, stop_gradient
from ._backend.sharding import auto_sharded
from ._backend.tracing import jit
from ._complementarity import Complementarity, MixedComplementarity, SmoothingNewton
from ._cones.lifting import has_barrier
from ._conic import ConicProgram, PathFollowing
from ._conic.arithmetic import Found, Posed
from ._conic.kkt import fits_in_memory
from ._conic.method import usual_start
from ._eigen import Eigenproblem, PseudoTransient
from ._newton.display import iteration_log
from ._newton.solution import Solution, Start, as_start
from ._newton.status import Status, StepKind
from ._nonlinear import AugmentedLagrangian
from ._nonlinear.trees import flattened
from ._problem.base import AbstractMethod, AbstractProblem, choose_limits, choose_method
from ._problem.functions import deferred, with_current_operators
from ._problem.matrices import is_operator, to_dense
from ._problem.verdict import judged, with_derivatives

_Prepare = Callable[[], tuple[AbstractProblem, Start | None, np.dtype]]


def solve(
    problem: AbstractProblem,
    method: AbstractMethod | None = None,
    *,
    start: PyTree | Start | Solution | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    throw: bool = False,
    history: bool = False,
    verbose: bool = False,
) -> Solution:
    """Solve an eigenproblem, a program or a complementarity problem.

    It works under `jit`, `vmap` and every mode of differentiation. Derivatives come
    from the implicit function theorem, and are zero unless the status is `solved` or
    `inaccurate`.

    Args:
        problem: What to solve.
        method: An algorithm with its settings. None picks the reliable default.
        start: A vector x, a `Start`, or an earlier `Solution` for a warm start. For
            a `NonlinearProgram`, x may be any PyTree of arrays.
        tol: The error allowed, relative to the data: by default 1e-9 in float64 and
            1e-5 in float32.
        max_steps: The limit on steps. Each method has its own default.
        throw: Raise a `RuntimeError` unless the status is `solved`. Under `jit` this
            needs a host callback.
        history: Record the residual and the kind of each step.
        verbose: Print those, and the outcome, when the solve ends. Under `jit` this
            needs a host callback, and under `vmap` it prints each lane in turn.

    Example:
        >>> A = jnp.diag(jnp.array([1.0, 2.0, 5.0]))
        >>> sol = jc.solve(jc.Eigenproblem(A, jc.Lorentz(3)))
        >>> sol.status, round(float(sol.value), 4)
        (solved, 1.0)
    """
    if not isinstance(problem, AbstractProblem):
        raise TypeError(
            "`problem` must be an Eigenproblem, ConicProgram, NonlinearProgram, "
            f"Complementarity or MixedComplementarity, got {type(problem).__name__}."
        )
    problem, start, restore = flattened(problem, as_start(start))
    # NumPy scalars would be traced, and these two shape the program.
    limits: list[Any] = [
        limit.item() if isinstance(limit, np.generic) else limit
        for limit in (tol, max_steps)
    ]
    solution = _read_and_solve(problem, method, start, *limits, history or verbose)
    if verbose:
        _report(stop_gradient(solution))
        if not history:
            solution = dataclasses.replace(solution, history=None)
    if throw:
        solution = raise_on_failure(solution)
    return dataclasses.replace(solution, x=restore(solution.x))._trimmed()


def default_method(problem: AbstractProblem) -> AbstractMethod:
    """The reliable method for a problem."""
    if (tailored := problem._tailored_method()) is not None:
        return tailored
    if isinstance(problem, Eigenproblem):
        return PseudoTransient()
    if isinstance(problem, Complementarity | MixedComplementarity):
        return SmoothingNewton()
    if not (isinstance(problem, ConicProgram) and has_barrier(problem.cone)):
        return AugmentedLagrangian()
    if fits_in_memory(problem._minimisation()):
        return PathFollowing()
    return AugmentedLagrangian(matrix_free=True)


@auto_sharded
def _read_and_solve(
    problem: AbstractProblem, method: Any, start: Start | None, *settings: Any
) -> Solution:
    """Read the user's functions outside `jit`, whose cache would hide a change in them."""
    problem = with_current_operators(problem._current())
    default = isinstance(method, PathFollowing | None)
    if default and isinstance(problem, ConicProgram) and has_barrier(problem.cone):
        start = usual_start(problem, start)
    prepare = deferred(type(problem)._prepare, problem, start)
    if isinstance(method, AbstractMethod):
        method = method._current(problem, lambda: eqx.filter_eval_shape(prepare)[2])
    live = prepare, method
    frozen = stop_gradient(live) if is_traced(live) else live
    if is_traced(frozen):
        return _solve(*live, None, *settings)
    # Outside `jit`, calls with and without derivatives share the compiled solver.
    found = _solve_concrete(*frozen, *settings)
    if is_traced(live):
        return _solve(*live, found, *settings)
    return found.solution if isinstance(found, Found) else found


@functools.partial(jit, unoptimised_up_to=1000)
@jax.default_matmul_precision("highest")
def _solve_concrete(prepare: _Prepare, method: Any, *settings: Any) -> Solution | Found:
    problem, start, dtype = prepare()
    method = choose_method(problem, method, default_method)
    return _find(problem, method, start, dtype, *settings)


@jit
@jax.default_matmul_precision("highest")
def _solve(prepare: _Prepare, method: Any, found: Any, *settings: Any) -> Solution:
    """The solution, which may have been found already, with its derivatives."""
    problem, start, dtype = prepare()
    method = choose_method(problem, method, default_method)
    if found is None:
        found = _find(*stop_gradient((problem, method, start)), dtype, *settings)
    if isinstance(problem, ConicProgram):
        return _posed(problem, method).attach(found)
    return with_derivatives(problem, method, found)


def _find(
    problem: AbstractProblem,
    method: AbstractMethod,
    start: Start | None,
    dtype: np.dtype,
    *settings: Any,
) -> Solution | Found:
    if isinstance(problem, ConicProgram):
        posed = _posed(problem, method)
        return posed.find(start, choose_limits(method, posed.precision, *settings))
    limits = choose_limits(method, dtype, *settings)
    outcome = method._run(problem, start, limits)
    residual = outcome.verified
    if residual is None:
        residual = problem._residual(outcome.answer)
    return judged(outcome, residual, limits.tol)


def _posed(problem: ConicProgram, method: AbstractMethod) -> Posed:
    """A factorisation needs an operator's entries, which can then be widened."""
    if isinstance(method, PathFollowing):
        problem = jax.tree.map(
            lambda M: to_dense(M).astype(problem.q.dtype) if is_operator(M) else M,
            problem,
            is_leaf=is_operator,
        )
    return Posed(problem, method, problem)


def _report(solution: Solution) -> None:
    """Print the iteration log and the outcome, now or when the traced program runs."""

    def show(solution: Solution) -> None:
        assert solution.history is not None
        solution, length = jax.device_get(solution), int(solution.steps) + 1
        residuals, kinds = (part[:length] for part in jax.tree.leaves(solution.history))
        log = iteration_log(residuals, (StepKind(kind).name for kind in kinds))
        outcome = (f"{label:<10}{text}" for label, text in solution._summary()[:-1])
        print(log, "", *outcome, sep="\n", flush=True)

    if is_traced(solution):
        jax.debug.callback(show, solution)
    else:
        show(solution)


def raise_on_failure(solution: Solution) -> Solution:
    """The same solution, or an error now or when the traced program runs."""
    messages = [f"jaxcone.solve ended as {s.name}. {s.message}" for s in Status]
    if is_traced(solution.status):
        failed = ~solution.success
        return eqx.branched_error_if(solution, failed, solution.status.code, messages)
    if not solution.success:
        raise RuntimeError(messages[int(solution.status)])
    return solution

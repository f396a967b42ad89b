"""A CVXPY problem as a JAX function of its parameters."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._arrays import Flag, as_real, is_traced, stop_gradient
from .._backend.sharding import auto_sharded
from .._backend.tracing import Split
from .._conic import ConicProgram
from .._conic.arithmetic import Posed
from .._newton.solution import Solution, Start
from .._newton.status import Status
from .._problem.base import AbstractMethod, choose_method
from .._solve import default_method, raise_on_failure
from ._affine import Inputs
from ._attributes import checks, round_into_bounds, symmetrise
from ._canonical import Canonical
from ._options import Options, ignore_solver
from ._rules import ArgumentError, check_problem, names_of


class CvxpyLayer(eqx.Module):
    """The solution of a DPP problem as a function of its parameters.

    CVXPY compiles the problem once, here. A call is pure JAX, so it works under `jit`,
    `vmap` and every mode of differentiation. The layer is a PyTree without leaves.

    Args:
        problem: A continuous convex problem that follows CVXPY's DPP rules.
        parameters: All its parameters, in the order in which calls give their values.
        variables: What to return: variables of the problem, or entries of a
            constraint's `dual_variables`.
        solver: Ignored with a warning; code written for cvxpylayers passes it.
        gp: Whether the problem is a geometric program.
        verbose: Print CVXPY's log, and the solution of each call outside `jit`.
        canon_backend: CVXPY's back end for compiling the problem.
        solver_args: A tolerance and a step limit, under another solver's names.
        method: As for `jaxcone.solve`, and so are `tol`, `max_steps` and `throw`.

    Example:
        >>> import cvxpy as cp
        >>> x, p = cp.Variable(2, nonneg=True), cp.Parameter(2)
        >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 - p @ x))
        >>> layer = jc.cvxpy.CvxpyLayer(problem, parameters=[p], variables=[x])
        >>> (nearest,) = layer(jnp.array([3.0, -1.0]))
        >>> nearest.round(6).tolist()
        [3.0, 0.0]
    """

    _form: Canonical = eqx.field(static=True)
    _options: Options = eqx.field(static=True)

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        solver: Any = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: Mapping[str, Any] | None = None,
        *,
        method: AbstractMethod | None = None,
        tol: float | None = None,
        max_steps: int | None = None,
        throw: bool = False,
    ):
        check_problem(problem, parameters, variables, gp)
        ignore_solver(solver)
        self._form = Canonical(
            problem, parameters, variables, gp, verbose, canon_backend
        )
        self._options = Options(method, tol, max_steps, throw, verbose).given(
            solver_args
        )

    def __repr__(self) -> str:
        form = self._form
        return (
            f"CvxpyLayer(({names_of(form.parameters)}) -> ({names_of(form.variables)}), "
            f"{form.cone})"
        )

    def __call__(
        self,
        *values: ArrayLike,
        start: Start | Solution | None = None,
        smoothing: ArrayLike | None = None,
        solver_args: Mapping[str, Any] | None = None,
        warm_start: bool = False,
    ) -> tuple[Array, ...]:
        """The variables alone. They are NaN for a problem that failed.

        Outside `jit`, any status but `solved` warns.
        """
        variables, solution = self.solve(
            *values,
            start=start,
            smoothing=smoothing,
            solver_args=solver_args,
            warm_start=warm_start,
        )
        if not is_traced(solution.status):
            codes = np.ravel(solution.status)
            if (failed := codes[codes != Status.solved]).size:
                first = Status(failed[0])
                warnings.warn(
                    f"{failed.size} of {codes.size} problems were not solved, the first "
                    f"being {first.name}. `layer.solve` also returns each status.",
                    RuntimeWarning,
                    stacklevel=2,
                )
        return _without_failures(variables, solution._usable)

    def solve(
        self,
        *values: ArrayLike,
        start: Start | Solution | None = None,
        smoothing: ArrayLike | None = None,
        solver_args: Mapping[str, Any] | None = None,
        warm_start: bool = False,
    ) -> tuple[tuple[Array, ...], Solution]:
        """The variables, and the `Solution` of the conic program with its status.

        Args:
            *values: One array per parameter, of shape `(*batch, *parameter.shape)`.
                The batch axes broadcast against each other.
            start: For a warm start: the `Solution` of an earlier call, or a `Start` with
                its x and y, which may have batch axes.
            smoothing: That of `PathFollowing`, for this call. It may be traced.
            solver_args: As in the constructor, for this call.
            warm_start: Start from the last call, if it succeeded with the same batch
                axes. Under a JAX transformation this does nothing: use `start`.

        Returns:
            One array of shape `(*batch, *variable.shape)` per variable, and the
            solution, whose `value` is the problem's objective. Unless the status is
            `solved` or `inaccurate`, the arrays solve nothing and their derivatives are
            zero.
        """
        parameters, arrays = self._form.parameters, self._arrays(values)
        if not isinstance(start, Start | Solution | None):
            raise TypeError(
                "`start` must be a Start or the Solution of an earlier `layer.solve`, got "
                f"{type(start).__name__}."
            )
        options, recent = self._options.given(solver_args), self._form.recent
        shapes = tuple(array.shape for array in arrays)
        if warm_start and start is None and shapes in recent and not is_traced(arrays):
            start = recent[shapes] if np.all(recent[shapes].success) else None
        guess = (None, None) if start is None else (start.x, start.y)
        # The method may hold a traced smoothing, which must stay out of the cache's key.
        fixed, method = dataclasses.replace(options, method=None), options.method
        if smoothing is not None:
            method = options.smoothed(smoothing, "smoothing")
        variables, solution, held = _solve_batch(
            self._form, fixed, Split(method), arrays, guess
        )
        for parameter, flags in zip(parameters, held, strict=True):
            for attribute, flag in flags.items():
                if not is_traced(flag) and not np.all(flag):
                    raise ValueError(
                        f"The value for {parameter.name()} breaks its attribute "
                        f"`{attribute}`."
                    )
        if not is_traced(solution):
            if options.verbose:
                print(solution)
            self._form.recent = {shapes: solution}
        return variables, solution

    def blank_start(self, *values: ArrayLike) -> Start:
        """A `Start` that counts as none, with the batch axes and the dtype of the values.

        It is the first carry of a `scan` whose later ones are `Start(sol.x, sol.y)`.
        """
        form, arrays = self._form, self._arrays(values)
        batch, dtype = _batch_shape(form, [None, None, *arrays])[0], _dtype_of(arrays)
        return Start(
            jnp.full((*batch, form.n), jnp.nan, dtype),
            jnp.zeros((*batch, form.m), dtype),
        )

    def _arrays(self, values: Sequence[ArrayLike]) -> list[Array]:
        parameters = self._form.parameters
        if len(values) != len(parameters):
            raise ArgumentError(
                f"The layer takes {len(parameters)} values, for ({names_of(parameters)}), "
                f"got {len(values)}."
            )
        return [*map(_as_value, parameters, values)]


@jax.jit
def _without_failures(variables: tuple[Array, ...], usable: Array) -> tuple[Array, ...]:
    def mask(v: Array) -> Array:
        return jnp.where(
            jnp.expand_dims(usable, range(usable.ndim, v.ndim)), v, jnp.nan
        )

    return tuple(map(mask, variables))


class _Sample(NamedTuple):
    """The values of one problem."""

    values: tuple[Array, ...]
    valid: Flag
    """Whether they have their attributes. If not, the conic form is another problem."""
    zero: Array
    """It shows the dtype of the arithmetic, also to a problem without parameters."""

    def inputs(self, form: Canonical) -> Inputs:
        values = map(symmetrise, form.parameters, self.values)
        values = tuple(map(round_into_bounds, form.parameters, values))
        return form.inputs(values, self.zero.dtype)


@auto_sharded
def _solve_one(
    form: Canonical,
    options: Options,
    method: Split,
    dtype: np.dtype,
    x: Array | None,
    y: Array | None,
    *values: Array,
) -> tuple[tuple[Array, ...], Solution, list[dict[str, Flag]]]:
    def build(sample: _Sample) -> ConicProgram:
        return form.program(sample.inputs(form), sample.valid)

    def read(sample: _Sample, solution: Solution) -> tuple[tuple[Array, ...], Solution]:
        solution = form.restore(sample.inputs(form), solution)
        variables = map(round_into_bounds, form.variables, form.read(solution))
        return tuple(jnp.where(sample.valid, v, jnp.nan) for v in variables), solution

    held = [*map(checks, form.parameters, map(symmetrise, form.parameters, values))]
    valid = jnp.all(jnp.array(jax.tree.leaves(held), bool))
    sample = _Sample(values, valid, jnp.zeros((), dtype))
    program, start, _ = build(stop_gradient(sample))._prepare(form.start(x, y))
    chosen = choose_method(program, method.joined(), default_method)
    posed = Posed(program, chosen, sample, build)
    found = posed.find(start, options.limits(chosen, posed.precision))
    if options.throw:
        found = found._replace(solution=raise_on_failure(found.solution))
    return *posed.attach(found, read), held


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve_batch(
    form: Canonical, options: Options, method: Split, values: list[Array], guess: tuple
) -> tuple:
    """Map over the batch axes, and leave the arrays that have none shared."""
    dtype = _dtype_of(values)
    values = [
        value.astype(np.result_type(dtype, np.complex64) if p.is_complex() else dtype)
        for p, value in zip(form.parameters, values, strict=True)
    ]
    arrays = [*guess, *values]
    batch, batches = _batch_shape(form, arrays)
    function = functools.partial(_solve_one, form, options, method, dtype)
    for _ in batch:
        function = jax.vmap(function, tuple(0 if axes else None for axes in batches))
    return function(
        *(
            jnp.broadcast_to(array, batch + array.shape[len(axes) :]) if axes else array
            for array, axes in zip(arrays, batches, strict=True)
        )
    )


def _dtype_of(values: list[Array]) -> np.dtype:
    return jnp.finfo(jnp.result_type(float, *values)).dtype


def _batch_shape(form: Canonical, arrays: list) -> tuple[tuple, list[tuple]]:
    """That of a start and the values together, and the batch axes of each."""
    names = ["start.x", "start.y", *(p.name() for p in form.parameters)]
    shapes = [(form.n,), (form.m,), *(p.shape for p in form.parameters)]
    batches = [*map(_batch_axes, names, arrays, shapes)]
    try:
        return np.broadcast_shapes(*batches), batches
    except ValueError:
        listed = ", ".join(
            f"{b} for {n}" for n, b in zip(names, batches, strict=True) if b
        )
        raise ValueError(f"The batch axes do not broadcast: {listed}.") from None


def _batch_axes(name: str, array: Array | None, shape: tuple) -> tuple[int, ...]:
    if array is None:
        return ()
    extra = array.ndim - len(shape)
    if extra < 0 or array.shape[extra:] != shape:
        raise ValueError(
            f"The value for {name} must have shape {shape}, after any batch axes, got "
            f"{array.shape}."
        )
    return array.shape[:extra]


def _as_value(parameter: cp.Parameter, value: Any) -> Array:
    """An array whose type stays weak, so that a Python number widens nothing."""
    if not (parameter.is_complex() and jnp.iscomplexobj(value)):
        as_real(parameter.name(), value)
    return jnp.asarray(value)

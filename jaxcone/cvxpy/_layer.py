"""A CVXPY problem as a JAX function of its parameters."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._arrays import Flag, as_real, is_traced
from .._newton.solution import Solution, Start
from .._newton.status import Status
from .._problem.base import AbstractMethod
from .._solve import solve
from ._attributes import checks, round_into_bounds, symmetrise
from ._canonical import Canonical
from ._rules import check_problem, names_of


class CvxpyLayer(eqx.Module):
    """The solution of a DPP problem as a function of its parameters.

    CVXPY compiles the problem once, here. A call is pure JAX, so it works under `jit`,
    `vmap` and every mode of differentiation. The layer is a PyTree without leaves.

    Args:
        problem: A linear, quadratic, second-order or semidefinite program that follows
            CVXPY's DPP rules.
        parameters: All its parameters, in the order in which calls give their values.
        variables: What to return: variables of the problem, or entries of a
            constraint's `dual_variables`.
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
    _solve: Callable[..., Solution] = eqx.field(static=True)

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        *,
        method: AbstractMethod | None = None,
        tol: float | None = None,
        max_steps: int | None = None,
        throw: bool = False,
    ):
        check_problem(problem, parameters, variables)
        self._form = Canonical(problem, parameters, variables)
        self._solve = functools.partial(
            solve, method=method, tol=tol, max_steps=max_steps, throw=throw
        )

    def __repr__(self) -> str:
        form = self._form
        return (
            f"CvxpyLayer(({names_of(form.parameters)}) -> ({names_of(form.variables)}), "
            f"{form.cone})"
        )

    def __call__(
        self, *values: ArrayLike, start: Start | Solution | None = None
    ) -> tuple[Array, ...]:
        """The variables alone, as `solve` gives them. Outside `jit` a failure warns."""
        variables, solution = self.solve(*values, start=start)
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
        return variables

    def solve(
        self, *values: ArrayLike, start: Start | Solution | None = None
    ) -> tuple[tuple[Array, ...], Solution]:
        """The variables, and the `Solution` of the conic program with its status.

        Args:
            *values: One array per parameter, of shape `(*batch, *parameter.shape)`.
                The batch axes broadcast against each other.
            start: The `Solution` of an earlier call, for a warm start.

        Returns:
            One array of shape `(*batch, *variable.shape)` per variable, and the
            solution, whose `value` is the problem's objective. Where the status is not
            `solved`, the arrays solve nothing and their derivatives are zero.
        """
        parameters = self._form.parameters
        if len(values) != len(parameters):
            raise TypeError(
                f"The layer takes {len(parameters)} values, for ({names_of(parameters)}), "
                f"got {len(values)}."
            )
        if not isinstance(start, Start | Solution | None):
            raise TypeError(
                "`start` must be the Solution from an earlier `layer.solve`, got "
                f"{type(start).__name__}."
            )
        arrays = [*map(_as_value, parameters, values)]
        guess = (None, None) if start is None else (start.x, start.y)
        variables, solution, held = _solve_batch(self, arrays, guess)
        for parameter, flags in zip(parameters, held, strict=True):
            for attribute, flag in flags.items():
                if not is_traced(flag) and not np.all(flag):
                    raise ValueError(
                        f"The value for {parameter.name()} breaks its attribute "
                        f"`{attribute}`."
                    )
        return variables, solution

    def _solve_one(
        self, dtype: np.dtype, x: Array | None, y: Array | None, *values: Array
    ) -> tuple[tuple[Array, ...], Solution, list[dict[str, Flag]]]:
        form = self._form
        values = tuple(map(symmetrise, form.parameters, values))
        held = [*map(checks, form.parameters, values)]
        valid = jnp.all(jnp.array(jax.tree.leaves(held), bool))
        # The conic form of a problem whose attributes are broken is another problem.
        program = form.program(values, dtype)
        program = eqx.tree_at(
            lambda program: program.q, program, jnp.where(valid, program.q, jnp.nan)
        )
        solution = self._solve(program, start=None if x is None else Start(x, y))
        variables = map(round_into_bounds, form.variables, form.read(solution))
        return tuple(jnp.where(valid, v, jnp.nan) for v in variables), solution, held


@jax.jit
def _solve_batch(layer: CvxpyLayer, values: list[Array], guess: tuple) -> tuple:
    """Map over the batch axes, and leave the arrays that have none shared."""
    form = layer._form
    dtype = jnp.finfo(jnp.result_type(float, *values)).dtype
    values = [
        value.astype(np.result_type(dtype, np.complex64) if p.is_complex() else dtype)
        for p, value in zip(form.parameters, values, strict=True)
    ]
    arrays = [*guess, *values]
    names = ["start.x", "start.y", *(p.name() for p in form.parameters)]
    shapes = [(form.n,), (form.m,), *(p.shape for p in form.parameters)]
    batches = [*map(_batch_axes, names, arrays, shapes)]
    try:
        batch = np.broadcast_shapes(*batches)
    except ValueError:
        listed = ", ".join(
            f"{b} for {n}" for n, b in zip(names, batches, strict=True) if b
        )
        raise ValueError(f"The batch axes do not broadcast: {listed}.") from None

    function = functools.partial(layer._solve_one, dtype)
    for _ in batch:
        function = jax.vmap(function, tuple(0 if axes else None for axes in batches))
    return function(
        *(
            jnp.broadcast_to(array, batch + shape) if axes else array
            for array, shape, axes in zip(arrays, shapes, batches, strict=True)
        )
    )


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

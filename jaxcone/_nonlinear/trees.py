"""Variables that are a PyTree of arrays, as the one vector that the methods work on."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from .._arrays import Vector
from .._newton.solution import Start
from .._problem.base import AbstractProblem
from .problem import NonlinearProgram


def flattened(
    problem: AbstractProblem, start: Start | None
) -> tuple[AbstractProblem, Start | None, Callable[[Vector], PyTree]]:
    """The problem and start in the leaves of x laid end to end, and the way back."""
    if type(problem) is not NonlinearProgram or start is None or _is_vector(start.x):
        return problem, start, lambda x: x
    if not (leaves := jax.tree.leaves(start.x)):
        raise ValueError(f"`start` must hold at least one array, got {start.x!r}.")
    # With leaves of one dtype, `restore` keeps that of its argument.
    dtype = jnp.result_type(*leaves)
    x, restore = ravel_pytree(jax.tree.map(lambda leaf: leaf.astype(dtype), start.x))

    def on_vectors(function: Any) -> Any:
        return function and (lambda x, args: function(restore(x), args))

    flat = NonlinearProgram(
        on_vectors(problem.objective),
        on_vectors(problem.constraint),
        problem.cone,
        problem.args,
        domain=problem.domain,
    )
    return flat, Start(x, start.y, start.value), restore


def _is_vector(x: PyTree) -> bool:
    return isinstance(x, jax.Array) and x.ndim == 1

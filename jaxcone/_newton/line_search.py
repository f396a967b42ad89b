"""The one line search."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._arrays import Flag, Scalar
from .._backend.lanes import repeat_while


class Trial(NamedTuple):
    """The last trial of a line search."""

    length: Scalar
    merit: Scalar
    result: PyTree
    accepted: Flag


def backtrack(
    evaluate: Callable[[Scalar], tuple[Scalar, PyTree]],
    merit: Scalar,
    slope: Scalar,
    *,
    decrease: float = 1e-4,
    shrink: float = 0.5,
    tries: int = 30,
    at_once: int = 1,
) -> Trial:
    """Armijo's search: the first t = 1, shrink, ... that lowers the merit enough.

    `evaluate(t)` returns the merit at step length t and anything to keep with it; it is
    traced into the program once. A length is accepted if its merit is finite and at
    most `merit + decrease * t * slope`, so a step that leaves a domain is shortened.
    An accelerator makes `at_once` trials between tests.
    """

    def attempt(carry: tuple[Trial, jax.Array]) -> tuple[Trial, jax.Array]:
        last, count = carry
        length = jnp.where(count == 0, 1, shrink * last.length)
        value, result = evaluate(length)
        enough = jnp.isfinite(value) & (value <= merit + decrease * length * slope)
        return Trial(length, value, result, enough), count + 1

    one = jnp.ones_like(merit)
    value, result = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, one))
    return repeat_while(
        lambda carry: ~carry[0].accepted & (carry[1] < tries),
        attempt,
        (Trial(one, value, result, jnp.array(False)), jnp.int32(0)),
        at_once,
    )[0]

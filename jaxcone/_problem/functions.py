"""A user's function as a PyTree whose leaves are the arrays that it depends on."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree


class _Held(eqx.Module):
    """A callable PyTree, split so that plain `jit` and `vmap` see only its arrays."""

    arrays: list
    rest: tuple = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __call__(self, *arguments: Any) -> Any:
        leaves = [
            b if a is None else a for a, b in zip(self.arrays, self.rest, strict=True)
        ]
        return jax.tree.unflatten(self.structure, leaves)(*arguments)


def as_function(name: str, value: Any) -> Callable:
    """Check a function argument, and make it a PyTree with only arrays for leaves."""
    if not callable(value):
        raise TypeError(f"`{name}` must be a function, got {type(value).__name__}.")
    leaves, structure = jax.tree.flatten(value)
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    rest = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    return _Held(arrays, rest, structure)


def lift(function: Callable, x: jax.ShapeDtypeStruct, args: PyTree) -> Callable:
    """The map `x -> function(x, args)` with `args` and closed-over arrays as leaves.

    Call it in `_prepare`: only leaves receive derivatives from the implicit rule.
    """
    # Under `shard_map` an array's type holds the mesh, and must match that of later calls.
    example = jnp.zeros(x.shape, x.dtype)
    return eqx.filter_closure_convert(lambda x: function(x, args), example)

"""Let the compiler place the work on a mesh whose axes are explicit."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.sharding import PartitionSpec

_Result = TypeVar("_Result")


def auto_sharded(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """A function of one problem, run with the axes of its arguments' mesh automatic.

    With explicit axes JAX cannot batch a loop whose state starts unsharded. Inside, the
    types carry no sharding. An axis that `vmap` adds stays sharded as it came.
    """

    @functools.wraps(function)
    def wrapped(*arguments: Any) -> _Result:
        arrays, rest = eqx.partition(arguments, eqx.is_array)
        meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arrays))
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None:
            return function(*arguments)
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(  # pyright: ignore[reportReturnType]
                lambda arrays: function(*eqx.combine(arrays, rest)),
                axes=mesh.explicit_axes,
                out_sharding=PartitionSpec(),
            )(arrays)

    return wrapped

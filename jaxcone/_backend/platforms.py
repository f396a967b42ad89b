"""Choices between a CPU and an accelerator, and what is known of the host's CPU.

A program takes the branch of the platform that it is lowered for, which need not be the
host's default. The cores, the CPU devices and the version of jaxlib may decide only what
is inside a CPU branch, so that a program for an accelerator is the same from every host.
"""

import os
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
from jaxtyping import PyTree

_Result = TypeVar("_Result")

_MOST_THREADS = 16

lowering_for = jax.make_user_context(None)
"""A context that names the platform, for a function that is traced as it is lowered."""


def by_platform(
    *arguments: Any, cpu: Callable[..., _Result], accelerator: Callable[..., _Result]
) -> _Result:
    """One of two functions of the arguments. Both are traced if the platform is open."""
    if lowering_for.value is not None:
        return (cpu if lowering_for.value == "cpu" else accelerator)(*arguments)
    return jax.lax.platform_dependent(*arguments, cpu=cpu, default=accelerator)


class Size(NamedTuple):
    """A size of arrays that suits a CPU, and one that suits an accelerator."""

    cpu: int
    accelerator: int

    def apply(self, function: Callable[[int], _Result]) -> _Result:
        """`function(size)` in a traced program. Its results' shapes must not vary."""
        if self.cpu == self.accelerator:
            return function(self.cpu)
        return by_platform(
            cpu=lambda: function(self.cpu),
            accelerator=lambda: function(self.accelerator),
        )

    def beside(self, data: PyTree, mesh: jax.sharding.Mesh | None = None) -> int:
        """Outside `jit`: the size for the mesh, or for the device that holds the data."""
        return self.cpu if is_on_cpu(data, mesh) else self.accelerator


def is_on_cpu(data: PyTree, mesh: jax.sharding.Mesh | None = None) -> bool:
    """Outside `jit`: whether the mesh, or the device that holds the data, is a CPU."""
    if mesh is not None:
        return mesh.devices.flat[0].platform == "cpu"
    arrays = [leaf for leaf in jax.tree.leaves(data) if isinstance(leaf, jax.Array)]
    array = arrays[0] if arrays else jax.device_put(0)
    return next(iter(array.devices())).platform == "cpu"


def pool_width(work: float, starts: int) -> Size:
    """The lanes of a pool, given the floating-point operations in one step of one.

    A CPU needs just enough to hide the cost of calling kernels; an accelerator needs
    thousands. Lanes idle once the queue is empty, so each should get several starts.
    """
    return Size(
        cpu=max(1, min(int(1e5 / work), 64, starts // 8)),
        accelerator=max(1, min(int(1e10 / work), 16384, starts // 2)),
    )


def chunk_size(work: float, most: float = float("inf")) -> Size:
    """The starts, of so many operations a step, that run in a fraction of a second."""
    return Size(*(max(1, int(min(budget / work, most))) for budget in (2e8, 2e10)))


def host_threads(data: PyTree, mesh: jax.sharding.Mesh | None = None) -> int:
    """The Python threads that should each run a loop of small kernels on the data.

    XLA runs such a loop on one core of a CPU. Other devices take one program at a time.
    """
    alone = mesh is None or mesh.size == 1
    return min(cores(), _MOST_THREADS) if alone and is_on_cpu(data, mesh) else 1


def cores() -> int:
    """The cores that this process may use, which is the number of XLA's threads."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def has_one_cpu() -> bool:
    """Whether no batch on a CPU can be sharded, whatever its type says."""
    try:
        return jax.device_count("cpu") == 1
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out.
        return True


def is_on_mesh(tree: PyTree) -> bool:
    """Whether a batch of these arrays may be sharded, so that it must stay in order."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(tree)]
    return any(mesh.size > 1 for mesh in [*meshes, jax.sharding.get_abstract_mesh()])

"""JAX's factorisations, kept from deadlocking a batched program on a CPU.

jaxlib 0.10 splits a batched LAPACK call of over 2e5 operations among XLA's threads, and
waits for them, often on one of those threads. Once every thread waits in such a call, the
process hangs: on two cores, two independent calls are enough. So under `vmap` these
functions give LAPACK the batch in pieces too small to be split.

They take arrays by position and options by keyword, and have no reverse-mode derivative.
"""

import functools
import math
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax.custom_batching import custom_vmap
from jax.export import is_symbolic_dim
from jax.lax import dynamic_slice_in_dim, dynamic_update_slice_in_dim
from jaxtyping import Array

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_SPLIT_ABOVE = 2e5
_EIGH_COST = 4
"""The operations that jaxlib counts for `eigh`, in units of the order cubed."""
_FEW_CORES = 8
"""With more threads than this some are left to work, and the split is worth keeping."""


def cores() -> int:
    """The cores that this process may use, which is the number of XLA's threads."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def on_one_cpu() -> bool:
    """Whether a batch may be rearranged: it is not sharded, nor on an accelerator."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def eigh_threads(lanes: int, order: int) -> int:
    """The threads that share a batch of real `eigh` calls on one CPU device."""
    if cores() <= _FEW_CORES:
        return 1
    return min(cores(), math.ceil(_EIGH_COST * order**3 * lanes / _SPLIT_ABOVE))


def _in_pieces(function: Callable, limit: int) -> Callable:
    """`function`, which any nest of `vmap`s applies to at most `limit` lanes at once."""
    # `custom_vmap` would fill in the defaults of the function's own signature.
    call = custom_vmap(lambda *arrays: function(*arrays))

    @call.def_vmap
    @jax.default_matmul_precision("highest")
    def batch(size: int, batched: list[bool], *arrays: Array) -> tuple:
        if is_symbolic_dim(size):
            count, width = size, 1
        else:
            count = -(-size // limit)
            width = -(-size // max(count, 1))
        axes = [0 if has_axis else None for has_axis in batched]
        piece = _in_pieces(jax.vmap(function, axes), limit // max(width, 1))

        def add_piece(index: Array, results: Any) -> Any:
            # The last piece overlaps its neighbour, since slices are clamped.
            first = index.astype(jnp.uint32) * width
            parts = (
                dynamic_slice_in_dim(array, first, width) if has_axis else array
                for array, has_axis in zip(arrays, batched, strict=True)
            )
            put = functools.partial(
                dynamic_update_slice_in_dim, start_index=first, axis=0
            )
            return jax.tree.map(put, results, piece(*parts))

        if not is_symbolic_dim(count) and count <= 1:
            results = piece(*arrays)
        else:
            shapes = jax.eval_shape(jax.vmap(function, axes), *arrays)
            blank = jax.tree.map(jnp.zeros_like, shapes)
            results = jax.lax.fori_loop(0, count, add_piece, blank)
        return results, jax.tree.map(lambda _: True, results)

    return call


def _guarded(
    function: Callable[_Arguments, _Result], operations: Callable[..., float]
) -> Callable[_Arguments, _Result]:
    """`function`, given a bound on the operations that jaxlib counts for its arrays."""

    @functools.cache
    def prepared(limit: int, **options: Any) -> Callable:
        return jax.jit(_in_pieces(functools.partial(function, **options), limit))

    def wrapped(*arrays: Any, **options: Any) -> _Result:
        # A loop over a sharded batch would gather it.
        if not (on_one_cpu() and 1 < cores() <= _FEW_CORES):
            return function(*arrays, **options)
        cost = operations(*arrays) * (3 if jnp.iscomplexobj(arrays[0]) else 1)
        return prepared(math.ceil(_SPLIT_ABOVE / max(cost, 1)), **options)(*arrays)

    return wrapped


def _cubic(factor: float) -> Callable[..., float]:
    return lambda matrix, *_: factor * max(matrix.shape) ** 3


cholesky = _guarded(jnp.linalg.cholesky, _cubic(1 / 3))
eig = _guarded(jax.lax.linalg.eig, _cubic(10))
eigh = _guarded(jnp.linalg.eigh, _cubic(_EIGH_COST))
eigvals = _guarded(jnp.linalg.eigvals, _cubic(10))
inv = _guarded(jnp.linalg.inv, _cubic(1))
lstsq = _guarded(jnp.linalg.lstsq, _cubic(10))
lu_factor = _guarded(jsl.lu_factor, _cubic(1))
pinv = _guarded(jnp.linalg.pinv, _cubic(10))
qr = _guarded(jnp.linalg.qr, _cubic(2))
solve_triangular = _guarded(jsl.solve_triangular, lambda _, rhs: len(rhs) * rhs.size)
svd = _guarded(jnp.linalg.svd, _cubic(10))


def cho_solve(lower: Array, rhs: Array) -> Array:
    """The solution of `lower @ lower.T @ u = rhs`."""
    half = solve_triangular(lower, rhs, lower=True)
    return solve_triangular(lower, half, lower=True, trans=1)

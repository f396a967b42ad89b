"""JAX's factorisations, kept from deadlocking a batched program on a CPU.

Up to 0.11.0, jaxlib splits a LAPACK batch of over 2e5 operations among XLA's threads and
waits for them, often on one of those threads. Once every thread waits in such a call, the
process hangs: on two cores, two independent calls are enough. So under `vmap` these
functions give LAPACK the batch in pieces too small to be split. An accelerator gets it
whole.

They take arrays by position and options by keyword, and have no reverse-mode derivative.
"""

import functools
import math
import re
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import jaxlib.version
from jax.custom_batching import custom_vmap
from jax.export import is_symbolic_dim
from jax.lax import dynamic_slice_in_dim, dynamic_update_slice_in_dim
from jaxtyping import Array, Int

from . import platforms
from .platforms import by_platform

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_SPLIT_ABOVE = 2e5
_EIGH_COST = 4
"""The operations that jaxlib counts for `eigh`, in units of the order cubed."""
_FEW_CORES = 8
"""With more threads than this some are left to work, and the split is worth keeping."""


def _splits_batches() -> bool:
    """Whether this jaxlib shares a batch among threads. Those after 0.11.0 do not."""
    version = tuple(map(int, re.findall(r"\d+", jaxlib.version.__version__)[:3]))
    return version <= (0, 11, 0)


def _may_deadlock() -> bool:
    # With several CPU devices the batch may be sharded, and a loop would gather it.
    few = 1 < platforms.cores() <= _FEW_CORES
    return _splits_batches() and few and platforms.has_one_cpu()


def eigh_threads(lanes: int, order: int) -> int:
    """The threads that share a batch of real `eigh` calls on one CPU device."""
    cores = platforms.cores()
    if cores <= _FEW_CORES or not _splits_batches():
        return 1
    return min(cores, math.ceil(_EIGH_COST * order**3 * lanes / _SPLIT_ABOVE))


def _in_pieces(function: Callable, limit: int) -> Callable:
    """`function`, which on a CPU any nest of `vmap`s applies to `limit` lanes at most."""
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
        whole = jax.vmap(function, axes)
        piece = _in_pieces(whole, limit // max(width, 1))

        def add_piece(arrays: tuple, index: Array, results: Any) -> Any:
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

        def on_cpu(*arrays: Array) -> Any:
            if not _may_deadlock():
                return whole(*arrays)
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(whole, *arrays))
            return jax.lax.fori_loop(
                0, count, functools.partial(add_piece, arrays), blank
            )

        if not is_symbolic_dim(count) and count <= 1:
            results = piece(*arrays)
        else:
            results = by_platform(*arrays, cpu=on_cpu, accelerator=whole)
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
        if platforms.is_on_mesh(arrays):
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
_lu_factor = _guarded(jsl.lu_factor, _cubic(1))
pinv = _guarded(jnp.linalg.pinv, _cubic(10))
qr = _guarded(jnp.linalg.qr, _cubic(2))
solve_triangular = _guarded(jsl.solve_triangular, lambda _, rhs: len(rhs) * rhs.size)
svd = _guarded(jnp.linalg.svd, _cubic(10))


def lu_factor(matrix: Array) -> tuple[Array, Array]:
    """The LU factors and the pivots, also of a matrix with a few more rows or columns."""
    rows, columns = matrix.shape
    if rows == columns:
        return _lu_factor(matrix)

    # A GPU factors a batch in one call only if it is square. No zero is chosen as a pivot.
    def padded(matrix: Array) -> tuple[Array, Array]:
        extra = max(rows, columns) - rows, max(rows, columns) - columns
        factors, pivots = jsl.lu_factor(jnp.pad(matrix, [(0, n) for n in extra]))
        return factors[:rows, :columns], pivots[: min(rows, columns)]

    return by_platform(matrix, cpu=lambda m: tuple(_lu_factor(m)), accelerator=padded)


@jax.jit
def permutation(pivots: Int[Array, " rows"]) -> Int[Array, " rows"]:
    """The order of the rows after each row i in turn is exchanged with `pivots[i]`."""

    def undo(order: Array, swap: tuple[Array, Array]) -> tuple[Array, None]:
        i, j = swap
        return jnp.where(order == i, j, jnp.where(order == j, i, order)), None

    # On a CPU, JAX's own loop takes ten kernels for each row, and this takes one.
    def by_scan(pivots: Array) -> Array:
        rows = jnp.arange(pivots.size, dtype=pivots.dtype)
        return jax.lax.scan(undo, rows, (rows, pivots), reverse=True)[0]

    def by_library(pivots: Array) -> Array:
        return jax.lax.linalg.lu_pivots_to_permutation(pivots, pivots.size)

    return by_platform(pivots, cpu=by_scan, accelerator=by_library)


def cho_solve(lower: Array, rhs: Array) -> Array:
    """The solution of `lower @ lower.T @ u = rhs`."""
    half = solve_triangular(lower, rhs, lower=True)
    return solve_triangular(lower, half, lower=True, trans=1)

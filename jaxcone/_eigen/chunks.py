"""Run a search chunk by chunk, so that its memory does not grow with the starts."""

import collections
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from .._arrays import Flag
from .._backend.platforms import chunk_size, host_threads
from .._backend.tracing import jit
from .._newton.driver import Limits
from .._problem.matrices import dtype_of
from .merge import Pairs, as_spectrum, merge
from .method import AbstractEigenMethod, AbstractSampler
from .multiple import LARGEST_ORDER, find_blurred, sharpen
from .problem import Eigenproblem
from .result import Spectrum

Report = Callable[[int, Callable[[], Spectrum]], object]
"""Called after each chunk, with the number of starts done and a maker of the result."""


class Plan(eqx.Module):
    """The settings of a search. Only what a user's C-function closes over is traced."""

    method: AbstractEigenMethod
    limits: Limits
    starts: int
    capacity: int
    mesh: Mesh | None

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size


class _Tally(NamedTuple):
    """What the starts so far have found."""

    pairs: Pairs
    converged: Int[Array, ""]
    overflow: Flag


def scan_chunks(problem: Eigenproblem, plan: Plan, key: PRNGKeyArray) -> Spectrum:
    """The loop over chunks as part of a traced program. The result is padded."""
    sampler = _prepare(problem, plan.method, plan.limits)

    def run(chunk: int) -> _Tally:
        def add_chunk(tally: _Tally, first: Array) -> tuple[_Tally, None]:
            pairs = _sample(sampler, key, first, plan.starts, chunk, plan.mesh)
            return _add(tally, pairs, plan.capacity), None

        firsts = jnp.arange(0, plan.starts, chunk * plan.devices, dtype=jnp.int32)
        return jax.lax.scan(add_chunk, _blank(problem, plan.capacity), firsts)[0]

    most = -(-plan.starts // plan.devices)
    tally = chunk_size(_work(sampler, problem), most).apply(run)
    return _finish(problem, tally, plan.limits.tol, sharp=True)[0]


def drive_chunks(
    problem: Eigenproblem, plan: Plan, key: PRNGKeyArray, grow: bool, report: Report
) -> Spectrum:
    """The loop over chunks in Python, where it can report, grow and be interrupted."""
    sampler = _prepare(problem, plan.method, plan.limits).decided()
    chunk = chunk_size(_work(sampler, problem)).beside(sampler, plan.mesh)
    # Large systems use all the cores by themselves.
    threads, starts = host_threads(sampler, plan.mesh) if chunk >= 4 else 1, plan.starts
    stride = min(chunk * plan.devices, max(-(-starts // threads), chunk // 8))
    firsts = range(0, starts, stride)

    def sample(first: int) -> Pairs:
        span = np.int32(first), np.int32(min(first + stride, starts))
        return _sample(sampler, key, *span, chunk, plan.mesh)

    def found() -> Spectrum:
        return _finish(problem, tally, plan.limits.tol, sharp=False)[0]._trimmed()

    tally, capacity = _blank(problem, plan.capacity), plan.capacity
    if threads > 1 and len(firsts) > 1:
        sample(starts)  # Compile here, where an interrupt need not wait for a thread.
        results = _map_ahead(sample, firsts, threads)
    else:
        results = map(sample, firsts)
    for pairs, first in zip(results, firsts, strict=True):
        while (added := _add(tally, pairs, capacity)).overflow and grow:
            capacity *= 8
        tally = added
        report(min(first + stride, starts), found)
    # Few problems have a multiple eigenvalue, so the others compile nothing for it.
    result, blurred = _finish(problem, tally, plan.limits.tol, sharp=False)
    if blurred:
        result, _ = _finish(problem, tally, plan.limits.tol, sharp=True)
    return result._trimmed()


def _work(sampler: AbstractSampler, problem: Eigenproblem) -> float:
    """The operations in a step of one start, or what its kernels' calls are worth."""
    return max(sampler.work, 1e5, 1e3 * problem.cone.dim)


def _map_ahead(function: Callable, items: Iterable, threads: int) -> Iterator:
    """`map` in threads, in order, holding few results at a time."""
    double, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]

    def call(item: Any) -> Any:
        # A new thread does not inherit the caller's `with` blocks.
        with jax.enable_x64(double), jax.default_device(device):
            return jax.block_until_ready(function(item))

    executor, pending = ThreadPoolExecutor(threads), collections.deque()
    try:
        for item in items:
            pending.append(executor.submit(call, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        executor.shutdown(wait=False, cancel_futures=True)


@jit
@jax.default_matmul_precision("highest")
def _prepare(
    problem: Eigenproblem, method: AbstractEigenMethod, limits: Limits
) -> AbstractSampler:
    return method._sampler(problem, limits)


@jit
@jax.default_matmul_precision("highest")
def _sample(
    sampler: AbstractSampler,
    key: PRNGKeyArray,
    first: ArrayLike,
    last: ArrayLike,
    chunk: int,
    mesh: Mesh | None,
) -> Pairs:
    """The pairs from the next `chunk` starts on each device, stopping before `last`."""
    devices = 1 if mesh is None else mesh.size
    arrays, rest = eqx.partition((sampler, key, first, last), eqx.is_array)

    def run(arrays: Any, device: ArrayLike) -> Pairs:
        sampler, key, first, last = eqx.combine(arrays, rest)
        # Dealing the starts in turn keeps the devices level when few are left.
        indices = first + device + devices * jnp.arange(chunk, dtype=jnp.int32)
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, indices)
        return sampler(keys, jnp.sum(indices < last, dtype=jnp.int32))

    if mesh is None:
        return run(arrays, 0)

    def run_and_gather(arrays: Any) -> Pairs:
        pairs = run(arrays, jax.lax.axis_index(mesh.axis_names))
        return jax.lax.all_gather(pairs, mesh.axis_names, tiled=True)

    whole = PartitionSpec()
    return jax.shard_map(
        run_and_gather, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
    )(arrays)


def _blank(problem: Eigenproblem, capacity: int) -> _Tally:
    dtype = dtype_of(problem.A)
    column, vectors = (
        np.zeros((capacity, *n), dtype) for n in ((), (problem.cone.dim,))
    )
    pairs = Pairs(column, vectors, column, column, column, np.zeros(capacity, np.int32))  # pyright: ignore[reportArgumentType]
    return _Tally(pairs, np.zeros((), np.int32), np.zeros((), bool))  # pyright: ignore[reportArgumentType]


@eqx.filter_jit
def _add(tally: _Tally, pairs: Pairs, capacity: int) -> _Tally:
    merged, overflow = merge(tally.pairs.joined(pairs), capacity)
    converged = tally.converged + jnp.sum(pairs.hits, dtype=jnp.int32)
    return _Tally(merged, converged, tally.overflow | overflow)


@jit
@jax.default_matmul_precision("highest")
def _finish(
    problem: Eigenproblem, tally: _Tally, tol: float, sharp: bool
) -> tuple[Spectrum, Flag]:
    """The result, and whether it has blurred values, which `sharp` would improve."""
    pairs, blurred = tally.pairs, jnp.array(False)
    if problem.cone.dim <= LARGEST_ORDER:
        blurred = jnp.any(find_blurred(problem, pairs, tol))
        if sharp:
            pairs, _ = merge(sharpen(problem, pairs, tol), len(pairs.hits))
    result = as_spectrum(
        problem, pairs, tol, converged=tally.converged, overflow=tally.overflow
    )
    return result, blurred

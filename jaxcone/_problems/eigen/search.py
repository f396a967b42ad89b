"""`search`: eigenvalues from many random starts."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray

from ..._arrays import Flag, as_count, is_traced, stop_gradient
from ..._newton.driver import Limits
from ..._newton.implicit import differentiable
from ..base import choose_limits, choose_method
from ..matrices import dtype_of, times
from .merge import Pairs, as_spectrum, merge
from .method import AbstractEigenMethod, AbstractSampler
from .problem import Eigenproblem
from .result import Spectrum


def search(
    problem: Eigenproblem,
    method: AbstractEigenMethod | None = None,
    *,
    key: PRNGKeyArray,
    starts: int = 1000,
    capacity: int | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    progress: bool | Callable[[int, Spectrum], object] | None = None,
    mesh: Mesh | None = None,
) -> Spectrum:
    """Look for eigenvalues from many random starts; verify them and merge repeats.

    A start depends only on the key and its index, so the answer is the same, up to
    rounding, with or without `jit` and on any number of devices. Memory does not grow
    with `starts`. Nothing guarantees that every eigenvalue is found.

    It works under `jit` and `vmap`. `values`, `upper` and `vectors` are differentiable
    in A and B by the implicit function theorem, each eigenpair on its own.

    Args:
        problem: The eigenproblem. Outside `jit`, NaN or infinity in it is an error.
        method: An algorithm with its settings. None picks `PseudoTransient`.
        key: A JAX random key.
        starts: The number of starts.
        capacity: The most eigenvalues to keep; the lowest are kept, and `overflow` is
            set. None keeps all outside `jit`, and 128 at most under a transformation.
        tol: The error allowed, relative to the data: by default 1e-9 in float64 and
            1e-5 in float32.
        max_steps: The limit on steps for each start.
        progress: Outside `jit`: True shows a bar, and a function is called after each
            chunk of starts with their number so far and the `Spectrum` so far.
        mesh: A `jax.sharding.Mesh`, over all of whose devices the starts are spread.

    Example:
        >>> A = jnp.array([[8, -1, 4], [3, 4, 0.5], [2, -0.5, 6]])
        >>> found = jc.search(jc.Eigenproblem(A, jc.Orthant(3)), key=jax.random.key(0))
        >>> found.values.round(3).tolist()
        [4.134, 4.602, 5.0, 5.866, 6.0, 7.0, 8.0, 9.398, 10.0]
    """
    if not isinstance(problem, Eigenproblem):
        raise TypeError(
            f"`problem` must be an Eigenproblem, got {type(problem).__name__}."
        )
    chosen = choose_method(problem, method)
    assert isinstance(chosen, AbstractEigenMethod)
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"`mesh` must be a jax.sharding.Mesh or None, got {mesh!r}.")
    if not (callable(progress) or isinstance(progress, bool | None)):
        raise TypeError(f"`progress` must be True or a function, got {progress!r}.")
    key, starts = _as_key(key), as_count("starts", starts, least=1)
    if starts > 2**30:
        raise ValueError(f"`starts` must be at most 2**30, got {starts}.")
    limits = choose_limits(
        chosen,
        dtype_of(problem.A),
        tol.item() if isinstance(tol, np.generic) else tol,
        chosen._max_steps_in_search if max_steps is None else max_steps,
    )
    n = problem.cone.dim
    rows = max(8, min(128, 2**21 // n))
    if capacity is not None:
        rows = as_count("capacity", capacity, least=1)
    plan = _Plan(chosen, limits, rows, mesh)

    if not is_traced(problem):
        _check_finite(problem)
    # Under `jit` even an operation on concrete data gives a tracer.
    if not is_traced((problem, key, jnp.zeros(()) + 0)):
        with _reporter(progress, starts) as report:
            return _search_by_chunks(
                problem, plan, key, starts, capacity is None, report
            )
    if progress:
        raise ValueError("`progress` needs concrete data: call `search` outside `jit`.")
    plan = dataclasses.replace(plan, capacity=capacity or min(rows, starts))
    return _search_traced(problem, plan, key, starts)


@dataclasses.dataclass(frozen=True)
class _Plan:
    """Everything that shapes the compiled program."""

    method: AbstractEigenMethod
    limits: Limits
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


def _chunk_size(sampler: AbstractSampler, n: int) -> int:
    """The starts that one device runs between two merges: a fraction of a second."""
    budget = 2e8 if jax.default_backend() == "cpu" else 2e11
    return max(1, int(budget / max(sampler.work, 5e4, 1e3 * n)))


@eqx.filter_jit
@jax.default_matmul_precision("highest")
def _prepare(
    problem: Eigenproblem, method: AbstractEigenMethod, limits: Limits
) -> AbstractSampler:
    return method._sampler(stop_gradient(problem), limits)


@eqx.filter_jit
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


@eqx.filter_jit
@jax.default_matmul_precision("highest")
def _finish(problem: Eigenproblem, tally: _Tally, tol: float) -> Spectrum:
    return as_spectrum(
        problem, tally.pairs, tol, converged=tally.converged, overflow=tally.overflow
    )


def _search_by_chunks(
    problem: Eigenproblem,
    plan: _Plan,
    key: PRNGKeyArray,
    starts: int,
    grow: bool,
    report: Callable[[int, Callable[[], Spectrum]], object],
) -> Spectrum:
    """The loop over chunks in Python, where it can report, grow and be interrupted."""
    sampler = _prepare(problem, plan.method, plan.limits).decided()
    chunk = _chunk_size(sampler, problem.cone.dim)
    tally, capacity = _blank(problem, plan.capacity), plan.capacity
    stride = chunk * plan.devices

    def found() -> Spectrum:
        return _finish(problem, tally, plan.limits.tol)._trimmed()

    for first in range(0, starts, stride):
        bounds = np.int32(first), np.int32(starts)
        pairs = _sample(sampler, key, *bounds, chunk, plan.mesh)
        while (added := _add(tally, pairs, capacity)).overflow and grow:
            capacity *= 8
        tally = added
        report(min(first + stride, starts), found)
    return found()


@eqx.filter_jit
def _search_traced(
    problem: Eigenproblem, plan: _Plan, key: PRNGKeyArray, starts: int
) -> Spectrum:
    frozen = stop_gradient(problem)
    sampler = _prepare(frozen, plan.method, plan.limits)
    chunk = min(_chunk_size(sampler, problem.cone.dim), -(-starts // plan.devices))

    def add_chunk(tally: _Tally, first: Array) -> tuple[_Tally, None]:
        pairs = _sample(sampler, key, first, starts, chunk, plan.mesh)
        return _add(tally, pairs, plan.capacity), None

    firsts = jnp.arange(0, starts, chunk * plan.devices, dtype=jnp.int32)
    tally, _ = jax.lax.scan(add_chunk, _blank(problem, plan.capacity), firsts)
    return _with_derivatives(
        problem, plan.method, _finish(frozen, tally, plan.limits.tol)
    )


@jax.default_matmul_precision("highest")
def _with_derivatives(
    problem: Eigenproblem, method: AbstractEigenMethod, found: Spectrum
) -> Spectrum:
    """Attach the implicit rule row by row, so that one factorisation lives at a time."""

    def attach(x: Array, value: Array) -> tuple[Array, Array]:
        answer = stop_gradient(problem)._answer(x, value)
        answer = dataclasses.replace(answer, x=x)
        equation, root = method._equation(problem, answer)
        answer = differentiable(equation, root, answer, jnp.isfinite(value))
        return answer.x, answer.value

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def row(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        return jax.lax.cond(jnp.isnan(pair[1]), lambda *pair: pair, attach, *pair)

    vectors, values = jax.lax.map(row, (found.vectors, found.values))
    return dataclasses.replace(found, values=values, upper=values, vectors=vectors)


def _as_key(key: Any) -> PRNGKeyArray:
    if eqx.is_array(key) and key.dtype == np.uint32 and key.ndim == 1:
        key = jax.random.wrap_key_data(key)
    typed = eqx.is_array(key) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not typed or key.ndim:
        raise TypeError(
            f"`key` must be one key such as jax.random.key(0), got {key!r}."
        )
    return key


def _check_finite(problem: Eigenproblem) -> None:
    for name in "AB":
        matrix = getattr(problem, name)
        # An operator may rightly hold infinite parameters; it is judged by its products.
        with jax.ensure_compile_time_eval():
            if isinstance(matrix, lx.AbstractLinearOperator):
                entries = [times(matrix, jnp.ones(problem.cone.dim, dtype_of(matrix)))]
            else:
                entries = jax.tree.leaves(matrix)
        if not all(np.isfinite(part).all() for part in entries):
            raise ValueError(f"`{name}` must be finite, got NaN or infinite entries.")


@contextlib.contextmanager
def _reporter(progress: Any, starts: int) -> Iterator[Callable]:
    """A function to call after each chunk, with the count and a maker of the result."""
    if callable(progress):
        yield lambda done, found: progress(done, found())
    elif progress:
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("Searching", total=starts)
            yield lambda done, found: bar.update(
                task, completed=done, description=f"{found().count} found"
            )
    else:
        yield lambda done, found: None

"""`search`: eigenvalues from many random starts."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, PRNGKeyArray

from .._arrays import as_count, is_traced, stop_gradient
from .._backend.sharding import auto_sharded
from .._backend.tracing import jit
from .._newton.implicit import differentiable
from .._newton.sealing import sealed
from .._problem.base import choose_limits, choose_method
from .._problem.functions import with_current_operators
from .._problem.matrices import dtype_of
from .arguments import as_eigenproblem, as_key
from .chunks import Plan, Report, drive_chunks, scan_chunks
from .method import AbstractEigenMethod
from .problem import Eigenproblem
from .pseudo_transient import PseudoTransient
from .result import Spectrum

_ROWS_AT_ONCE, _ENTRIES_AT_ONCE = 16, 2**18
"""The eigenpairs that are differentiated together, and their Jacobians' entries."""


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
    in the matrices by the implicit function theorem, each eigenpair on its own.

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
        >>> [round(value, 3) for value in found.values.tolist()]
        [4.134, 4.602, 5.0, 5.866, 6.0, 7.0, 8.0, 9.398, 10.0]
    """
    problem = as_eigenproblem("problem", problem)
    chosen = choose_method(problem, method, lambda _: PseudoTransient())
    assert isinstance(chosen, AbstractEigenMethod)
    if not isinstance(mesh, Mesh | None):
        raise TypeError(f"`mesh` must be a jax.sharding.Mesh or None, got {mesh!r}.")
    if not (callable(progress) or isinstance(progress, bool | None)):
        raise TypeError(f"`progress` must be True or a function, got {progress!r}.")
    key, starts = as_key(key), as_count("starts", starts, least=1)
    if starts > 2**30:
        raise ValueError(f"`starts` must be at most 2**30, got {starts}.")
    limits = choose_limits(
        chosen,
        dtype_of(problem.A),
        tol.item() if isinstance(tol, np.generic) else tol,
        max_steps,
    )
    problem = with_current_operators(problem)
    chosen = chosen._current(problem, lambda: dtype_of(problem.A))
    grow = capacity is None
    if capacity is None:
        capacity = max(8, min(128, 2**21 // problem.cone.dim))
    plan = Plan(chosen, limits, starts, as_count("capacity", capacity, least=1), mesh)

    if not is_traced(problem):
        problem._check_finite()
    # Under `jit` even an operation on concrete data gives a tracer.
    if not is_traced((problem, key, jnp.zeros(()) + 0)):
        with _reporter(progress, starts) as report:
            return drive_chunks(problem, plan, key, grow, report)
    if progress:
        raise ValueError("`progress` needs concrete data: call `search` outside `jit`.")
    if grow:
        plan = dataclasses.replace(plan, capacity=min(capacity, starts))
    return _search_traced(problem, plan, key)


@jit
@auto_sharded
def _search_traced(problem: Eigenproblem, plan: Plan, key: PRNGKeyArray) -> Spectrum:
    found = scan_chunks(stop_gradient(problem), plan, key)
    return with_derivatives(problem, plan.method, found)


@jit
def with_derivatives(
    problem: Eigenproblem, method: AbstractEigenMethod, found: Spectrum
) -> Spectrum:
    """The same entries, each with the derivatives of its own eigenpair."""
    vectors, values = _pairs(problem, method, found.vectors, found.values)
    upper = jnp.where(found.upper > found.values, found.upper, values)
    return dataclasses.replace(found, values=values, upper=upper, vectors=vectors)


@eqx.filter_custom_jvp
def _pairs(
    problem: Eigenproblem, method: AbstractEigenMethod, vectors: Array, values: Array
) -> tuple[Array, Array]:
    return vectors, values


@_pairs.def_jvp
@jax.default_matmul_precision("highest")
def _pairs_jvp(primals: tuple, tangents: tuple) -> tuple:
    """The implicit rule for a few rows at a time, so that few factorisations are alive."""
    problem, method, vectors, values = primals
    rows, n = vectors.shape
    width = max(min(rows, _ROWS_AT_ONCE, _ENTRIES_AT_ONCE // n**2), 1)

    def attach(problem: Eigenproblem, x: Array, value: Array) -> tuple[Array, Array]:
        answer = stop_gradient(problem)._answer(x, value)
        answer = dataclasses.replace(answer, x=x)
        equation, root = method._equation(problem, answer)
        answer = differentiable(equation, root, answer, jnp.isfinite(value))
        return answer.x, answer.value

    def attach_all(problem: Eigenproblem) -> tuple[Array, ...]:
        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def some(pairs: tuple[Array, Array]) -> tuple[Array, Array]:
            def filled(x: Array, values: Array) -> tuple[Array, Array]:
                # The padding repeats the first row, since NaN would reach the gradient.
                empty = jnp.isnan(values)
                own = (
                    jnp.where(empty[:, None], x[:1], x),
                    jnp.where(empty, values[0], values),
                )
                new = jax.vmap(attach, (None, 0, 0))(problem, *own)
                return jnp.where(empty[:, None], x, new[0]), jnp.where(
                    empty, values, new[1]
                )

            return jax.lax.cond(
                jnp.isnan(pairs[1][0]), lambda *pairs: pairs, filled, *pairs
            )

        def split(array: Array) -> Array:
            widths = [(0, -rows % width), (0, 0)][: array.ndim]
            array = jnp.pad(stop_gradient(array), widths, constant_values=jnp.nan)
            return array.reshape(-1, width, *array.shape[1:])

        parts = jax.lax.map(some, (split(vectors), split(values)))
        return tuple(jax.lax.collapse(part, 0, 2)[:rows] for part in parts)

    if not rows or not jax.tree.leaves(tangents[0]):
        return (vectors, values), (jnp.zeros_like(vectors), jnp.zeros_like(values))
    return sealed(_pairs, *primals), eqx.filter_jvp(
        attach_all, (problem,), tangents[:1]
    )[1]


@contextlib.contextmanager
def _reporter(progress: Any, starts: int) -> Iterator[Report]:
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

"""`spectrum`: enumerate where that can be done, and search where it cannot."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from .._arrays import Flag, as_count, is_traced, stop_gradient
from .._backend.lanes import when_lane
from .._backend.sharding import auto_sharded
from .._backend.tracing import jit
from .._eigen import Eigenproblem, PseudoTransient, Spectrum, search
from .._eigen.arguments import as_eigenproblem
from .._eigen.scaling import balance, is_one_block
from .._eigen.search import with_derivatives
from .._problem.base import choose_limits
from .._problem.functions import with_current_operators
from .._problem.matrices import Linear, dtype_of, is_dense, to_dense
from .blocks import Blocks, enumerate_blocks
from .candidates import Candidates, one_by_one
from .generic import generic_pairs
from .images import is_invertible, preimage
from .simple import is_small, simple_spectrum
from .verify import (
    find_rough,
    gather,
    listed,
    polish_rough,
    polished_level,
    with_search,
)

_LARGEST_SPARSE = 2000
_ROWS = 1024
_Value = TypeVar("_Value")


def spectrum(
    problem: Eigenproblem,
    key: PRNGKeyArray | None = None,
    *,
    starts: int = 1000,
    capacity: int | None = None,
    progress: bool | Callable[[int, Spectrum], object] | None = None,
    mesh: jax.sharding.Mesh | None = None,
) -> Spectrum:
    """All eigenvalues relative to a cone, and whether the list is known to be complete.

    They are enumerated for any real A on one Lorentz, rotated Lorentz or circular cone;
    on the orthant, if no more than 18 coordinates are coupled; and on a product of
    those, if A and B are block diagonal. B must be positive definite. On the first three
    cones it must be symmetric too, and either keep the cone circular, as
    `diag(p, q, ..., q)` does, or have an order of 24 at most. The image of a cone under
    an invertible M counts as that cone with M'AM and M'BM. An interval of eigenvalues is
    one entry, from `values[i]` to `upper[i]`.

    Elsewhere, or where rounding leaves a candidate in doubt, the values of `search` are
    added and `complete` is false. Every value is verified on the data as given.

    It works under `jit` and `vmap`. Simple eigenvalues and their vectors have derivatives.

    Args:
        problem: The eigenproblem.
        key: The random key of the search; by default a fixed one.
        starts: The number of starts of the search. With 0 there is no search, and under
            `jit` none is compiled.
        capacity: The most entries to keep, and the length of the arrays under `jit`.
            By default all are kept, but under `jit` at most 1024.
        progress: As in `search`; used only if a search runs.
        mesh: As in `search`.

    Example:
        >>> A = jnp.array([[0.0, 1.0, 0.0], [0.0, 0.0, 0.0], [0.0, 0.0, 0.0]])
        >>> found = jc.spectrum(jc.Eigenproblem(A, jc.Lorentz(3)))
        >>> int(found.count), round(float(found.upper[0]), 6), bool(found.complete)
        (1, 0.5, True)
    """
    problem = as_eigenproblem("problem", problem)
    if capacity is not None:
        capacity = as_count("capacity", capacity, least=1)
    problem = with_current_operators(problem)
    find = auto_sharded(solve_for_all) if is_traced(problem) else solve_for_all
    found, _ = find(problem, key, starts, capacity, progress, mesh)
    return found


def solve_for_all(
    problem: Eigenproblem,
    key: PRNGKeyArray | None,
    starts: int,
    capacity: int | None,
    progress: Any = None,
    mesh: jax.sharding.Mesh | None = None,
    symmetric: bool = False,
) -> tuple[Spectrum, Flag]:
    """The spectrum, and whether a value may be missing for a reason other than room."""
    starts = as_count("starts", starts, least=0)
    frozen = stop_gradient(problem) if is_traced(problem) else problem
    tol = choose_limits(PseudoTransient(), dtype_of(problem.A), None, None).tol
    eager = not is_traced((problem, key, jax.device_put(0)))
    if eager and capacity is None and (found := _generic(problem, tol)) is not None:
        return found, jax.device_put(False)
    symmetric = symmetric or _is_symmetric(problem.A)
    key = jax.random.key(0) if key is None and starts else key
    traced = is_traced((frozen, key, jax.device_put(0)))
    if capacity is None and traced:
        blocks = Blocks(problem.cone)
        bound = blocks.bound if blocks.supported and problem.B is None else _ROWS
        capacity = min(max(bound, 64), _ROWS)
    settings = tol, symmetric, starts, capacity, progress, mesh
    if traced and capacity is not None and is_small(frozen):
        found, proved = simple_spectrum(frozen, tol, capacity)
        found, doubt = whenever(
            ~proved,
            lambda problem, key, _: _enumerate_or_search(problem, key, *settings),
            (frozen, key),
            (found, jnp.array(False)),
        )
    else:
        found, doubt = _enumerate_or_search(frozen, key, *settings)
    found = found if traced else found._trimmed()
    if is_traced(problem):
        found = with_derivatives(problem, PseudoTransient(), found)
    return found, doubt


def _enumerate_or_search(
    problem: Eigenproblem,
    key: PRNGKeyArray | None,
    tol: float,
    symmetric: bool,
    starts: int,
    capacity: int | None,
    progress: Any,
    mesh: jax.sharding.Mesh | None,
) -> tuple[Spectrum, Flag]:
    rows = max(capacity or 0, _ROWS)
    symmetric = symmetric and bool(Blocks(problem.cone).round)
    enumerate_ = partial(_enumerate, problem, tol, symmetric)
    candidates, rough = enumerate_(rows)
    if not is_traced((candidates, key)):
        problem._check_finite()
        while capacity is None and candidates.overflow:
            rows *= 16
            candidates, rough = enumerate_(rows)
        candidates, rough = _compacted(candidates, rough)

    candidates = whenever(
        jnp.any(rough), polish_rough, (problem, rough, tol), candidates
    )
    found, doubt = gather(problem, candidates, tol, capacity or len(candidates.values))

    def fall_back(
        problem: Eigenproblem, key: PRNGKeyArray, known: Spectrum
    ) -> Spectrum:
        searched = search(
            problem,
            key=key,
            starts=starts,
            capacity=capacity,
            progress=progress,
            mesh=mesh,
        )
        if not is_traced(searched):
            rows = _standard_length(len(searched.values))
            searched = jax.device_get(searched)._resized(rows)
        room = capacity or len(known.values) + len(searched.values)
        return with_search(problem, known, searched, tol, room)

    return whenever(doubt, fall_back, (problem, key), found) if starts else found, doubt


@partial(jit, unoptimised_up_to=64)  # On an orthant the work doubles with each order.
@jax.default_matmul_precision("highest")
def _enumerate(
    problem: Eigenproblem, tol: float, symmetric: bool, rows: int
) -> tuple[Candidates, Bool[Array, " rows"]]:
    """The candidates, and which of them need polishing."""

    def one(problem: Eigenproblem) -> tuple[Candidates, Array]:
        n = problem.cone.dim
        if problem.C is None and (is_dense(problem.A) or n <= _LARGEST_SPARSE):
            found = _candidates(problem, rows, symmetric)
        else:
            found = Candidates.empty(1, n, dtype_of(problem.A)).doubted(True)
        return found, find_rough(problem, found, tol)

    return one_by_one(one, problem)


def _candidates(problem: Eigenproblem, rows: int, symmetric: bool) -> Candidates:
    """Enumerate on the preimage of the cone, in balanced units."""
    A, B = to_dense(problem.A), None if problem.B is None else to_dense(problem.B)
    cone, image = preimage(problem.cone, A.dtype)
    if image is not None:
        A, B = image.T @ A @ image, image.T @ (image if B is None else B @ image)
    if is_one_block(cone):
        found = enumerate_blocks(cone, A, B, rows, symmetric)
    else:
        balanced = balance(cone, A, B)
        A, B = balanced.A.dense(), None if balanced.B is None else balanced.B.dense()
        found = enumerate_blocks(cone, A, B, rows, symmetric)
        found = found.rescaled(balanced.unit, balanced.columns)
    if image is None:
        return found
    found = dataclasses.replace(found, vectors=found.vectors @ image.T)
    return found.doubted(~is_invertible(image, cone))


def _generic(problem: Eigenproblem, tol: float) -> Spectrum | None:
    """The spectrum of a generic matrix, for which only the verification is compiled."""
    if (pairs := generic_pairs(problem)) is None or not len(pairs[0]):
        return None
    count, dtype = len(pairs[0]), dtype_of(problem.A)
    rows = np.arange(_standard_length(count))
    values, vectors = (part.astype(dtype)[rows % count] for part in pairs)
    found = listed(problem, values, vectors, rows < count, tol)._trimmed()
    exact = np.asarray(found.residuals) <= polished_level(dtype, tol)
    return found if np.sum(exact) == count else None


def _is_symmetric(A: Linear) -> bool:
    """Whether A can be seen to be symmetric before anything is compiled."""
    return is_dense(A) and not is_traced(A) and np.array_equal(A, np.asarray(A).T)  # pyright: ignore[reportArgumentType]


def _standard_length(count: int) -> int:
    """One of a few lengths that hold `count` rows, so that compiled code is reused."""
    length = 16
    while length < count:
        length *= 4
    return length


def _compacted(found: Candidates, rough: Array) -> tuple[Candidates, Array]:
    """Without most of the empty rows."""
    empty = np.isnan(found.values)
    rows = np.argsort(empty, kind="stable")[: _standard_length(int(np.sum(~empty)))]

    def take(leaf: Array) -> Array:
        return jax.device_put(np.asarray(leaf)[rows]) if leaf.ndim else leaf

    return jax.tree.map(take, (found, rough))


def whenever(
    needed: Flag, update: Callable[..., _Value], data: tuple, value: _Value
) -> _Value:
    """`update(*data, value)` if needed. Outside `jit` it is compiled only then."""
    if not is_traced((needed, data)):
        return update(*data, value) if needed else value
    arrays, rest = eqx.partition(data, eqx.is_array)
    return when_lane(
        needed,
        lambda arrays, value: update(*eqx.combine(arrays, rest), value),
        arrays,
        value,
        width=None,
    )

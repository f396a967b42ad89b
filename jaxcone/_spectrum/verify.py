"""From candidates to a `Spectrum`: check them, polish them, and add what search finds."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Int

from .._arrays import Flag, Scalar, Vector, norm
from .._backend.tracing import jit
from .._eigen import Eigenproblem, Spectrum
from .._eigen.merge import Pairs, as_spectrum, merge
from .._eigen.pseudo_transient import polish
from .._linalg.tolerances import epsilon
from .._newton.driver import Limits
from .candidates import Candidates, for_each

_jit_for_few_pairs = functools.partial(jit, unoptimised_up_to=300)


def _residual(problem: Eigenproblem, x: Vector, value: Scalar) -> Scalar:
    return problem._residual(problem._answer(x, value))


def polished_level(dtype: DTypeLike, tol: float) -> float:
    """A residual that Newton's method would hardly improve: 2e-12, or half of `tol`."""
    return min(tol / 2, 1e4 * epsilon(dtype))


@_jit_for_few_pairs
@jax.default_matmul_precision("highest")
def listed(
    problem: Eigenproblem,
    values: ArrayLike,
    vectors: ArrayLike,
    filled: ArrayLike,
    tol: float,
) -> Spectrum:
    """The complete spectrum with these distinct, ascending pairs, less any that fail."""
    values, hits = jnp.asarray(values), jnp.asarray(filled, jnp.int32)
    pairs = Pairs(values, jnp.asarray(vectors), values, values, values, hits)
    result = as_spectrum(problem, pairs, tol, converged=0, overflow=False)
    return dataclasses.replace(result, hits=0 * hits, complete=jnp.array(True))


def find_rough(
    problem: Eigenproblem, found: Candidates, tol: float
) -> Bool[Array, " rows"]:
    """The candidates that do not meet the tolerance with room to spare."""
    goal = polished_level(found.values.dtype, tol)

    def check(row: Array, rough: Array) -> Array:
        residual = _residual(problem, found.vectors[row], found.values[row])
        return rough.at[row].set(~(residual <= goal))

    return for_each(found.filled, check, jnp.zeros_like(found.filled))


@_jit_for_few_pairs
@jax.default_matmul_precision("highest")
def polish_rough(
    problem: Eigenproblem, rough: Bool[Array, " rows"], tol: float, found: Candidates
) -> Candidates:
    """Newton steps on the caller's data. A pair that still fails leaves a doubt."""

    def improve(row: Array, found: Candidates) -> Candidates:
        x, value, start = found.vectors[row], found.values[row], found.starts[row]
        x = x / norm(x)
        new = polish(problem, x[None], value[None], Limits(tol, 20))
        before, after = jax.vmap(lambda *pair: _residual(problem, *pair))(
            jnp.stack([x, new.vectors[0]]), jnp.stack([value, new.values[0]])
        )
        # Newton's method must not trade one eigenvalue for another.
        near = jnp.abs(new.values[0] - value) <= found.radii[row] / tol**0.25
        better = near & (after < before)
        x, moved = (
            jnp.where(better, new.vectors[0], x),
            jnp.where(better, new.values[0], value),
        )
        verified = jnp.where(better, after, before) <= tol
        return dataclasses.replace(
            found.doubted(~verified),
            values=found.values.at[row].set(jnp.where(verified, moved, jnp.nan)),
            starts=found.starts.at[row].set(jnp.where(start == value, moved, start)),
            vectors=found.vectors.at[row].set(x),
        )

    return for_each(rough, improve, found)


@_jit_for_few_pairs
@jax.default_matmul_precision("highest")
def gather(
    problem: Eigenproblem, found: Candidates, tol: float, capacity: int
) -> tuple[Spectrum, Flag]:
    """The distinct values and intervals among the candidates, and whether in doubt."""
    pairs = Pairs(
        found.values,
        found.vectors,
        found.starts - found.radii,
        found.values + found.radii,
        found.values,
        found.filled.astype(jnp.int32),
    )
    result, intact = _merged(problem, pairs, found.starts, found.values, tol, capacity)
    overflow, doubt = result.overflow | found.overflow, found.doubt | ~intact
    result = dataclasses.replace(
        result,
        hits=jnp.zeros_like(result.hits),
        overflow=overflow,
        complete=~doubt & ~overflow,
    )
    return result, doubt


@jit
@jax.default_matmul_precision("highest")
def with_search(
    problem: Eigenproblem,
    known: Spectrum,
    searched: Spectrum,
    tol: float,
    capacity: int,
) -> Spectrum:
    """The entries of both. A value of the search near a known one adds to its hits."""
    a, b = problem._sizes()
    values = searched.values
    inside = jnp.clip(values[:, None], known.values[None, :], known.upper[None, :])
    misses = jnp.nan_to_num(jnp.abs(inside - values[:, None]), nan=jnp.inf)
    nearest = jnp.argmin(misses, axis=1)
    same = jnp.min(misses, axis=1) <= min(100 * tol, 1e-4) * a / b
    place = jnp.where(same, known.values[nearest], values)

    # A row without hits would count as empty, so each known entry borrows one.
    own = (~jnp.isnan(known.values)).astype(jnp.int32)
    pairs = Pairs(
        known.values, known.vectors, known.values, known.upper, known.values, own
    )
    pairs = pairs.joined(
        Pairs(
            values,
            searched.vectors,
            place,
            place,
            jnp.full_like(values, jnp.inf),
            searched.hits,
        )
    )
    result, _ = _merged(problem, pairs, known.values, known.upper, tol, capacity)
    borrowed = jnp.any(result.values[:, None] == known.values[None, :], axis=1)
    return dataclasses.replace(
        result,
        hits=result.hits - borrowed.astype(jnp.int32),
        converged=searched.converged,
        overflow=result.overflow | known.overflow | searched.overflow,
    )


def _merged(
    problem: Eigenproblem,
    pairs: Pairs,
    starts: Vector,
    ends: Vector,
    tol: float,
    capacity: int,
) -> tuple[Spectrum, Flag]:
    """Merged pairs with the intervals [starts, ends], and whether all were verified."""
    merged, overflow = merge(pairs, capacity)
    result = as_spectrum(problem, merged, tol, converged=0, overflow=overflow)
    lows = jnp.where(merged.hits > 0, merged.low, jnp.inf)

    def entry(values: Array) -> Int[Array, " rows"]:
        return jnp.searchsorted(lows, values, side="right") - 1

    fits = (ends > starts) & (ends <= merged.high[entry(ends)])
    tops = jax.ops.segment_max(jnp.where(fits, ends, -jnp.inf), entry(ends), capacity)
    upper = jnp.maximum(result.values, tops[entry(result.values)])
    intact = result.count == jnp.sum(merged.hits > 0)
    return dataclasses.replace(result, upper=upper), intact

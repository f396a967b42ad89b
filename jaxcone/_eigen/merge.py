"""From many eigenpairs, some of them the same, to a `Spectrum`."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from .._arrays import Flag, Vector, norm
from .._cones.base import AbstractCone
from .._problem.sizes import noise
from .problem import Eigenproblem
from .result import Spectrum
from .starts import central_point


class Pairs(eqx.Module):
    """Eigenpairs, each with a range [low, high] that holds its exact eigenvalue.

    A row with no hits is empty, whatever else it holds.
    """

    values: Float[Array, " rows"]
    vectors: Float[Array, "rows n"]
    low: Float[Array, " rows"]
    high: Float[Array, " rows"]
    errors: Float[Array, " rows"]
    """Of two pairs that merge, the one with the smaller error is kept."""
    hits: Int[Array, " rows"]

    def joined(self, *others: Self) -> Self:
        """These rows, then those of the others."""
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), self, *others)


def merge(pairs: Pairs, capacity: int) -> tuple[Pairs, Flag]:
    """One row per run of overlapping ranges, ascending, and whether some did not fit.

    A merged row keeps the union of the ranges, so merging in stages, in any order, gives
    the same rows as merging at once.
    """
    size = len(pairs.hits)
    order = jnp.argsort(jnp.where(pairs.hits > 0, pairs.low, jnp.inf))
    values, low, high, errors, hits = (
        column[order]
        for column in (pairs.values, pairs.low, pairs.high, pairs.errors, pairs.hits)
    )
    reach = jax.lax.cummax(high)
    opens = (hits > 0) & jnp.append(True, low[1:] > reach[:-1])
    group = jnp.where(hits > 0, jnp.cumsum(opens, dtype=jnp.int32) - 1, capacity)

    def least(column: Array) -> Array:
        return jax.ops.segment_min(column, group, capacity, indices_are_sorted=True)

    best = errors == least(errors).at[group].get(mode="clip")
    best &= values == least(jnp.where(best, values, jnp.inf)).at[group].get(mode="clip")
    chosen = jnp.minimum(least(jnp.where(best, order, size)), size - 1)
    merged = Pairs(
        pairs.values[chosen],
        pairs.vectors[chosen],
        least(low),
        -least(-high),
        pairs.errors[chosen],
        jax.ops.segment_sum(hits, group, capacity, indices_are_sorted=True),
    )
    return merged, jnp.sum(opens) > capacity


def as_spectrum(
    problem: Eigenproblem,
    pairs: Pairs,
    tol: float,
    *,
    converged: ArrayLike,
    overflow: ArrayLike,
) -> Spectrum:
    """The padded result for merged pairs. A pair that fails the conditions is dropped."""
    answers = jax.vmap(problem._answer)(pairs.vectors, pairs.values)
    residuals = jax.vmap(problem._residual)(answers)
    kept = (pairs.hits > 0) & (residuals <= tol)
    order = jnp.argsort(~kept, stable=True)

    def column(entries: Array, padding: ArrayLike = jnp.nan) -> Array:
        return jax.vmap(jnp.where, (0, 0, None))(kept, entries, padding)[order]

    interior = jax.vmap(lambda x: is_interior(problem.cone, x, tol))(answers.x)
    return Spectrum(
        values=column(answers.value),
        upper=column(answers.value),
        vectors=column(answers.x),
        residuals=column(residuals),
        hits=column(pairs.hits, 0),
        interior=column(interior, False),
        count=jnp.sum(kept, dtype=jnp.int32),
        complete=jnp.array(False),
        converged=jnp.asarray(converged, jnp.int32),
        overflow=jnp.asarray(overflow, bool),
    )


def is_interior(cone: AbstractCone, x: Vector, tol: float) -> Flag:
    """Whether a unit vector lies inside the cone, more than about 10 tol deep."""
    if (algebra := cone._algebra) is not None:
        return jnp.min(algebra._decompose(x)[0]) > 10 * tol
    # A step against a central point leaves the cone from anywhere on its boundary. The
    # noise makes it leave a cone that has no interior, too.
    outwards = noise(0, x) / 128 - central_point(cone, x.dtype)
    moved = x + 100 * tol * outwards / norm(outwards)
    return norm(cone._project(moved) - moved) <= 4 * jnp.finfo(x.dtype).eps

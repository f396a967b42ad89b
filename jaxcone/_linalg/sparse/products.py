"""Products with a sparse matrix.

A scatter costs several gathers. So each row is cut into segments of one length, a segment
is combined by gathers alone, and only its result is scattered.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arrays import Vector
from .pattern import Indices, Pattern, pack, spread
from .sweeps import IN_BOUNDS, take

_LENGTHS = (1, 2, 3, 4, 6, 8)
"""The lengths of a segment. Its terms are unrolled, so longer ones compile slowly."""
_SCATTER = 2
"""The cost of scattering a segment's result, in units of one term."""


def product(pattern: Pattern, values: Vector, x: Vector) -> Vector:
    """`M @ x`, where M has these values at the pattern's entries."""
    rows, terms = _terms(pattern, values, x)
    blank = jnp.zeros(pattern.shape[0], terms[0].dtype)
    return blank.at[rows].add(functools.reduce(jnp.add, terms), **IN_BOUNDS)


def row_maxima(pattern: Pattern, values: Vector, x: Vector) -> Vector:
    """`max_j M[i, j] x[j]` for nonnegative values and x, and 0 for an empty row."""
    rows, terms = _terms(pattern, values, x)
    blank = jnp.zeros(pattern.shape[0], terms[0].dtype)
    return blank.at[rows].max(functools.reduce(jnp.maximum, terms), **IN_BOUNDS)


class _Segments(NamedTuple):
    """The row of each segment, and the entry and column of its k-th term."""

    rows: Indices
    entries: Indices
    columns: Indices
    real: np.ndarray


@functools.lru_cache(maxsize=64)
def _segments(pattern: Pattern) -> _Segments:
    counts = np.bincount(pattern.rows, minlength=pattern.shape[0])
    length = min(_LENGTHS, key=lambda k: (k + _SCATTER) * np.sum(-(-counts // k)))
    places, lines = pack(counts, length)
    order = np.argsort(pattern.rows, kind="stable")
    entries = spread(order, places, lines.sum() * length, -1).reshape(-1, length).T
    real = entries >= 0
    entries = np.where(real, entries, entries[:1])
    rows = np.repeat(np.arange(counts.size, dtype=np.int32), lines)
    return _Segments(rows, entries, pattern.columns[entries], real)


def _terms(pattern: Pattern, values: Vector, x: Vector) -> tuple[Indices, list[Array]]:
    if values.shape != pattern.rows.shape or x.shape != pattern.shape[1:]:
        raise ValueError(
            f"`values` and `x` must have shapes {pattern.rows.shape} and "
            f"{pattern.shape[1:]}, got {values.shape} and {x.shape}."
        )
    rows, *tables = _segments(pattern)
    if not rows.size:
        return rows, [values * x[:0]]
    terms = []
    for entries, columns, real in zip(*tables, strict=True):
        term = take(values, entries) * take(x, columns)
        terms.append(term if real.all() else jnp.where(real, term, 0))
    return rows, terms

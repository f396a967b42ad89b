"""Products with a sparse matrix.

A scatter costs several gathers. So each row is cut into segments of one length, a segment
is combined by gathers alone, and only its result is scattered. A large full submatrix, as
a layer's matrix parameter gives, stays a dense block and needs no indices. The product is
a primitive, so that it can both keep its lanes last under `vmap` and be transposed.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ..._arrays import Vector, matmul
from .layout import (
    keep_lanes_last,
    lanes_last,
    lanes_of,
    over_lanes,
    per_lane,
    take,
    to_last,
)
from .pattern import DenseBlock, Indices, Pattern, pack, spread

_LENGTHS = (1, 2, 3, 4, 6, 8)
"""The lengths of a segment. Its terms are unrolled, so longer ones compile slowly."""
_SCATTER = 2
"""The cost of scattering a segment's result, in units of one term."""


def product(pattern: Pattern, values: Vector, x: Vector) -> Vector:
    """`M @ x`, where M has these values at the pattern's entries."""
    return _product.bind(*_checked(pattern, values, x), pattern=pattern, largest=False)


def row_maxima(pattern: Pattern, values: Vector, x: Vector) -> Vector:
    """`max_j M[i, j] x[j]` for nonnegative values and x, and 0 for an empty row."""
    return _product.bind(*_checked(pattern, values, x), pattern=pattern, largest=True)


def gather(vector: Vector, indices: Indices) -> Vector:
    """`vector[indices]`, quick under `vmap`, without a reverse-mode derivative."""
    first = int(indices[0]) if indices.size else 0
    if np.array_equal(indices, first + np.arange(indices.size)):
        return vector[first : first + indices.size]
    pick = lanes_last(
        lambda vector: take(jax.lax.optimization_barrier(vector), indices)
    )
    return keep_lanes_last(pick(vector))


def _checked(pattern: Pattern, values: Vector, x: Vector) -> tuple[Array, Array]:
    if values.shape != pattern.rows.shape or x.shape != pattern.shape[1:]:
        raise ValueError(
            f"`values` and `x` must have shapes {pattern.rows.shape} and "
            f"{pattern.shape[1:]}, got {values.shape} and {x.shape}."
        )
    dtype = np.promote_types(values.dtype, x.dtype)
    return jnp.asarray(values, dtype), jnp.asarray(x, dtype)


class _Segments(NamedTuple):
    """The row of each segment, and the entry and column of its k-th term."""

    rows: Indices
    entries: Indices
    columns: Indices
    real: np.ndarray


@functools.lru_cache(maxsize=64)
def _segments(pattern: Pattern) -> _Segments:
    kept = np.ones(pattern.rows.size, bool)
    for block, _ in _blocks(pattern):
        kept[block.entries] = False
    kept = np.flatnonzero(kept)
    counts = np.bincount(pattern.rows[kept], minlength=pattern.shape[0])
    length = min(_LENGTHS, key=lambda k: (k + _SCATTER) * np.sum(-(-counts // k)))
    places, lines = pack(counts, length)
    order = kept[np.argsort(pattern.rows[kept], kind="stable")]
    entries = spread(order, places, lines.sum() * length, -1).reshape(-1, length).T
    real = entries >= 0
    entries = np.where(real, entries, entries[:1])
    rows = np.repeat(np.arange(counts.size, dtype=np.int32), lines)
    return _Segments(rows, entries, pattern.columns[entries], real)


def _blocks(pattern: Pattern) -> list[tuple[DenseBlock, bool]]:
    """Each dense block, and whether it is one of the transpose."""
    own = [(block, False) for block in pattern.blocks]
    return own or [(block, True) for block in pattern.T.blocks]


@functools.partial(jax.jit, static_argnames=("pattern", "largest"))
def _combine(values: Array, x: Array, *, pattern: Pattern, largest: bool) -> Array:
    """The sum or the largest of each row's terms, with any lanes on trailing axes."""
    # Without the barrier, XLA computes x anew for each term.
    x, join = jax.lax.optimization_barrier(x), jnp.maximum if largest else jnp.add
    result = _by_segments(values, x, pattern, largest)
    for block, transposed in _blocks(pattern):
        (height, width), stride = block.shape, block.stride
        span = values[block.first : block.first + height * stride]
        missing = [(0, height * stride - len(span))] + [(0, 0)] * (x.ndim - 1)
        M = jnp.pad(span, missing).reshape(height, stride, *values.shape[1:])[:, :width]
        rows, columns = block[1::-1] if transposed else block[:2]
        multiply = functools.partial(_dense_product, transposed, largest)
        part = over_lanes(multiply, x.ndim - 1, M, x[columns])
        result = result.at[rows].set(join(result[rows], part))
    return result


def _dense_product(transposed: bool, largest: bool, M: Array, x: Vector) -> Vector:
    M = M.T if transposed else M
    return jnp.max(M * x[None], axis=1) if largest else matmul(M, x)


def _by_segments(values: Array, x: Array, pattern: Pattern, largest: bool) -> Array:
    rows, entries, columns, real = _segments(pattern)
    blank = jnp.zeros((pattern.shape[0], *lanes_of(x.ndim - 1, values, x)), x.dtype)
    if not rows.size:
        return blank
    # One gather, since each that is moved out of a loop becomes a kernel to compile.
    in_order = np.array_equal(entries, np.arange(len(values))[None])
    values = values[None] if in_order else take(values, entries)
    terms = [values[k] * take(x, columns[k]) for k in range(len(entries))]
    terms = [
        term if own.all() else jnp.where(per_lane(own, x), term, 0)
        for term, own in zip(terms, real, strict=True)
    ]
    parts = functools.reduce(jnp.maximum if largest else jnp.add, terms)
    if np.array_equal(rows, np.arange(pattern.shape[0])):
        return parts
    scatter = blank.at[rows].max if largest else blank.at[rows].add
    return scatter(parts, mode="drop", wrap_negative_indices=False)


def _result(values: Any, x: Any, **options: Any) -> Any:
    return jax.make_jaxpr(functools.partial(_combine, **options))(values, x).out_avals[
        0
    ]


def _batch(arrays: tuple, axes: tuple, **options: Any) -> tuple[Array, int]:
    result = _product.bind(*map(to_last, arrays, axes), **options)
    return result, result.ndim - 1


def _tangent(arrays: tuple, tangents: tuple, **options: Any) -> tuple[Array, Array]:
    if options["largest"]:
        tangents = tuple(map(ad.instantiate_zeros, tangents))
        return jax.jvp(functools.partial(_combine, **options), tuple(arrays), tangents)
    (values, x), (d_values, dx) = arrays, tangents
    terms = [
        _product.bind(*pair, **options)
        for pair in ((d_values, x), (values, dx))
        if not any(isinstance(factor, ad.Zero) for factor in pair)
    ]
    result = _product.bind(values, x, **options)
    return result, functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(result)


def _transpose(
    y: Array, values: Any, x: Any, *, pattern: Pattern, **options: Any
) -> list:
    def summed(array: Array, wanted: Any) -> Array:
        """Over the lanes that shared the argument."""
        shared = [k for k in range(1, array.ndim) if wanted.aval.shape[k] == 1]
        return jnp.sum(array, shared, keepdims=True)

    y = ad.instantiate_zeros(y)
    if ad.is_undefined_primal(x):
        return [None, summed(_product.bind(values, y, pattern=pattern.T, **options), x)]
    return [summed(take(y, pattern.rows) * take(x, pattern.columns), values), None]


_product = Primitive("sparse_product")
_product.def_impl(_combine)
_product.def_abstract_eval(_result)
mlir.register_lowering(_product, mlir.lower_fun(_combine, multiple_results=False))
batching.primitive_batchers[_product] = _batch
ad.primitive_jvps[_product] = _tangent
ad.primitive_transposes[_product] = _transpose

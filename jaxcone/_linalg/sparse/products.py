"""Products with a sparse matrix.

A scatter costs several gathers. So each row is cut into segments of one length, a segment
is combined by gathers alone, and only its result is scattered. The product is a primitive
of its own, so that it can both keep its lanes last under `vmap` and be transposed.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ..._arrays import Vector
from .layout import keep_lanes_last, lanes_last, lanes_of, per_lane, take, to_last
from .pattern import Indices, Pattern, pack, spread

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
    counts = np.bincount(pattern.rows, minlength=pattern.shape[0])
    length = min(_LENGTHS, key=lambda k: (k + _SCATTER) * np.sum(-(-counts // k)))
    places, lines = pack(counts, length)
    order = np.argsort(pattern.rows, kind="stable")
    entries = spread(order, places, lines.sum() * length, -1).reshape(-1, length).T
    real = entries >= 0
    entries = np.where(real, entries, entries[:1])
    rows = np.repeat(np.arange(counts.size, dtype=np.int32), lines)
    return _Segments(rows, entries, pattern.columns[entries], real)


@functools.partial(jax.jit, static_argnames=("pattern", "largest"))
def _combine(values: Array, x: Array, *, pattern: Pattern, largest: bool) -> Array:
    """The sum or the largest of each row's terms, with any lanes on trailing axes."""
    rows, entries, columns, real = _segments(pattern)
    blank = jnp.zeros((pattern.shape[0], *lanes_of(x.ndim - 1, values, x)), x.dtype)
    if not rows.size:
        return blank
    # Without the barrier, XLA computes x anew for each term. The values take one gather,
    # since each gather that is moved out of a loop becomes a kernel to compile.
    x, values = jax.lax.optimization_barrier(x), take(values, entries)
    terms = [
        jnp.where(per_lane(real[k], x), values[k] * take(x, columns[k]), 0)
        for k in range(len(entries))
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

"""Symmetric eigendecompositions, by Jacobi's method where many small ones come at once.

LAPACK takes a batch one matrix at a time, and a small matrix leaves the CPU's vector
units idle. Plane rotations have no branches, so one instruction serves several matrices.

The method is the one-sided one (Hestenes, "Inversion of matrices by biorthogonalization
and related results"). A shift above norm(Z) makes G = Z + shift I positive definite.
Rotating its columns in pairs until they are orthogonal gives G Q = Q diag(values + shift),
so they end as the eigenvectors. The error is a few roundings of norm(Z), as LAPACK's is.

The lanes are the last axis, and sums over the other axes are written out: XLA vectorises
those, but not its own reductions.
"""

import functools
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.export import is_symbolic_dim
from jaxtyping import Array, Float, Int

from .._arrays import Vector, power_of_two
from .._backend import lapack, platforms

_Square = Float[Array, "order order"]
_Stack = Float[Array, "lanes order order"]
_Pairs = tuple[Float[Array, "lanes order"], _Stack]
_Columns = Float[Array, "columns order lanes"]

_LARGEST_ORDER = 12
_FEWEST_LANES = 4
_SPEED_UP = 3
"""About what the rotations gain on LAPACK, which more threads than this make up for."""
_SHIFT = 128
"""Z is scaled to about half of this, by a factor that stays a normal number for any Z."""
_SWEEPS = 30
"""Six are usual, and tight clusters take up to twice that. Past this a lane is NaN."""


@jax.jit
def eigh(matrix: _Square) -> tuple[Vector, _Square]:
    """The ascending eigenvalues of an exactly symmetric matrix, and vectors in columns."""
    if not 1 < len(matrix) <= _LARGEST_ORDER or platforms.is_on_mesh(matrix):
        return _by_lapack(matrix)
    return platforms.by_platform(matrix, cpu=_on_cpu, accelerator=_by_lapack)


def _on_cpu(matrix: _Square) -> tuple[Vector, _Square]:
    if not platforms.has_one_cpu():
        return _by_lapack(matrix)
    values, vectors = _stacked(matrix[None])
    return values[0], vectors[0]


def _by_lapack(matrix: _Square) -> tuple[Vector, _Square]:
    values, vectors = lapack.eigh(matrix, symmetrize_input=False)
    return values, vectors


@custom_vmap
def _stacked(stack: _Stack) -> _Pairs:
    lanes, order, _ = stack.shape
    if not is_symbolic_dim(lanes) and (
        lanes < _FEWEST_LANES or lapack.eigh_threads(lanes, order) > _SPEED_UP
    ):
        return jax.vmap(_by_lapack)(stack)
    return _by_rotations(stack)


@_stacked.def_vmap
def _merge_lanes(size: int, batched: list[bool], stacks: Array) -> tuple:
    """Any nest of `vmap`s becomes one stack."""
    results = _stacked(jax.lax.collapse(stacks, 0, 2))
    parts = (part.reshape(*stacks.shape[:2], *part.shape[1:]) for part in results)
    return tuple(parts), (True, True)


@jax.jit
def _by_rotations(stack: _Stack) -> _Pairs:
    order = stack.shape[-1]
    matrix = jnp.moveaxis(stack, 0, -1)
    sums = _total(jnp.abs(row) * (2 / _SHIFT) for row in _rows(matrix))
    unit = power_of_two(functools.reduce(jnp.maximum, sums))
    matrix = matrix / unit[None, None]
    columns = matrix + _SHIFT * np.eye(order, dtype=stack.dtype)[:, :, None]
    # An odd order gets a zero column, which no rotation touches.
    columns = _orthogonalise(jnp.pad(columns, ((0, order % 2), (0, 0), (0, 0))))[:order]
    vectors = columns / jnp.sqrt(_dot(columns, columns))[:, None]
    # Rayleigh quotients, since subtracting the shift would lose a tiny diagonal entry.
    images = _dot(vectors[:, None], matrix[None])
    values = _dot(images, vectors) / _dot(vectors, vectors)
    take = functools.partial(
        jnp.take_along_axis, mode="clip", wrap_negative_indices=False
    )
    ascending = _argsort(values).T
    return (
        take(values.T, ascending, 1) * unit[:, None],
        take(vectors.T, ascending[:, None], 2),
    )


def _argsort(values: Float[Array, "order lanes"]) -> Int[Array, "order lanes"]:
    """By counting what comes before each value; `jnp.argsort` takes lanes one by one."""
    index = np.arange(len(values), dtype=np.int32)[:, None]
    ranks = _total(
        jnp.where(i < index, row[None] <= values, row[None] < values).astype(np.int32)
        for i, row in enumerate(_rows(values))
    )
    places = ((row[None] == index).astype(np.int32) for row in _rows(ranks))
    return _total(i * place for i, place in enumerate(places))


def _rows(array: Float[Array, "*axes rows lanes"]) -> list[Array]:
    return [array[..., i, :] for i in range(array.shape[-2])]


def _total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def _dot(left: Array, right: Array) -> Array:
    """Inner products along the axis before the lanes."""
    return _total(map(operator.mul, _rows(left), _rows(right)))


def _orthogonalise(columns: _Columns) -> _Columns:
    """Sweep over all pairs of columns, until a sweep has only tiny angles.

    What such a sweep leaves is of the order of their squares. The lane then stays as it
    is, so its result does not depend on how long the others take.
    """
    rounding = float(jnp.finfo(columns.dtype).eps) * _SHIFT**2

    def sweep(carry: tuple) -> tuple:
        old, live, count = carry
        negligible = jnp.where(live, old.dtype.type(2 * rounding), jnp.inf)
        new = jax.lax.fori_loop(
            0, len(old) - 1, lambda _, columns: _rotate(columns, negligible), old
        )
        return new, _total(_rows(_dot(new - old, new - old))) > rounding / 4, count + 1

    start = columns, jnp.ones_like(columns[0, 0], bool), 0
    columns, live, _ = jax.lax.while_loop(
        lambda carry: jnp.any(carry[1]) & (carry[2] < _SWEEPS), sweep, start
    )
    return jnp.where(live[None, None], jnp.nan, columns)


def _rotate(columns: _Columns, negligible: Float[Array, " lanes"]) -> _Columns:
    """Make each column of the first half orthogonal to its partner, and change partners."""
    size, order, _ = columns.shape
    half = size // 2
    entries = [(columns[:half, i], columns[half:, i]) for i in range(order)]
    gap = _total((b - a) * (b + a) for a, b in entries)
    overlap = 2 * _total(a * b for a, b in entries)
    root = gap + jnp.copysign(jnp.sqrt(gap * gap + overlap * overlap), gap)
    # Ending on the division keeps XLA from repeating the sums for every entry below.
    tangent = overlap / jnp.where(jnp.abs(overlap) > negligible[None], root, jnp.inf)
    tangent = tangent[:, None]
    cosine = jax.lax.rsqrt(1 + tangent * tangent)
    a, b = columns[:half], columns[half:]
    columns = jnp.concatenate([cosine * (a - tangent * b), cosine * (b + tangent * a)])
    # A round-robin tournament: the first column keeps its seat, and the rest move on one.
    ring = np.r_[1:half, size - 1 : half - 1 : -1]
    seats = np.arange(size, dtype=np.int32)
    seats[ring] = np.roll(ring, 1)
    return columns.at[seats].get(mode="promise_in_bounds", wrap_negative_indices=False)

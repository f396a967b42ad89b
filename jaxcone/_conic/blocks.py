"""The rows of a conic program, stacked from the blocks in which people state one."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

from .._arrays import Vector, as_real, as_vector
from .._cones import Orthant, Product, Zero
from .._cones.base import AbstractCone, as_cone
from .._problem.matrices import (
    Linear,
    as_linear,
    entrywise,
    is_operator,
    shape_of,
    to_dense,
)

_DENSE_DIAGONAL = 100
"""A longer diagonal, of P or for a bound, is stored as a sparse matrix."""


def diagonal(values: Vector) -> Linear:
    """The matrix with this diagonal."""
    if values.size <= _DENSE_DIAGONAL:
        return jnp.diag(values)
    places = np.repeat(np.arange(values.size)[:, None], 2, 1)
    return _sparse(values, places, (values.size, values.size))


def stacked(
    q: Vector, G: Any, h: Any, A: Any, b: Any, lb: Any, ub: Any, cones: Sequence
) -> tuple[Linear, Vector, Product]:
    """A, b and the cone of `s = b - A x`, for the arguments of `from_blocks`."""
    blocks: list[tuple[Linear, Vector, AbstractCone]] = []
    for names, matrix, vector, kind in (
        (("G", "h"), G, h, Orthant),
        (("A", "b"), A, b, Zero),
    ):
        if (matrix is None) != (vector is None):
            raise ValueError("`{}` and `{}` must be given together.".format(*names))
        if matrix is not None:
            matrix, vector = _checked(names, matrix, vector, q)
            blocks.append((matrix, vector, kind(vector.size)))
    for name, bound, sign in ("lb", lb, -1), ("ub", ub, 1):
        if bound is not None:
            bound = _as_vector(name, bound, q.size, q)
            blocks.append(
                (diagonal(jnp.full_like(q, sign)), sign * bound, Orthant(q.size))
            )
    for k, triple in enumerate(cones):
        if not isinstance(triple, tuple | list) or len(triple) != 3:
            raise TypeError(
                "`cones` must be a list of triples (F, g, K), for F x + g in K."
            )
        names = (f"cones[{k}][{place}]" for place in range(3))
        F, g = _checked((next(names), next(names)), triple[0], triple[1], q)
        if (cone := as_cone(next(names), triple[2])).dim != g.size:
            raise ValueError(
                f"`cones[{k}]` has {g.size} rows, but {cone} has {cone.dim}."
            )
        blocks.append((entrywise(jnp.negative, F), g, cone))
    matrices, vectors, kinds = zip(*blocks, strict=True) if blocks else ((), (), ())
    return _vertical(matrices, q), _joined([q[:0], *vectors]), Product(*kinds)


def _checked(
    names: tuple[str, str], matrix: Any, vector: Any, q: Vector
) -> tuple[Linear, Vector]:
    if len(getattr(matrix, "shape", ())) == 1:  # a single row
        matrix = matrix.reshape(1, -1)
    matrix = as_linear(names[0], matrix, jax.ShapeDtypeStruct(q.shape, q.dtype))
    rows, columns = shape_of(matrix)
    if columns != q.size:
        raise ValueError(
            f"`{names[0]}` must have {q.size} columns, as `q` has entries, got {columns}."
        )
    matrix = to_dense(matrix) if is_operator(matrix) else matrix
    return matrix, _as_vector(names[1], vector, rows, q)


def _as_vector(name: str, value: Any, size: int, like: Vector) -> Vector:
    """A number stands for every entry, and a Python one has no say in the dtype."""
    array = as_real(name, value)
    if isinstance(value, int | float) or getattr(value, "weak_type", False):
        array = array.astype(like.dtype)
    return as_vector(name, array, size) if array.ndim else jnp.full(size, array)


def _joined(arrays: Sequence) -> Any:
    dtype = np.result_type(*(array.dtype for array in arrays))
    return jnp.concatenate([array.astype(dtype) for array in arrays])


def _vertical(matrices: Sequence[Any], q: Vector) -> Linear:
    """The matrices on top of each other: sparse if one of them is."""
    if not any(isinstance(matrix, BCOO) for matrix in matrices):
        return _joined([jnp.zeros((0, q.size), q.dtype), *matrices])
    values, indices, first = [], [], 0
    for matrix in matrices:
        with jax.ensure_compile_time_eval():
            if isinstance(matrix, BCOO):
                own, inside = matrix.indices, matrix.indices[:, :1] < matrix.shape[0]
                # BCOO pads with indices out of range, which must stay so.
                own = jnp.where(inside, own, jnp.array([0, q.size], own.dtype))
            else:
                own = jnp.asarray(np.indices(matrix.shape).reshape(2, -1).T)
            indices.append(own.astype(jnp.int32) + np.array([[first, 0]], np.int32))
        values.append(matrix.data if isinstance(matrix, BCOO) else matrix.ravel())
        first += matrix.shape[0]
    with jax.ensure_compile_time_eval():
        stored = jnp.concatenate(indices)
    return _sparse(_joined(values), stored, (first, q.size))


def _sparse(values: Vector, indices: Any, shape: tuple[int, int]) -> BCOO:
    # Even under `jit` the indices stay concrete, so that the pattern is known.
    with jax.ensure_compile_time_eval():
        indices = jnp.asarray(indices, jnp.int32)
    return BCOO((values, indices), shape=shape)

"""Matrix data as users give it: dense, sparse, a Lineax operator or a function."""

from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import scipy.sparse
from jax.experimental import sparse
from jaxtyping import Array

from .._arrays import Vector, as_real, matmul
from .functions import as_operator
from .sizes import probes

Linear: TypeAlias = Array | sparse.BCOO | lx.AbstractLinearOperator
"""A matrix as a problem stores it."""


def as_linear(
    name: str, value: Any, like: jax.ShapeDtypeStruct | None = None
) -> Linear:
    """Check a matrix argument. `like` describes the input, should it be a function."""
    if scipy.sparse.issparse(value):
        entries = value.tocoo(copy=True)
        entries.sum_duplicates()
        index = jnp.asarray(np.column_stack(entries.coords), jnp.int32)
        value = sparse.BCOO((as_real(name, entries.data), index), shape=entries.shape)
    elif isinstance(value, sparse.BCSR):
        value = value.to_bcoo()
    if isinstance(value, sparse.BCOO):
        if value.n_batch or value.n_dense or value.ndim != 2:
            raise ValueError(f"`{name}` must have two sparse axes, got {value}.")
        return sparse.BCOO(
            (as_real(name, value.data), value.indices), shape=value.shape
        )
    if isinstance(value, lx.MatrixLinearOperator):
        value = value.matrix
    elif callable(value) and like is not None:
        value = as_operator(name, value, like)
    if isinstance(value, lx.AbstractLinearOperator):
        for side in value.in_structure(), value.out_structure():
            if not isinstance(side, jax.ShapeDtypeStruct) or side.ndim != 1:
                raise ValueError(f"`{name}` must map vectors to vectors, got {side}.")
        return value
    matrix = as_real(name, value)
    if matrix.ndim != 2:
        raise ValueError(f"`{name}` must be a matrix, got shape {matrix.shape}.")
    return matrix


def shape_of(matrix: Linear) -> tuple[int, int]:
    """The numbers of rows and columns."""
    if isinstance(matrix, lx.AbstractLinearOperator):
        return matrix.out_size(), matrix.in_size()
    return matrix.shape[0], matrix.shape[1]


def dtype_of(matrix: Linear) -> np.dtype:
    """The dtype of the entries."""
    if isinstance(matrix, lx.AbstractLinearOperator):
        return matrix.in_structure().dtype
    return matrix.dtype


def cast(matrix: Linear, dtype: np.dtype) -> Linear:
    """The matrix in another dtype. An operator keeps its own; `times` converts."""
    if isinstance(matrix, lx.AbstractLinearOperator) or matrix.dtype == dtype:
        return matrix
    if isinstance(matrix, sparse.BCOO):
        return sparse.BCOO(
            (matrix.data.astype(dtype), matrix.indices), shape=matrix.shape
        )
    return matrix.astype(dtype)


def is_dense(matrix: Linear) -> bool:
    """Whether every entry is stored."""
    return eqx.is_array(matrix)


def to_dense(matrix: Linear) -> Array:
    """The matrix with every entry stored."""
    if isinstance(matrix, lx.AbstractLinearOperator):
        return matrix.as_matrix()
    if isinstance(matrix, sparse.BCOO):
        blank = jnp.zeros(matrix.shape, matrix.dtype)
        return blank.at[tuple(matrix.indices.T)].add(matrix.data, mode="drop")
    return matrix


def times(matrix: Linear, x: Vector, *, transposed: bool = False) -> Vector:
    """`matrix @ x`, or `matrix.T @ x`."""
    if isinstance(matrix, lx.AbstractLinearOperator):
        operator = matrix.T if transposed else matrix
        return operator.mv(x.astype(dtype_of(matrix))).astype(x.dtype)
    if isinstance(matrix, sparse.BCOO):
        # Plain gathers and scatters transform in every way; BCOO's own product does not.
        rows, factors = _by_entry(matrix, x, transposed)
        terms = matrix.data * factors
        blank = jnp.zeros(matrix.shape[transposed], terms.dtype)
        return blank.at[rows].add(terms, mode="drop", wrap_negative_indices=False)
    return matmul(x, matrix) if transposed else matmul(matrix, x)


def largest_entries(
    matrix: Linear, weights: Vector, *, transposed: bool = False
) -> Vector:
    """`max_j abs(matrix[i, j]) weights[j]` for each row i, or for each column.

    An operator shows no entries, so a few products with random vectors estimate them.
    """
    if isinstance(matrix, lx.AbstractLinearOperator):
        multiply = jax.vmap(lambda x: times(matrix, x * weights, transposed=transposed))
        return jnp.sqrt(jnp.mean(multiply(probes(8, weights)) ** 2, axis=0))
    if isinstance(matrix, sparse.BCOO):
        rows, factors = _by_entry(matrix, weights, transposed)
        terms = jnp.abs(matrix.data) * factors
        blank = jnp.zeros(matrix.shape[transposed], terms.dtype)
        return blank.at[rows].max(terms, mode="drop")
    matrix = matrix.T if transposed else matrix
    return jnp.max(jnp.abs(matrix) * weights[None, :], axis=1, initial=0)


def _by_entry(matrix: sparse.BCOO, x: Vector, transposed: bool) -> tuple[Array, Array]:
    """The row of each stored entry, and the entry of x that it multiplies."""
    rows, columns = matrix.indices.T[:: -1 if transposed else 1]
    # BCOO pads with indices out of range, which read the final zero. Unlike `append`, a
    # scatter keeps XLA from computing x anew for each entry of the matrix.
    blank = jnp.zeros(x.size + 1, x.dtype)
    padded = blank.at[jnp.arange(x.size, dtype=jnp.int32)].add(x)
    return rows, padded.at[columns].get(mode="clip", wrap_negative_indices=False)

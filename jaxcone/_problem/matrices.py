"""Matrix data as users give it: dense, sparse, a Lineax operator or a function."""

from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import scipy.sparse
from jax.experimental import sparse
from jax.tree_util import Partial
from jaxtyping import Array

from .._arrays import Vector, as_real, is_traced, matmul
from .._linalg.sparse import Pattern, gather, product, row_maxima
from .functions import as_operator, out_structure
from .sizes import probes


class Sparse(eqx.Module):
    """A sparse matrix whose pattern is known while tracing, as a factorisation needs."""

    pattern: Pattern = eqx.field(static=True)
    values: Vector

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.shape

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @classmethod
    def summing(
        cls, rows: np.ndarray, columns: np.ndarray, shape: tuple, values: Vector
    ) -> "Sparse":
        """The matrix with these entries, each place stored once."""
        width = max(shape[1], 1)
        places, slots = np.unique(rows * np.int64(width) + columns, return_inverse=True)
        summed = jnp.zeros(places.size, values.dtype).at[slots].add(values)
        return cls(Pattern(*np.divmod(places, width), shape), summed)


Linear: TypeAlias = Array | sparse.BCOO | Sparse | lx.AbstractLinearOperator
"""A matrix as a problem stores it."""


def as_linear(
    name: str, value: Any, like: jax.ShapeDtypeStruct | None = None
) -> Linear:
    """Check a matrix argument. `like` describes the input, should it be a function."""
    if isinstance(value, Sparse):
        return value
    if scipy.sparse.issparse(value):
        entries = value.tocoo(copy=True)
        entries.sum_duplicates()
        # Even under `jit` the indices stay concrete, so that `pattern_of` can read them.
        with jax.ensure_compile_time_eval():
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
        for side in value.in_structure(), out_structure(value):
            if not isinstance(side, jax.ShapeDtypeStruct) or side.ndim != 1:
                raise ValueError(f"`{name}` must map vectors to vectors, got {side}.")
        return value
    matrix = as_real(name, value)
    if matrix.ndim != 2:
        advice = " For a batch of problems, use `jax.vmap`." * (matrix.ndim > 2)
        raise ValueError(
            f"`{name}` must be a matrix, got shape {matrix.shape}.{advice}"
        )
    return matrix


def pattern_of(matrix: Linear | None) -> Pattern | None:
    """The pattern of a BCOO matrix with concrete indices, to keep in a static field."""
    if not isinstance(matrix, sparse.BCOO) or is_traced(matrix.indices):
        return None
    if 0 in matrix.shape:
        return None
    # BCOO pads with indices out of range; `with_pattern` gives those the value 0.
    indices = np.minimum(np.asarray(matrix.indices), np.subtract(matrix.shape, 1))
    return Pattern(indices[:, 0], indices[:, 1], matrix.shape)


def with_pattern(matrix: Linear, pattern: Pattern | None) -> Linear:
    """A BCOO matrix as `Sparse`. It is NaN if the indices have changed since."""
    if not isinstance(matrix, sparse.BCOO) or pattern is None:
        return matrix
    if matrix.data.shape != pattern.rows.shape or matrix.shape != pattern.shape:
        return matrix
    rows, columns = matrix.indices.T
    padding = (rows >= matrix.shape[0]) | (columns >= matrix.shape[1])
    same = jnp.all(padding | ((rows == pattern.rows) & (columns == pattern.columns)))
    return Sparse(pattern, jnp.where(same, jnp.where(padding, 0, matrix.data), jnp.nan))


def stored_pattern(matrix: Linear) -> Pattern:
    """Where no pattern is known, every entry counts as stored."""
    if isinstance(matrix, Sparse):
        return matrix.pattern
    shape = shape_of(matrix)
    rows, columns = np.indices(shape).reshape(2, -1)
    return Pattern(rows, columns, shape)


def as_sparse(matrix: Linear) -> Sparse:
    """The matrix on its `stored_pattern`."""
    if isinstance(matrix, Sparse):
        return matrix
    return Sparse(stored_pattern(matrix), to_dense(matrix).ravel())


def shape_of(matrix: Linear) -> tuple[int, int]:
    """The numbers of rows and columns."""
    if isinstance(matrix, lx.AbstractLinearOperator):
        return out_structure(matrix).size, matrix.in_size()
    return matrix.shape[0], matrix.shape[1]


def dtype_of(matrix: Linear) -> np.dtype:
    """The dtype of the entries."""
    if isinstance(matrix, lx.AbstractLinearOperator):
        return matrix.in_structure().dtype
    return matrix.dtype


def cast(matrix: Linear, dtype: np.dtype) -> Linear:
    """The matrix in another dtype. An operator keeps its own; `times` converts."""
    if is_operator(matrix) or dtype_of(matrix) == dtype:
        return matrix
    return entrywise(lambda entries: entries.astype(dtype), matrix)


def entrywise(function: Callable[[Array], Array], matrix: Linear) -> Linear:
    """A function of each stored entry. It must keep 0, and an operator has no entries."""
    assert not isinstance(matrix, lx.AbstractLinearOperator)
    if isinstance(matrix, Sparse):
        return Sparse(matrix.pattern, function(matrix.values))
    if isinstance(matrix, sparse.BCOO):
        return sparse.BCOO((function(matrix.data), matrix.indices), shape=matrix.shape)
    return function(matrix)


def rescaled(matrix: Linear, rows: Vector, columns: Vector) -> Linear:
    """`diag(rows) @ matrix @ diag(columns)`, for any matrix but an operator."""
    if isinstance(matrix, Sparse):
        factors = gather(rows, matrix.pattern.rows) * gather(
            columns, matrix.pattern.columns
        )
    elif isinstance(matrix, sparse.BCOO):
        i, j = matrix.indices.T
        factors = rows.at[i].get(mode="clip") * columns.at[j].get(mode="clip")
    else:
        factors = rows[:, None] * columns[None, :]
    return entrywise(lambda entries: factors * entries, matrix)


def symmetric_part(matrix: Linear, factor: float = 1) -> Linear:
    """`factor * (matrix + matrix.T) / 2`."""
    if isinstance(matrix, lx.AbstractLinearOperator):
        multiply = Partial(_symmetric_times, factor / 2, matrix)
        return as_operator("matrix", multiply, matrix.in_structure())
    if isinstance(matrix, Sparse):
        i, j = matrix.pattern.rows, matrix.pattern.columns
        halves = jnp.tile(factor / 2 * matrix.values, 2)
        return Sparse.summing(np.r_[i, j], np.r_[j, i], matrix.shape, halves)
    if isinstance(matrix, sparse.BCOO):
        indices = jnp.concatenate([matrix.indices, matrix.indices[:, ::-1]])
        halves = jnp.tile(factor / 2 * matrix.data, 2)
        return sparse.BCOO((halves, indices), shape=matrix.shape)
    return factor / 2 * (matrix + matrix.T)


def _symmetric_times(factor: float, matrix: Linear, x: Vector) -> Vector:
    return factor * (times(matrix, x) + times(matrix, x, transposed=True))


def diagonal_of(matrix: Linear) -> Vector:
    """The diagonal. For an operator, the sizes of the rows stand in."""
    ones = jnp.ones(shape_of(matrix)[0], dtype_of(matrix))
    if isinstance(matrix, lx.AbstractLinearOperator):
        return largest_entries(matrix, ones)
    if isinstance(matrix, Sparse):
        kept = matrix.pattern.rows == matrix.pattern.columns
    elif isinstance(matrix, sparse.BCOO):
        kept = matrix.indices[:, 0] == matrix.indices[:, 1]
    else:
        return jnp.diagonal(matrix)
    return times(entrywise(lambda entries: jnp.where(kept, entries, 0), matrix), ones)


def is_triangular(value: Any) -> bool:
    """Whether a concrete square matrix has entries on just one side of its diagonal."""
    if is_traced(value) or callable(value) or is_operator(value):
        return False
    if isinstance(value, sparse.BCSR | Sparse):
        return False
    if isinstance(value, sparse.BCOO):
        rows, columns = np.asarray(value.indices)[np.asarray(value.data) != 0].T
    else:
        rows, columns = (
            value if scipy.sparse.issparse(value) else np.asarray(value)
        ).nonzero()
    return bool(np.any(rows < columns) != np.any(rows > columns))


def is_operator(matrix: Linear) -> bool:
    """Whether only products are known."""
    return isinstance(matrix, lx.AbstractLinearOperator)


def is_dense(matrix: Linear) -> bool:
    """Whether every entry is stored."""
    return eqx.is_array(matrix)


def to_dense(matrix: Linear) -> Array:
    """The matrix with every entry stored."""
    if isinstance(matrix, lx.AbstractLinearOperator):
        return matrix.as_matrix()
    if isinstance(matrix, Sparse):
        blank, pattern = jnp.zeros(matrix.shape, matrix.dtype), matrix.pattern
        return blank.at[pattern.rows, pattern.columns].add(matrix.values)
    if isinstance(matrix, sparse.BCOO):
        blank = jnp.zeros(matrix.shape, matrix.dtype)
        return blank.at[tuple(matrix.indices.T)].add(matrix.data, mode="drop")
    return matrix


def times(matrix: Linear, x: Vector, *, transposed: bool = False) -> Vector:
    """`matrix @ x`, or `matrix.T @ x`."""
    if isinstance(matrix, lx.AbstractLinearOperator):
        operator = matrix.T if transposed else matrix
        return operator.mv(x.astype(dtype_of(matrix))).astype(x.dtype)
    if isinstance(matrix, Sparse):
        pattern = matrix.pattern.T if transposed else matrix.pattern
        return product(pattern, matrix.values, x)
    if isinstance(matrix, sparse.BCOO):
        # Plain gathers and scatters transform in every way; BCOO's own product does not.
        rows, factors = _by_entry(matrix, x, transposed)
        terms = matrix.data * factors
        blank = jnp.zeros(matrix.shape[transposed], terms.dtype)
        return blank.at[rows].add(terms, mode="drop", wrap_negative_indices=False)
    return matmul(x, matrix) if transposed else matmul(matrix, x)


def absolute_times(matrix: Linear, x: Vector, *, transposed: bool = False) -> Vector:
    """`abs(matrix) @ x` for x >= 0. For an operator it is a low estimate."""
    if is_operator(matrix):
        return largest_entries(matrix, x, transposed=transposed)
    return times(entrywise(jnp.abs, matrix), x, transposed=transposed)


def largest_entries(
    matrix: Linear, weights: Vector, *, transposed: bool = False
) -> Vector:
    """`max_j abs(matrix[i, j]) weights[j]` for each row i, or for each column.

    An operator shows no entries, so a few products with random vectors estimate them.
    """
    if isinstance(matrix, lx.AbstractLinearOperator):
        multiply = jax.vmap(lambda x: times(matrix, x * weights, transposed=transposed))
        return jnp.sqrt(jnp.mean(multiply(probes(8, weights)) ** 2, axis=0))
    if isinstance(matrix, Sparse):
        pattern = matrix.pattern.T if transposed else matrix.pattern
        return row_maxima(pattern, jnp.abs(matrix.values), weights)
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

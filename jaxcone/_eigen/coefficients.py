"""One matrix of an eigenproblem, with its rows and columns scaled, and their sizes."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.experimental import sparse
from jaxtyping import Array, Float

from .._arrays import Vector
from .._problem.matrices import (
    Linear,
    diagonal_of,
    entrywise,
    is_dense,
    is_operator,
    rescaled,
    times,
    to_dense,
)
from .._problem.sizes import probes

Square = Float[Array, "n n"]

_PROBES = 8
"""So many random products give the norm of each row of an operator to a small factor."""


class Coefficient(NamedTuple):
    """`diag(rows) M diag(columns)`, whose entries can be squared without overflow."""

    matrix: Linear
    factors: tuple[Vector, Vector] | None
    """The rows and columns of an operator. Stored entries are scaled at once."""
    row_sizes: Vector
    column_sizes: Vector
    """The Euclidean norms of the rows and columns; estimates for an operator."""

    @classmethod
    def of(cls, matrix: Linear, rows: Vector, columns: Vector) -> Self:
        """The matrix under these factors."""
        factors, ones = None, jnp.ones_like(rows)
        if is_operator(matrix):
            factors = rows, columns
        else:
            matrix = rescaled(matrix, rows, columns)
        bare = cls(matrix, factors, ones, ones)
        return cls(matrix, factors, bare.norms(ones), bare.norms(ones, transposed=True))

    def times(self, x: Vector, *, transposed: bool = False) -> Vector:
        """The product with a vector."""
        if self.factors is None:
            return times(self.matrix, x, transposed=transposed)
        left, right = self.factors[:: -1 if transposed else 1]
        return left * times(self.matrix, right * x, transposed=transposed)

    def dense(self) -> Square:
        """All entries."""
        if self.factors is None:
            return to_dense(self.matrix)
        rows, columns = self.factors
        entries = to_dense(self.matrix).astype(rows.dtype)
        return rows[:, None] * entries * columns[None, :]

    def diagonal(self) -> Vector | None:
        """The diagonal; None for an operator, whose entries are hidden."""
        return diagonal_of(self.matrix) if self.factors is None else None

    def norms(self, weights: Vector, *, transposed: bool = False) -> Vector:
        """The norm of each row of `M diag(weights)`, or of `M' diag(weights)`."""
        if self.factors is not None:
            images = jax.vmap(lambda g: self.times(weights * g, transposed=transposed))
            return jnp.linalg.norm(images(sketch(weights)), axis=0)
        squares = entrywise(jnp.square, self.matrix)
        return jnp.sqrt(times(squares, weights**2, transposed=transposed))


def sketch(like: Vector) -> Float[Array, "probes n"]:
    """A few rows G with `G'G = I` on average, so that `M G'` has the row norms of M."""
    rows = probes(_PROBES, like)
    return rows / jnp.linalg.norm(rows, axis=0, keepdims=True)


def identity_like(matrix: Linear, n: int, like: Vector) -> Linear:
    """The identity of order n, which is dense only if `matrix` is."""
    if is_dense(matrix):
        return jnp.eye(n, dtype=like.dtype)
    index = jnp.arange(n, dtype=jnp.int32)
    where = jnp.column_stack([index, index])
    return sparse.BCOO((jnp.ones_like(like), where), shape=(n, n))

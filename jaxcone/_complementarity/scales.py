"""The size of each block of x and of y, from the Jacobian J and from what drives it.

Ruiz's equilibration balances J, but leaves open how large x is: each group of coupled
blocks can be of any size. That size, the group's *level*, comes from the rows that drive
the group, and spreads from them along the entries of the balanced matrix. So a block that
is not coupled to another, or only weakly, is not measured on the other's scale:

    level_j = max_i s_ij d_i,    d_i = max(d_i, max_j s_ij level_j),
    s_ij = min(1, 8 abs(J_ij) / max_k abs(J_ik)),

from the drive d of each row until they settle.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import Flag, LinearMap, Vector, divide, largest, matmul
from .._backend.lanes import repeat_while
from .._linalg.dense import Matrix
from .._linalg.ruiz import ruiz
from .._problem.sizes import noise
from .sets import AbstractSet

LARGEST_DENSE = 2000
"""With more unknowns than this, J is known only by its products."""
_COLUMNS_AT_ONCE = 256
"""Bounds the memory that differentiating a sparse map takes."""
_PROBES = 6
"""Products with random vectors that estimate `abs(J) v`, within a small factor."""
_RUIZ_PASSES = 30
"""Each pass about halves the exponent of an imbalance; it stops when none is left."""
_STRONG = 1 / 8
"""A coupling of this share of its row's largest passes a level on whole. Those of a
Laplacian in three dimensions are 1 / 6."""
_OWN = 1 / 32
"""A variable matters in its own row if that passes it this share of a level."""
_HOPS = 32
"""A level that is still spreading after this many couplings is given to every block."""


def finite(array: Array) -> Array:
    """The array with zero for each NaN and infinity."""
    return jnp.where(jnp.isfinite(array), array, 0)


def matrix_of(apply: LinearMap, like: Vector) -> Matrix:
    """The matrix of a linear map. A sparse map gets a few columns at a time."""
    n = like.size

    def columns(index: Array) -> Matrix:
        return jax.vmap(lambda i: apply((jnp.arange(n) == i).astype(like.dtype)))(index)

    if n <= _COLUMNS_AT_ONCE:
        return columns(jnp.arange(n)).T
    batches = -(-n // _COLUMNS_AT_ONCE)
    index = jnp.arange(batches * -(-n // batches)).reshape(batches, -1)
    return jax.lax.collapse(jax.lax.map(columns, index), 0, 2)[:n].T


class Units(eqx.Module):
    """Positive factors, constant on each block, for the function `rows F(columns x)`."""

    rows: Vector
    columns: Vector

    def apply(self, function: Callable[[Vector], Vector]) -> Callable[[Vector], Vector]:
        """The function in these units."""
        return lambda x: self.rows * function(self.columns * x)


class Couplings(NamedTuple):
    """The levels that rows pass to variables, and that variables pass to rows."""

    to_columns: LinearMap
    to_rows: LinearMap
    own: Vector
    """The share of its level that a row passes to its own variable, or 0 if unknown."""


class AbstractMagnitudes(eqx.Module):
    """The matrix `abs(J)`."""

    @abc.abstractmethod
    def times(self, sizes: Vector, transposed: bool = False) -> Vector:
        """The product with a nonnegative vector."""

    @abc.abstractmethod
    def couplings(self, units: Units) -> Couplings:
        """How levels pass along the matrix in these units."""

    @abc.abstractmethod
    def cancellation(self, columns: Vector) -> Vector:
        """For each row of `J diag(columns)`, its sum by `times` over its 2-norm."""


class Entries(AbstractMagnitudes):
    """`abs(J)` from J itself."""

    signed: Matrix
    matrix: Matrix

    def __init__(self, signed: Matrix):
        self.signed, self.matrix = signed, jnp.abs(signed)

    def times(self, sizes: Vector, transposed: bool = False) -> Vector:
        return matmul(sizes, self.matrix) if transposed else matmul(self.matrix, sizes)

    def couplings(self, units: Units) -> Couplings:
        matrix = self.matrix * units.columns[None, :]
        strong = _STRONG * jnp.max(matrix, axis=1, keepdims=True)
        shares = jnp.minimum(divide(matrix, strong), 1)
        return Couplings(
            lambda rows: jnp.max(shares * rows[:, None], axis=0),
            lambda columns: jnp.max(shares * columns[None, :], axis=1),
            jnp.diagonal(shares),
        )

    def cancellation(self, columns: Vector) -> Vector:
        shares = divide(self.matrix * columns[None], self.times(columns)[:, None])
        return divide(1, jnp.sqrt(jnp.sum(shares**2, axis=1)), 1)


class _Products(AbstractMagnitudes):
    slope: LinearMap

    def times(self, sizes: Vector, transposed: bool = False) -> Vector:
        def product(seed: Array) -> Vector:
            probe = sizes * noise(seed, sizes)
            if transposed:
                return jax.linear_transpose(self.slope, sizes)(probe)[0]
            return self.slope(probe)

        products = jax.lax.map(product, jnp.arange(_PROBES))
        return jnp.mean(jnp.abs(finite(products)), axis=0)

    def couplings(self, units: Units) -> Couplings:
        def passed(levels: Vector, sums: Vector) -> Vector:
            # An estimated sum cannot single out its largest term. Rounding it to a coarse
            # ladder of levels restores that term, and keeps the noise from piling up.
            top = largest(levels)
            rungs = jnp.floor(jnp.log2(divide(sums, top) * 4 / _STRONG) / 8)
            return top * jnp.exp2(8 * jnp.minimum(rungs, 0))

        return Couplings(
            lambda m: passed(m, units.columns * self.times(units.rows * m, True)),
            lambda m: passed(m, units.rows * self.times(units.columns * m)),
            jnp.zeros_like(units.rows),
        )

    def cancellation(self, columns: Vector) -> Vector:
        # Terms cancel in a product with a random vector already.
        return jnp.ones_like(columns)


def magnitudes(slope: LinearMap, like: Vector) -> AbstractMagnitudes:
    """`abs(J)` from the map h -> J h: exact if it is small, and else estimated."""
    if like.size > LARGEST_DENSE:
        return _Products(slope)
    return Entries(finite(matrix_of(slope, like)))


def balance(J: AbstractMagnitudes, within: AbstractSet, like: Vector) -> Units:
    """Units in which the rows and columns of each block of `abs(J)` sum to about 1."""

    def sums(rows: Vector, columns: Vector) -> tuple[Vector, Vector]:
        across, down = rows * J.times(columns), columns * J.times(rows, True)
        return within.by_block(across), within.by_block(down)

    ones = jnp.ones_like(like)
    first = ones * divide(1, jnp.sqrt(largest(J.times(ones))), 1)
    return Units(*ruiz(sums, first, first, _RUIZ_PASSES))


def levels(
    J: AbstractMagnitudes,
    within: AbstractSet,
    balanced: Units,
    drive: Vector,
    cautious: Flag,
) -> tuple[Vector, Vector]:
    """The levels of the rows and of the variables, in balanced units.

    Each row starts at its `drive`. A row passes its level to its variables, and a
    variable to its rows: whole over a strong coupling, and in proportion over a weak one.
    A block that nothing reaches has the level 0.

    A small variable may stand in a large row without being moved by it. So if `cautious`,
    one that matters in its own row takes its level from that row alone.
    """
    to_columns, to_rows, own = J.couplings(balanced)
    settled = cautious & (within.by_block(own) >= _OWN)

    def hop(carry: tuple) -> tuple:
        rows, _, _, count = carry
        columns = jnp.where(settled, rows, within.by_block(to_columns(rows)))
        reached = jnp.maximum(rows, within.by_block(to_rows(columns)))
        front = largest(jnp.where(reached > 2 * rows, reached, 0))
        return reached, columns, front, count + 1

    rows = within.by_block(finite(drive))
    rows, columns, front, _ = repeat_while(
        lambda carry: (carry[2] > 0) & (carry[3] < _HOPS),
        hop,
        (rows, jnp.zeros_like(rows), largest(rows), jnp.int32(0)),
        at_once=4,
    )
    return jnp.maximum(rows, front), jnp.maximum(columns, front)

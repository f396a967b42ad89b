"""A complementarity problem in units that balance its Jacobian, and its normal map."""

from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import LinearMap, Scalar, Vector, divide, largest, norm
from .._cones.base import AbstractCone
from .._cones.product import as_product
from .._linalg.dense import AbstractInverse, Matrix, PseudoInverse
from .._linalg.krylov import KrylovInverse
from .._newton.implicit import AbstractEquation
from .._newton.solution import Answer
from .._problem.sizes import by_block, noise

Function = Callable[[Vector], Vector]

_PASSES = 4
_PROBES = 8
_COLUMNS_AT_ONCE = 256
_LARGEST_SLACK = 1e3


def finite(array: Array) -> Array:
    """The array with zero for each NaN and infinity."""
    return jnp.where(jnp.isfinite(array), array, 0)


def norms(*vectors: Vector) -> Array:
    """The norms of vectors of one length, in one pass."""
    return jax.vmap(norm)(jnp.stack(vectors))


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


def answer_at(function: Function, x: Vector) -> Answer:
    """The answer that x stands for."""
    y = function(x)
    return Answer(x, y, x, jnp.sum(x * y))


def snap(x: Vector) -> Vector:
    """Zero for an x in balanced units that is zero up to rounding.

    Only an exact zero solves a homogeneous problem relative to its own size.
    """
    return jnp.where(largest(x) < jnp.finfo(x.dtype).eps, 0, x)


def regular_point(function: Function, cone: AbstractCone, x: Vector) -> Vector:
    """x, or a point well inside the cone if at x the function is undefined or flat."""
    y, change = jax.jvp(function, (x,), (noise(0, x),))
    value, slope, size = jax.vmap(lambda v: block_norm(cone, v))(
        jnp.stack([y, change, x])
    )
    regular, size = (
        jnp.isfinite(value + slope) & (slope > 0),
        jnp.where(size > 0, size, 1),
    )
    return jnp.where(regular, x, size * cone._project(x / size, jnp.ones_like(size)))


class Units(eqx.Module):
    """Positive factors, constant on each block, which therefore preserve the cone.

    The problem in these units has the function `x -> rows * F(columns * x)`.
    """

    rows: Vector
    columns: Vector

    @classmethod
    def at(
        cls, function: Function, cone: AbstractCone, x: Vector, matrix_free: bool
    ) -> Self:
        """Units in which the Jacobian at x has rows and columns of norm about 1.

        The larger of x and `project(x - y)` gets blocks of norm about 1.
        """
        y, slope = jax.linearize(function, x)
        rows, columns = _equilibrate(slope, cone, x, matrix_free)
        x, y = x / columns, finite(rows * y)
        size = block_norm(cone, jnp.append(x, cone._project(x - y)))
        size = jnp.where(size > 0, size, largest(y))
        size = jnp.where(size > 0, size, 1)
        # The rounding errors of a huge slack must not drown the other blocks.
        slack = by_block(cone, jnp.abs(y), jnp.mean) / (size * _LARGEST_SLACK)
        return cls(rows / (size * jnp.maximum(slack, 1)), columns * size)

    def apply(self, function: Function) -> Function:
        """The function in these units."""
        return lambda x: self.rows * function(self.columns * x)


def block_norm(cone: AbstractCone, x: Vector) -> Scalar:
    """The root mean square of the norms of the indivisible blocks."""
    return norm(x) / sum(as_product(cone)._layout.counts) ** 0.5


def _equilibrate(
    slope: LinearMap, cone: AbstractCone, x: Vector, matrix_free: bool
) -> tuple[Vector, Vector]:
    """Ruiz's iteration on blocks. Without the matrix, random probes estimate norms."""
    if matrix_free:
        back = jax.linear_transpose(slope, x)
        size = norm(finite(slope(noise(0, x))))

        def squares(rows: Vector, columns: Vector) -> Array:
            def add_probe(seed: Array, total: Array) -> Array:
                probe = noise(seed, x)
                pair = rows * slope(columns * probe), columns * back(rows * probe)[0]
                return total + jnp.square(finite(jnp.stack(pair))) / _PROBES

            blank = jnp.zeros((2, x.size), x.dtype)
            return jax.lax.fori_loop(0, _PROBES, add_probe, blank)
    else:
        matrix = finite(matrix_of(slope, x))
        size = largest(matrix)

        def squares(rows: Vector, columns: Vector) -> Array:
            entries = jnp.square(rows[:, None] * matrix * columns[None, :])
            return jnp.stack([entries.sum(axis=1), entries.sum(axis=0)])

    def sweep(_: Array, factors: Array) -> Array:
        sizes = jax.vmap(lambda v: by_block(cone, v, jnp.mean))(squares(*factors))
        # A row or column of rounding errors must stay small.
        real = sizes > float(jnp.finfo(x.dtype).eps) ** 2 * jnp.max(sizes)
        return factors / jnp.sqrt(jnp.sqrt(jnp.where(real, sizes, 1)))

    first = jnp.full((2, x.size), divide(1, jnp.sqrt(size), 1))
    rows, columns = jax.lax.fori_loop(0, _PASSES, sweep, first)
    return rows, columns


def newton_map(slope: LinearMap, V: LinearMap, shift: Scalar | float = 0) -> LinearMap:
    """`(J + shift I) V + I - V`, the Jacobian of the normal map."""

    def apply(h: Vector) -> Vector:
        moved = V(h)
        return slope(moved) + shift * moved + (h - moved)

    return apply


class NormalMap(AbstractEquation):
    """`F(x) + z - x = 0` in z, with `x = project(z)`, in the given units."""

    function: Function
    cone: AbstractCone
    units: Units
    matrix_free: bool = eqx.field(static=True)

    def residual(self, root: Vector) -> Vector:
        x = self.cone._project(root)
        return self.units.apply(self.function)(x) + (root - x)

    def answer(self, root: Vector) -> Answer:
        return answer_at(self.function, self.units.columns * self.cone._project(root))

    def inverse(self, root: Vector) -> AbstractInverse:
        x, V = self.cone._linearise(root)
        apply = newton_map(jax.linearize(self.units.apply(self.function), x)[1], V)
        if self.matrix_free:
            return KrylovInverse(apply)
        return PseudoInverse(matrix_of(apply, root))

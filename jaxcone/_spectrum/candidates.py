"""The list that every enumeration fills, and the levels at which rounding is judged."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._arrays import Flag, Scalar, Vector, norm

_Tree = TypeVar("_Tree")


def rounding_level(matrix: Array) -> float:
    """The relative error that rounding is expected to leave: 2e-15 or 1e-6 at order 4.

    Structure is looked for at the two wider levels below. If it holds there but not at
    this one, it may be the data that break it, and the list is in doubt.
    """
    return 4 * len(matrix) ** 0.5 * float(jnp.finfo(matrix.dtype).eps)


def noise_level(dtype: DTypeLike) -> float:
    """The most relative error that rounding leaves in a factorisation: 5e-14 or 1e-6."""
    return float(jnp.finfo(dtype).eps) ** 0.85


def magnitude(matrix: Array) -> Scalar:
    """A bound on the spectral norm that is close for small and for sparse matrices."""
    sums = (jnp.max(jnp.sum(jnp.abs(matrix), axis)) for axis in (0, 1))
    return jnp.minimum(norm(matrix), jnp.sqrt(next(sums)) * jnp.sqrt(next(sums)))


class Candidates(eqx.Module):
    """Eigenpairs that an enumeration claims, before they are verified.

    An interval takes a row for each end. The row of its upper end has the lower end as
    its `start`, so an interval is reported only if both ends verify.
    """

    values: Float[Array, " rows"]
    """NaN marks an empty row."""
    starts: Float[Array, " rows"]
    radii: Float[Array, " rows"]
    """Values closer than their radii are the same."""
    vectors: Float[Array, "rows n"]
    doubt: Flag
    """Whether an eigenvalue may have been overlooked."""
    overflow: Flag

    @classmethod
    def empty(cls, rows: int, n: int, dtype: DTypeLike) -> Self:
        blank, no = jnp.full(rows, jnp.nan, dtype), jnp.array(False)
        return cls(blank, blank, blank, jnp.zeros((rows, n), dtype), no, no)

    @property
    def filled(self) -> Bool[Array, " rows"]:
        return ~jnp.isnan(self.values)

    def add(
        self,
        wanted: ArrayLike,
        value: Scalar,
        vector: Vector,
        radius: Scalar,
        start: Scalar | None = None,
    ) -> Self:
        """With one more pair, if wanted. A full list keeps its lowest values."""
        # `argmax` prefers NaN, so it finds an empty row or else the largest value.
        row = jnp.argmax(self.values)
        full, lower = ~jnp.isnan(self.values[row]), value < self.values[row]
        row = jnp.where(wanted & (~full | lower), row, len(self.values))
        return type(self)(
            self.values.at[row].set(value, mode="drop"),
            self.starts.at[row].set(value if start is None else start, mode="drop"),
            self.radii.at[row].set(radius, mode="drop"),
            self.vectors.at[row].set(vector, mode="drop"),
            self.doubt | (wanted & ~jnp.isfinite(value)),
            self.overflow | (wanted & full),
        )

    def doubted(self, doubt: ArrayLike) -> Self:
        return dataclasses.replace(self, doubt=self.doubt | doubt)

    def rescaled(self, unit: Scalar, columns: Vector) -> Self:
        """With the eigenvalues and the entries of the vectors times these factors."""
        return dataclasses.replace(
            self,
            values=unit * self.values,
            starts=unit * self.starts,
            radii=unit * self.radii,
            vectors=self.vectors * columns[None, :],
        )

    def joined(self, *others: Self) -> Self:
        """These rows, then those of the others."""

        def join(*parts: Array) -> Array:
            return jnp.concatenate(parts) if parts[0].ndim else jnp.stack(parts).any()

        return jax.tree.map(join, self, *others)


def for_each(
    mask: Bool[Array, " rows"],
    visit: Callable[[Int[Array, ""], _Tree], _Tree],
    carry: _Tree,
) -> _Tree:
    """`carry = visit(i, carry)` for each i where the mask holds, and no work elsewhere."""

    def step(state: tuple[Array, _Tree]) -> tuple[Array, _Tree]:
        index = jnp.argmax(state[0])
        return state[0].at[index].set(False), visit(index, state[1])

    return jax.lax.while_loop(lambda state: jnp.any(state[0]), step, (mask, carry))[1]


def or_zeros(needed: Flag, compute: Callable[[], _Tree]) -> _Tree:
    """`compute()` if needed, and zeros of the same shapes otherwise."""
    compute = jax.jit(compute)
    shapes = compute.eval_shape()
    return jax.lax.cond(needed, compute, lambda: jax.tree.map(jnp.zeros_like, shapes))


def one_by_one(function: Callable[..., _Tree], *arguments: Any) -> _Tree:
    """`function(*arguments)`, which `vmap` turns into a loop over the batch.

    The enumerations branch on their data at every turn. In lockstep, each matrix would
    pay for every branch and for the longest loop in the batch.
    """
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    return jax.custom_batching.sequential_vmap(
        lambda arrays: function(*eqx.combine(arrays, rest))
    )(arrays)

"""A conic program as the stages see it: a minimisation, in units of their choice."""

import dataclasses
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from .._arrays import Flag, Scalar, Vector
from .._cones.base import AbstractCone
from .._cones.rows import Rows
from .._linalg.dense import Matrix
from .._problem.matrices import (
    Linear,
    Sparse,
    absolute_times,
    is_operator,
    rescaled,
    times,
    to_dense,
)


def is_tiny(n: int, m: int) -> bool:
    """Whether, for n variables and m rows, indices cost more than dense matrices do."""
    return n * (n + m) <= 2000


class Triple(NamedTuple):
    """The variables, the multiplier and the slack."""

    x: Vector
    y: Vector
    s: Vector


class Point(eqx.Module):
    """A point (x, y, s, tau, kappa) of the embedding, which stands for `(x, y, s) / tau`.

    It is one array, because a batched loop compiles a kernel for each that it carries.
    """

    entries: Vector
    n: int = eqx.field(static=True)

    def __init__(
        self, x: Vector, y: Vector, s: Vector, tau: ArrayLike = 1, kappa: ArrayLike = 0
    ):
        scalars = (jnp.full(1, scalar, x.dtype) for scalar in (tau, kappa))
        self.entries, self.n = jnp.concatenate([x, y, s, *scalars]), x.size

    def parts(self) -> tuple[Triple, Scalar, Scalar]:
        """(x, y, s), tau and kappa."""
        n, m = self.n, (self.entries.size - self.n - 2) // 2
        x, y, s, tau, kappa = jax.lax.split(self.entries, [n, m, m, 1, 1])
        return Triple(x, y, s), tau.reshape(()), kappa.reshape(())

    def only(self, multiplier: Flag) -> Self:
        """With zeros for x and s if `multiplier` is set, and else for y."""
        n, m = self.n, (self.entries.size - self.n - 2) // 2
        of_y, of_x = np.repeat([[0, 1, 0, 1], [1, 0, 1, 1]], [n, m, m, 2], axis=1) > 0
        kept = jnp.where(multiplier, of_y, of_x)
        return jax.tree.map(lambda entries: jnp.where(kept, entries, 0), self)

    def normalised(self) -> Triple:
        """`(x, y, s) / tau`."""
        point = jax.tree.map(lambda entries: entries / entries[-2:-1], self)
        return point.parts()[0]


class Form(eqx.Module):
    """Minimise `x'Px / 2 + q'x` with `s = b - A x` in the cone, for a symmetric P.

    A change of units rescales q and b, and leaves the stored matrices alone so that a
    batch still shares them. The matrices meant are `diag(columns) P diag(columns)` and
    `diag(rows) A diag(columns)`.
    """

    P: Linear | None
    q: Vector
    A: Linear
    b: Vector
    cone: AbstractCone
    off: Bool[Array, " m"]
    """The rows that cannot bind. They read `0 x <= b` with a finite b > 0."""
    columns: Vector | None = None
    rows: Vector | None = None
    """0 on the rows that are off."""
    weight: Scalar | None = None
    """A factor of the stored P."""
    ridge: Vector | None = None
    """A diagonal that is added to that product."""

    def scaled(self, columns: Vector, rows: Vector) -> Self:
        """The program in `x / columns`, `y / rows` and `s * rows`."""
        assert self.columns is None
        q, b = columns * self.q, rows * self.b
        rows = self.by_row(rows)
        return dataclasses.replace(self, q=q, b=b, columns=columns, rows=rows)

    def regularised(self, weight: Scalar, ridge: Vector) -> Self:
        """With `weight` times the objective, plus `sum(ridge * x^2) / 2`."""
        return dataclasses.replace(self, q=weight * self.q, weight=weight, ridge=ridge)

    def with_all_rows(self) -> Self:
        """With no row off, so that its matrices do not depend on b."""
        return dataclasses.replace(self, off=jnp.zeros(self.b.shape, bool))

    def densified(self) -> Self:
        """With every entry stored, except in an operator."""
        P, A = (
            M if M is None or is_operator(M) else to_dense(M) for M in (self.P, self.A)
        )
        return dataclasses.replace(self, P=P, A=A)

    def for_products(self) -> Self:
        """Dense if A is so small or so full that indices would only cost time."""
        m, n = self.b.size, self.q.size
        stored = self.A.values.size if isinstance(self.A, Sparse) else 0
        return self.densified() if is_tiny(n, m) or n * (n + m) <= 4 * stored else self

    def by_column(self, vector: Vector) -> Vector:
        """`columns * vector`."""
        return vector if self.columns is None else self.columns * vector

    def by_row(self, vector: Vector) -> Vector:
        """`rows * vector`, and 0 on the rows that are off."""
        return (
            jnp.where(self.off, 0, vector) if self.rows is None else self.rows * vector
        )

    def weighted(self, vector: Vector) -> Vector:
        """`weight * vector`."""
        return vector if self.weight is None else self.weight * vector

    def times_P(self, x: Vector, *, absolute: bool = False) -> Vector:
        """`P x`, or `abs(P) x`."""
        multiply, x = absolute_times if absolute else times, self.by_column(x)
        image = (
            jnp.zeros_like(x) if self.P is None else self.weighted(multiply(self.P, x))
        )
        return self.by_column(image if self.ridge is None else image + self.ridge * x)

    def times_A(self, x: Vector, *, absolute: bool = False) -> Vector:
        """`A x`, or `abs(A) x`."""
        multiply = absolute_times if absolute else times
        return self.by_row(multiply(self.A, self.by_column(x)))

    def times_At(self, y: Vector, *, absolute: bool = False) -> Vector:
        """`A'y`, or `abs(A)'y`."""
        multiply = absolute_times if absolute else times
        return self.by_column(multiply(self.A, self.by_row(y), transposed=True))

    def matrices(self) -> tuple[Matrix, Matrix]:
        """The P, without the ridge, and the A that are meant, with every entry stored."""
        columns, rows, dtype = self.columns, self.rows, self.q.dtype
        assert columns is not None and rows is not None
        P = jnp.zeros((columns.size,) * 2, dtype)
        P = P if self.P is None else to_dense(self.P).astype(dtype)
        A = to_dense(self.A).astype(dtype)
        return rescaled(P, self.weighted(columns), columns), rescaled(A, rows, columns)  # pyright: ignore[reportReturnType]

    def proximal_term(self) -> Vector | float:
        """The ridge, in these units."""
        return 0 if self.ridge is None else self.by_column(self.by_column(self.ridge))

    def errors(self, point: Triple, tau: Scalar | None = None) -> tuple[Vector, Vector]:
        """`P x + A'y + q tau` and `A x + s - b tau`. None stands for tau = 1."""
        (x, y, s), q, b = point, self.q, self.b
        q, b = (q, b) if tau is None else (tau * q, tau * b)
        return self.times_P(x) + q + self.times_At(y), s - (b - self.times_A(x))

    def split(self, z: Vector) -> tuple[Vector, Vector]:
        """The complementary y and s with `y - s = z`, by Moreau's decomposition."""
        y = Rows(self.cone).project_dual(z)
        return y, y - z

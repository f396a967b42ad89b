"""A conic program in its own units, as dense matrices: what the steps work on."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._arrays import Scalar, Vector, divide
from .._cones.base import AbstractCone
from .._linalg.dense import Matrix
from .._problem.matrices import to_dense
from .conditions import Products
from .units import Triple, Units

if TYPE_CHECKING:
    from .problem import ConicProgram


class Point(eqx.Module):
    """A point (x, y, s, tau, kappa) of the embedding, which stands for `(x, y, s) / tau`.

    It is one array, because a batched loop compiles a kernel for each that it carries.
    """

    entries: Vector
    n: int = eqx.field(static=True)

    def __init__(
        self, x: Vector, y: Vector, s: Vector, tau: ArrayLike = 1, kappa: ArrayLike = 1
    ):
        scalars = (jnp.full(1, scalar, x.dtype) for scalar in (tau, kappa))
        self.entries, self.n = jnp.concatenate([x, y, s, *scalars]), x.size

    def parts(self) -> tuple[Vector, Vector, Vector, Scalar, Scalar]:
        entries, n = self.entries, self.n
        middle = (n + entries.size - 2) // 2
        return (
            entries[:n],
            entries[n:middle],
            entries[middle:-2],
            entries[-2],
            entries[-1],
        )

    def normalised(self) -> Triple:
        x, y, s, tau, _ = self.parts()
        return x / tau, y / tau, s / tau


class Scaled(eqx.Module):
    """Minimise `units.weight x'Px / 2 + units.q'x` with `units.b - A x` in the cone."""

    P: Matrix | None
    A: Matrix
    cone: AbstractCone
    units: Units

    def __init__(self, problem: "ConicProgram"):
        self.cone, self.units = problem.cone, problem._units
        columns, rows = self.units.columns, self.units.rows
        self.A = (
            rows[:, None] * to_dense(problem.A).astype(rows.dtype) * columns[None, :]
        )
        self.P = None
        if problem.P is not None:
            P = (
                columns[:, None]
                * to_dense(problem.P).astype(rows.dtype)
                * columns[None, :]
            )
            self.P = divide(problem._sign * (P + P.T) / 2, self.units.curvature)

    def times_P(self, x: Vector) -> Vector:
        return jnp.zeros_like(x) if self.P is None else self.units.weight * (self.P @ x)

    def hessian(self) -> Matrix:
        n = self.A.shape[1]
        return (
            jnp.zeros((n, n), self.A.dtype)
            if self.P is None
            else self.units.weight * self.P
        )

    def products(self, x: Vector, y: Vector) -> Products:
        return Products(self.times_P(x), self.A @ x, y @ self.A)

    def errors(self, x: Vector, y: Vector, s: Vector) -> Vector:
        """`P x + q + A'y` and `A x + s - b`, end to end."""
        Px, Ax, Ay = self.products(x, y)
        return jnp.concatenate([Px + self.units.q + Ay, s - (self.units.b - Ax)])

    def relative(self, errors: Vector) -> Vector:
        """The errors, with each row's measured against its bound."""
        return errors / (1 + jnp.pad(self.units.bounds, (self.units.q.size, 0)))

    def split(self, z: Vector) -> tuple[Vector, Vector]:
        """The complementary y and s with `y - s = z`."""
        y = self.cone.dual._linearise(z)[0]
        return y, y - z

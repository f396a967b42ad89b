"""A program in the variables in which its KKT matrix is equilibrated.

An unknown of size X whose equation has size T is divided by `sqrt(X / T)`, and the
equation is multiplied by the same. The matrix stays symmetric, no entry exceeds 1, and
the objective needs no factor, so one heavy term does not flatten the others.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._arrays import LinearMap, Scalar, Vector, divide, largest, power_of_two
from .model import LocalModel
from .smooth import AbstractProgram


class Point(NamedTuple):
    """The variables, with a stacked multiplier and slack that are complementary."""

    x: Vector
    y: Vector
    s: Vector


class Scaling(NamedTuple):
    """The factors, which are powers of two, and the sizes that remain after scaling."""

    weight: Scalar
    """The factor of the objective: 1, or 0 in a search for a feasible point."""
    columns: Vector
    rows: Vector
    x_size: Vector
    """The size of each scaled variable, and of the gradient's entry for it."""
    y_size: Vector
    """The size of each scaled multiplier, and of its constraint."""

    def apply(self, point: Point) -> Point:
        return Point(point.x / self.columns, point.y / self.rows, point.s * self.rows)

    def undo(self, point: Point) -> Point:
        return Point(point.x * self.columns, point.y * self.rows, point.s / self.rows)


def equilibrate(model: LocalModel) -> Scaling:
    """The scaling of the stacked program at the model's point."""
    x, y, stationarity, feasibility, least = model.step_sizes
    # No constraint and no variable weighs less than the objective's least term.
    y = jnp.maximum(y, divide(least, feasibility))
    stationarity = jnp.maximum(stationarity, model.Jt(y))
    stationarity = jnp.where(stationarity > 0, stationarity, least / x)
    if model.program.confined:
        y = jnp.concatenate([y, stationarity])
        feasibility = jnp.concatenate([feasibility, x])
    x, y, stationarity, feasibility = (
        power_of_two(jnp.sqrt(size))
        for size in (jnp.maximum(x, model.x), y, stationarity, feasibility)
    )
    weight = jnp.asarray(model.weight, x.dtype)
    return Scaling(
        weight, x / stationarity, y / feasibility, x * stationarity, y * feasibility
    )


class Scaled(eqx.Module):
    """The functions of a stacked program in scaled variables."""

    program: AbstractProgram
    scaling: Scaling

    def f(self, x: Vector) -> Scalar:
        return self.scaling.weight * self.program.f(self.scaling.columns * x)

    def g(self, x: Vector) -> Vector:
        return self.scaling.rows * self.program.stacked(self.scaling.columns * x)

    def gradient(self, x: Vector, y: Vector) -> Vector:
        """The gradient of the Lagrangian `f - <y, g>`."""
        return jax.grad(lambda x: self.f(x) - jnp.sum(y * self.g(x)))(x)

    def split(
        self, z: Vector, smoothing: Scalar | None = None
    ) -> tuple[Vector, Vector, LinearMap]:
        """Moreau's `z = y - s`, and dy / dz. At a kink a constraint counts as slack."""
        size = self.scaling.y_size
        s, jacobian = self.program.stacked_cone._linearise(-z / size, smoothing)
        return z + size * s, size * s, lambda h: h - jacobian(h)

    def x_norm(self, vector: Vector) -> Scalar:
        """The largest relative entry of a step or a gradient."""
        return largest(vector / self.scaling.x_size)

    def y_norm(self, vector: Vector) -> Scalar:
        """The largest relative entry of a change in the multiplier."""
        return largest(vector / self.scaling.y_size)

    def violation(self, g: Vector, s: Vector) -> Scalar:
        """The largest relative error in `g = s`. A large slack has its rounding errors."""
        return largest((g - s) / (self.scaling.y_size + jnp.abs(s)))

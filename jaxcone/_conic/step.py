"""What the two kinds of step share: one factorisation, and a fixed number of solves.

Each solves the KKT system with one more row and column, for the embedding's theta:

    K u - theta column = rhs,        theta corner - row'u = last.
"""

import abc
from typing import NamedTuple

import jax.numpy as jnp

from .._arrays import Flag, LinearMap, Scalar, Vector, select
from .._cones.scaling import Scaling
from .._linalg.refinement import refined
from .form import Form, Triple
from .kkt import AbstractKKT


class Border(NamedTuple):
    """The last row and column, with u eliminated from the row."""

    column: Vector
    row: Vector
    corner: Scalar
    unit: Vector
    """The solution for `column`."""


class Errors(NamedTuple):
    """`P x + A'y + q tau`, `A x + s - b tau`, and W times the latter."""

    rx: Vector
    ry: Vector
    scaled: Vector


class Direction(NamedTuple):
    """The solution, with `dy = W'u`, and `A dx`."""

    dx: Vector
    u: Vector
    dy: Vector
    theta: Scalar
    Adx: Vector


Moved = tuple[Triple, Scalar, Scalar]
"""(x, y, s), tau and kappa."""


class AbstractStep(abc.ABC):
    """The equations at one point, linearised. The units must be balanced."""

    point: Triple
    tau: Scalar
    scaling: Scaling

    @abc.abstractmethod
    def system(self, errors: Errors, solve: LinearMap) -> tuple[Vector, Scalar, Border]:
        """rhs, last and the border, given the inverse of the shifted K."""

    @abc.abstractmethod
    def moved(self, errors: Errors, direction: Direction) -> Moved:
        """Where the step ends."""


class Either(AbstractStep):
    """The first step where the flag is set and else the second, with one factorisation."""

    def __init__(self, flag: Flag, *steps: AbstractStep):
        self.flag, self.steps = flag, steps
        both = ((step.point, step.tau, step.scaling) for step in steps)
        self.point, self.tau, self.scaling = select(flag, *both)

    def system(self, errors: Errors, solve: LinearMap) -> tuple[Vector, Scalar, Border]:
        return select(self.flag, *(step.system(errors, solve) for step in self.steps))

    def moved(self, errors: Errors, direction: Direction) -> Moved:
        return select(
            self.flag, *(step.moved(errors, direction) for step in self.steps)
        )


def take(
    step: AbstractStep,
    form: Form,
    kkt: AbstractKKT,
    plain: Flag | bool,
    solves: int | None,
) -> Moved:
    """Factor, solve and move. `plain` and `solves` are those of the refinement."""
    factors, (rx, ry) = (
        kkt.factor(form, step.scaling),
        form.errors(step.point, step.tau),
    )
    errors = Errors(rx, ry, step.scaling.scale(ry))
    rhs, last, border = step.system(errors, factors.solve)
    pivot = border.corner - jnp.vdot(border.row, border.unit)

    def correction(residual: Vector, last: Scalar) -> Vector:
        """(u, theta) with the shifted K. It meets the last equation exactly."""
        u = factors.solve(residual)
        theta = (last + jnp.vdot(border.row, u)) / pivot
        return jnp.append(u + theta * border.unit, theta)

    def image(step: Vector) -> Vector:
        u, theta = jnp.split(step, [rhs.size])
        return factors.times(u) - theta * border.column

    effort = (kkt.solves, kkt.memory) if solves is None else (solves, solves - 1)
    solution = refined(image, correction, rhs, last, *effort, plain)
    dx, u, theta = jnp.split(solution, [rx.size, rhs.size])
    dy = step.scaling.transposed(u)
    return step.moved(errors, Direction(dx, u, dy, theta.reshape(()), form.times_A(dx)))

"""Either kind of program as the smooth functions that the methods work on."""

from typing import ClassVar

import jax.numpy as jnp

from ..._arrays import Scalar, Vector, largest
from ..._cones import Free
from ..._cones.base import AbstractCone
from ..._newton.solution import Answer, Start
from ..conic.problem import ConicProgram
from ..matrices import times
from .problem import NonlinearProgram, PreparedProgram
from .smooth import AbstractProgram

Program = NonlinearProgram | ConicProgram


class _Convex(AbstractProgram):
    """A `ConicProgram`. A row with an infinite bound becomes the constant 1."""

    problem: ConicProgram
    convex: ClassVar[bool] = True

    @property
    def domain(self) -> AbstractCone:
        return Free(self.problem.q.size)

    def f(self, x: Vector) -> Scalar:
        p = self.problem
        return p._sign * jnp.sum(x * (p._times_P(x) / 2 + p.q))

    def g(self, x: Vector) -> Vector:
        b = self.problem.b
        return jnp.where(b == jnp.inf, 1, b - times(self.problem.A, x))

    def answer(self, x: Vector, y: Vector, s: Vector) -> Answer:
        absent = self.problem.b == jnp.inf
        y, s = jnp.where(absent, 0, y), jnp.where(absent, jnp.inf, s)
        return self.problem._answer(x, y, s)

    def lengths(self, x: Vector) -> Vector:
        return jnp.full_like(x, largest(super().lengths(x)))


def as_program(problem: Program) -> AbstractProgram:
    """The view of a prepared problem."""
    if isinstance(problem, ConicProgram):
        return _Convex(problem)
    return PreparedProgram(problem)


def first_point(problem: Program, start: Start | None) -> Start:
    """The caller's start. Only a `ConicProgram` can come without, and starts at 0."""
    return start or Start(jnp.zeros_like(problem.q))  # pyright: ignore[reportAttributeAccessIssue]

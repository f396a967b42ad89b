"""Either kind of program as the smooth functions that the methods work on."""

from typing import ClassVar

import jax.numpy as jnp

from .._arrays import Flag, Scalar, Vector
from .._cones import Free
from .._cones.base import AbstractCone
from .._conic.certificates import certify
from .._conic.convexity import MARGIN, curves_down
from .._conic.form import Triple
from .._conic.problem import ConicProgram
from .._newton.solution import Answer, Start
from .._problem.matrices import diagonal_of, times
from .problem import NonlinearProgram, PreparedProgram
from .smooth import AbstractProgram, Code

Program = NonlinearProgram | ConicProgram


class _Convex(AbstractProgram):
    """A `ConicProgram`. A row with an infinite bound becomes a constant."""

    problem: ConicProgram
    convex: ClassVar[bool] = True

    @property
    def domain(self) -> AbstractCone:
        return Free(self.problem.q.size)

    def f(self, x: Vector) -> Scalar:
        p = self.problem
        return p._sign * jnp.sum(x * (p._times_P(x) / 2 + p.q))

    def g(self, x: Vector) -> Vector:
        p = self.problem
        return p._at_rest(p.b - times(p.A, x))

    def answer(self, x: Vector, y: Vector, s: Vector) -> Answer:
        return self.problem._reported(Triple(x, y, s))

    def stacked_slack(self, answer: Answer) -> Vector:
        return self.problem._at_rest(answer.s)

    def is_nonconvex(self) -> Flag:
        form, columns = self.problem._form, self.problem._scales.columns
        if form.P is None:
            return jnp.array(False)
        scaled = form.scaled(columns, self.problem._scales.rows)
        margin = MARGIN * jnp.abs(diagonal_of(form.P)) * columns**2
        return curves_down(lambda h: scaled.times_P(h) + margin * h, columns)

    def certificate(
        self, answer: Answer, drift: Vector, tol: float
    ) -> tuple[Code, Answer]:
        p, drift = self.problem, self.cone.dual._project(drift)
        status, point = certify(p._form, p._scales, answer.x, drift, tol)
        return status, p._reported(point.parts()[0], status)


def as_program(problem: Program) -> AbstractProgram:
    """The view of a prepared problem."""
    if isinstance(problem, ConicProgram):
        return _Convex(problem._equilibrated())
    return PreparedProgram(problem)


def first_point(problem: Program, start: Start | None) -> Start:
    """The caller's start. Only a `ConicProgram` can come without, and starts at 0."""
    return start or Start(jnp.zeros_like(problem.q))  # pyright: ignore[reportAttributeAccessIssue]

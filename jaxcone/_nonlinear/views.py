"""Either kind of program as the smooth functions that the methods work on."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from .._arrays import Flag, Scalar, Vector, power_of_two, select
from .._cones import Free
from .._cones.base import AbstractCone
from .._conic.conditions import Products, certificate_errors
from .._conic.problem import ConicProgram
from .._linalg.krylov import truncated_cg
from .._newton.driver import RUNNING, code
from .._newton.solution import Answer, Start
from .._newton.status import Status
from .._problem.matrices import largest_entries, times
from .._problem.sizes import probes
from .problem import NonlinearProgram, PreparedProgram
from .smooth import AbstractProgram, Code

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
        p = self.problem
        return jnp.where(p._units.far, 1, p.b - times(p.A, x))

    def answer(self, x: Vector, y: Vector, s: Vector) -> Answer:
        p, far = self.problem, self.problem._units.far
        s = jnp.where(far, p.b - times(p.A, x), s)
        return p._answer(x, jnp.where(far, 0, y), s)

    def stacked_slack(self, answer: Answer) -> Vector:
        return jnp.where(self.problem._units.far, 1, answer.s)

    def lengths(self, x: Vector) -> Vector:
        unit = self.problem._units.variable
        return unit * power_of_two(jnp.maximum(jnp.mean(jnp.abs(x / unit)), 1))

    def slopes(self, x: Vector, lengths: Vector) -> tuple[Vector, Vector]:
        p = self.problem
        forces = jnp.abs(p.q)
        if p.P is not None:
            forces = jnp.maximum(forces, largest_entries(p.P, lengths))
        return forces, largest_entries(p.A, lengths)

    def is_nonconvex(self) -> Flag:
        p, units = self.problem, self.problem._units
        if p.P is None:
            return jnp.array(False)

        def curvature(h: Vector) -> Vector:
            # Matrices stored to a few digits are indefinite by about this much.
            slack = 1e-4 * units.curvature * h
            return p._sign * units.columns * p._times_P(units.columns * h) + slack

        probe = probes(1, p.q)[0]
        return jnp.any(truncated_cg(curvature, probe, 1e-5, lambda h: h, 200)[1] != 0)

    def disprove(
        self, answer: Answer, drift: Vector, tol: float
    ) -> tuple[Code, Answer]:
        p, units, x = self.problem, self.problem._units, answer.x
        Ax, drift = times(p.A, x), jnp.where(units.far, 0, drift)
        s, outside = jax.vmap(p.cone._project)(jnp.stack([-Ax, -drift]))
        y = drift + outside
        products = Products(
            Px=p._sign * p._times_P(x) / units.gradient,
            Ax=Ax / units.slack,
            Ay=times(p.A, y, transposed=True) / units.gradient,
        )
        errors = certificate_errors(units, units.scale(x, y, s), products, tol)
        infeasible, unbounded = (error <= tol for error in errors)
        price, gain = jnp.where(units.far, 0, p.b) @ y, -p._sign * p.q @ x
        worst = jnp.full_like(answer.value, p._sign * jnp.inf)
        status = jnp.where(unbounded, code(Status.unbounded), RUNNING)
        return select(
            infeasible,
            (code(Status.infeasible), Answer(x, y / -price, answer.s, worst)),
            (status, Answer(x / gain, answer.y, s / gain, -worst)),
        )


def as_program(problem: Program) -> AbstractProgram:
    """The view of a prepared problem."""
    if isinstance(problem, ConicProgram):
        return _Convex(problem)
    return PreparedProgram(problem)


def first_point(problem: Program, start: Start | None) -> Start:
    """The caller's start. Only a `ConicProgram` can come without, and starts at 0."""
    return start or Start(jnp.zeros_like(problem.q))  # pyright: ignore[reportAttributeAccessIssue]

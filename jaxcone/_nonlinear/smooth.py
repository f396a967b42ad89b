"""One view of every program, `min f(x)` with `g(x)` in K and x in C, and its scaling."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._arrays import Flag, LinearMap, Scalar, Vector, largest, norm, power_of_two
from .._cones import Free, Product
from .._cones.base import AbstractCone
from .._newton.driver import RUNNING, code
from .._newton.solution import Answer, Start
from .._newton.status import Status
from .._problem.sizes import by_block, slopes

Code = Int[Array, ""]


class AbstractProgram(eqx.Module):
    """A problem as two smooth functions and two cones.

    "Stacked" quantities treat the domain as a last block of constraints, `x` in C.
    """

    problem: eqx.AbstractVar[Any]
    convex: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def domain(self) -> AbstractCone:
        """The cone C, which is `Free` if there is none."""

    @abc.abstractmethod
    def f(self, x: Vector) -> Scalar:
        """The objective to minimise."""

    @abc.abstractmethod
    def g(self, x: Vector) -> Vector:
        """The constraint function."""

    @abc.abstractmethod
    def answer(self, x: Vector, y: Vector, s: Vector) -> Answer:
        """The solution as the problem reports it."""

    @property
    def cone(self) -> AbstractCone:
        return self.problem.cone

    @property
    def confined(self) -> bool:
        """Whether the domain constrains x."""
        return not isinstance(self.domain, Free)

    @property
    def stacked_cone(self) -> AbstractCone:
        return Product(self.cone, self.domain) if self.confined else self.cone

    def stacked(self, x: Vector) -> Vector:
        return jnp.concatenate([self.g(x), x]) if self.confined else self.g(x)

    def stacked_multiplier(self, point: Start | Answer) -> Vector:
        """y, followed by the domain's multiplier that makes the point stationary."""
        x, y = point.x, point.y
        if y is None:
            return jnp.zeros(self.stacked_cone.dim, x.dtype)
        return jnp.concatenate([y, self.gradient(x, y)]) if self.confined else y

    def stacked_slack(self, answer: Answer) -> Vector:
        return jnp.concatenate([answer.s, answer.x]) if self.confined else answer.s

    def unstack(self, x: Vector, y: Vector, s: Vector) -> Answer:
        """The answer from stacked y and s. The slack of x lies in the domain exactly."""
        m = self.cone.dim
        return self.answer(s[m:] if self.confined else x, y[:m], s[:m])

    def gradient(self, x: Vector, y: Vector) -> Vector:
        """The gradient of the Lagrangian `f - <y, g>` in x."""
        return jax.grad(lambda x: self.f(x) - jnp.sum(y * self.g(x)))(x)

    def lengths(self, x: Vector) -> Vector:
        """A typical size for each variable."""
        unit = jnp.where(largest(x) > 0, jnp.clip(largest(x), 0.01, 1), 1)
        return jnp.maximum(jnp.abs(x), unit)

    def slopes(self, x: Vector, lengths: Vector) -> tuple[Vector, Vector]:
        """The size of f's gradient, and the change in g, within those lengths of x."""
        # The long move gives a size to functions that are flat at x.
        moves = [(h, lengths) for h in (0.01, 0.01, 0.5)]
        (gradient, _), (curvature, rows) = slopes(
            lambda x: (jax.grad(self.f)(x), self.stacked(x)), x, moves
        )
        return jnp.maximum(jnp.abs(gradient), curvature), rows

    def is_nonconvex(self) -> Flag:
        """Whether a program that ought to be convex is found not to be."""
        return jnp.array(False)

    def disprove(
        self, answer: Answer, drift: Vector, tol: float
    ) -> tuple[Code, Answer]:
        """`infeasible` or `unbounded` with the evidence, or else `RUNNING`.

        `drift` is the last change in the multiplier. Without convexity nothing can be
        proved, and only a feasible x beyond all measure counts as unbounded.
        """
        x, y, s = answer.x, answer.y, answer.s
        huge = largest(x) > float(jnp.finfo(x.dtype).eps) ** -1.5
        feasible = largest(self.g(x) - s) <= tol * largest(x)
        ray = Answer(x / norm(x), y, s, jnp.full_like(answer.value, -jnp.inf))
        falling = feasible & (answer.value < 0) & (jax.grad(self.f)(x) @ x < 0)
        return jnp.where(huge & falling, code(Status.unbounded), RUNNING), ray

    def is_large(self, matrix_free: bool | None) -> bool:
        """Whether to do without matrices: as the caller says, or else by size."""
        n, m = self.domain.dim, self.stacked_cone.dim
        return n > 1500 or n * m > 2e7 if matrix_free is None else matrix_free


class Scales(eqx.Module):
    """The units of x, of f and of each stacked constraint: powers of two."""

    lengths: Vector
    energy: Scalar
    rows: Vector

    def __init__(self, program: AbstractProgram, x: Vector):
        self.lengths = power_of_two(program.lengths(x))
        forces, rows = program.slopes(x, self.lengths)
        self.energy = power_of_two(largest(forces * self.lengths))
        self.rows = power_of_two(by_block(program.stacked_cone, rows))

    @property
    def prices(self) -> Vector:
        """The units of the multipliers."""
        return self.energy / self.rows


class Scaled(eqx.Module):
    """A stacked program in units that give its functions slopes of about 1."""

    program: AbstractProgram
    scales: Scales

    def f(self, x: Vector) -> Scalar:
        return self.program.f(self.scales.lengths * x) / self.scales.energy

    def g(self, x: Vector) -> Vector:
        return self.program.stacked(self.scales.lengths * x) / self.scales.rows

    def gradient(self, x: Vector, y: Vector) -> Vector:
        return jax.grad(lambda x: self.f(x) - jnp.sum(y * self.g(x)))(x)

    def split(
        self, z: Vector, smoothing: Scalar | None = None
    ) -> tuple[Vector, Vector, LinearMap]:
        """Moreau's `z = y - s`, and dy / dz. At a kink a constraint counts as slack."""
        s, jacobian = self.program.stacked_cone._linearise(-z, smoothing)
        return z + s, s, lambda h: h - jacobian(h)

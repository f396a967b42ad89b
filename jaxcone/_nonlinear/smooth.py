"""One view of every program, `min f(x)` with `g(x)` in K and x in C."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._arrays import Flag, Scalar, Vector
from .._cones import Free, Product
from .._cones.base import AbstractCone
from .._newton.driver import RUNNING, code
from .._newton.solution import Answer, Start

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

    def is_nonconvex(self) -> Flag:
        """Whether a program that ought to be convex is found not to be."""
        return jnp.array(False)

    def certificate(
        self, answer: Answer, drift: Vector, tol: float
    ) -> tuple[Code, Answer]:
        """`infeasible` or `unbounded` with a certificate, or else `RUNNING`.

        `drift` is the last change in the multiplier. Only convex programs have any.
        """
        return code(RUNNING), answer

    def is_large(self, matrix_free: bool | None) -> bool:
        """Whether to do without matrices: as the caller says, or else by size."""
        n, m = self.domain.dim, self.stacked_cone.dim
        return n > 1500 or n * m > 2e7 if matrix_free is None else matrix_free

"""The KKT conditions as square systems, unscaled, in the forms that the papers give.

In each, the first n equations say that the point is stationary and the rest that it is
feasible.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp

from .._arrays import Vector, norm
from .._newton.solution import Answer, Start
from .smooth import AbstractProgram


class AbstractSystem(eqx.Module):
    """A system H(root) = 0 whose roots are the KKT points of a program."""

    program: AbstractProgram

    @abc.abstractmethod
    def __call__(self, root: Vector) -> Vector:
        """H."""

    @abc.abstractmethod
    def root(self, start: Start) -> Vector:
        """The unknowns at a starting point."""

    @abc.abstractmethod
    def answer(self, root: Vector) -> Answer:
        """The point that the unknowns stand for."""

    def _halves(self, root: Vector) -> list[Vector]:
        return jnp.split(root, [self.program.domain.dim])

    def _stacked_gradient(self, x: Vector, y: Vector) -> Vector:
        p = self.program
        return jax.grad(lambda x: p.f(x) - jnp.sum(y * p.stacked(x)))(x)


class FullSystem(AbstractSystem):
    """Equations (3.7)-(3.8) of Armijo et al. in (x, z), with `y = project_dual(z)`."""

    def __call__(self, root: Vector) -> Vector:
        x, z = self._halves(root)
        y = self.program.stacked_cone.dual._project(z)
        feasibility = self.program.stacked(x) - y + z
        return jnp.concatenate([self._stacked_gradient(x, y), feasibility])

    def root(self, start: Start) -> Vector:
        p = self.program
        z = p.stacked_multiplier(start)
        if start.y is not None:
            z -= p.stacked_cone._project(p.stacked(start.x))
        return jnp.concatenate([start.x, z])

    def answer(self, root: Vector) -> Answer:
        x, z = self._halves(root)
        y = self.program.stacked_cone.dual._project(z)
        return self.program.unstack(x, y, y - z)


class ReducedSystem(AbstractSystem):
    """Their (3.13)-(3.14) in (w, z), with `x = project(w)`; (3.11) if there is no g."""

    def _parts(self, root: Vector) -> tuple[Vector, Vector, Vector, Vector]:
        w, z = self._halves(root)
        return w, z, self.program.domain._project(w), self.program.cone.dual._project(z)

    def __call__(self, root: Vector) -> Vector:
        w, z, x, y = self._parts(root)
        p = self.program
        return jnp.concatenate([p.gradient(x, y) - x + w, p.g(x) - y + z])

    def root(self, start: Start) -> Vector:
        p, x, y = self.program, start.x, start.y
        if y is None:
            return jnp.concatenate([x, jnp.zeros(p.cone.dim, x.dtype)])
        # Near a solution w is x less the domain's multiplier. Elsewhere that would lose x.
        w, s = x - p.gradient(x, y), p.cone._project(p.g(x))
        near = norm(p.domain._project(w) - x) <= 0.1 * norm(x)
        # From an infeasible x = 0, that w would be strongly stationary.
        near &= jnp.any(x != 0) | jnp.all(s == p.g(x))
        return jnp.concatenate([jnp.where(near, w, x), y - s])

    def answer(self, root: Vector) -> Answer:
        _, z, x, y = self._parts(root)
        return self.program.answer(x, y, y - z)


class NaturalSystem(AbstractSystem):
    """System (5.1) of Kong et al. in (x, y): `g - project(g - y) = 0` for each cone."""

    def __call__(self, root: Vector) -> Vector:
        x, y = self._halves(root)
        g = self.program.stacked(x)
        natural = g - self.program.stacked_cone._project(g - y)
        return jnp.concatenate([self._stacked_gradient(x, y), natural])

    def root(self, start: Start) -> Vector:
        return jnp.concatenate([start.x, self.program.stacked_multiplier(start)])

    def answer(self, root: Vector) -> Answer:
        x, y = self._halves(root)
        z = y - self.program.stacked(x)
        s = self.program.stacked_cone._project(-z)
        return self.program.unstack(x, z + s, s)

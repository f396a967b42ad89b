"""The pencil A - lambda B at unit size, with a way to solve its Newton systems.

With x = project(z), V the projection's Jacobian and y = stiffness (x - z), the system is

    ((A - lambda B + damping I) V + stiffness (I - V)) dz - B x dlambda = -F,
                                                                <x, dz> = 0.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._arrays import Flag, Scalar, Vector
from ..._cones.base import AbstractCone, LinearMap
from ..._newton.krylov import krylov_solve
from ..matrices import times, to_dense
from .problem import Eigenproblem
from .sizes import Sizes

Square = Float[Array, "n n"]


class System(NamedTuple):
    """One Newton system, in the terms of this module's docstring."""

    z: Vector
    x: Vector
    Bx: Vector
    F: Vector
    jacobian: LinearMap
    value: Scalar
    damping: Scalar
    stiffness: Scalar
    error: Scalar
    """The relative size of F, which says how exactly to solve."""


class AbstractPencil(eqx.Module):
    """A / a and B / b, for the sizes a and b."""

    cone: eqx.AbstractVar[AbstractCone]
    sizes: eqx.AbstractVar[Sizes]

    @abc.abstractmethod
    def times(self, x: Vector) -> tuple[Vector, Vector | None]:
        """A x and B x; None for the latter if B is the identity."""

    @abc.abstractmethod
    def solve(self, system: System) -> tuple[Vector, Scalar, Flag]:
        """dz, dlambda, and whether the solve succeeded."""


class DensePencil(AbstractPencil):
    """Forms each system, in O(n^2) for most cones, and solves it by elimination."""

    A: Square
    B: Square | None
    cone: AbstractCone
    sizes: Sizes

    def __init__(self, problem: Eigenproblem, sizes: Sizes):
        self.A = to_dense(problem.A) / sizes.a
        self.B = None if problem.B is None else to_dense(problem.B) / sizes.b
        self.cone, self.sizes = problem.cone, sizes

    def times(self, x: Vector) -> tuple[Vector, Vector | None]:
        return times(self.A, x), None if self.B is None else times(self.B, x)

    def solve(self, system: System) -> tuple[Vector, Scalar, Flag]:
        identity = jnp.eye(len(self.A), dtype=self.A.dtype)
        shifted = self.A - system.value * (identity if self.B is None else self.B)
        shifted += (system.damping - system.stiffness) * identity
        # V is symmetric, so the rows of M V are V times the rows of M.
        block = jax.vmap(system.jacobian)(shifted) + system.stiffness * identity
        top = jnp.column_stack([block, -system.Bx, -system.F])
        step = _eliminate(jnp.vstack([top, jnp.pad(system.x, (0, 2))]))
        return step[:-1], step[-1], jnp.all(jnp.isfinite(step))


def _eliminate(augmented: Float[Array, "m m+1"]) -> Vector:
    """Solve [J | r]. Factoring r along with J spares a permutation and one solve."""
    factors = jax.lax.linalg.lu(augmented)[0]
    return jax.lax.linalg.triangular_solve(
        factors[:, :-1], factors[:, -1:], left_side=True, lower=False
    )[:, 0]


class MatrixFreePencil(AbstractPencil):
    """Solves each system inexactly by GMRES, with products by A and B alone."""

    problem: Eigenproblem
    sizes: Sizes

    @property
    def cone(self) -> AbstractCone:
        return self.problem.cone

    def times(self, x: Vector) -> tuple[Vector, Vector | None]:
        A, B = self.problem.A, self.problem.B
        Bx = None if B is None else times(B, x) / self.sizes.b
        return times(A, x) / self.sizes.a, Bx

    def solve(self, system: System) -> tuple[Vector, Scalar, Flag]:
        def apply(step: Vector) -> Vector:
            dz, dvalue = step[:-1], step[-1]
            dx = system.jacobian(dz)
            Adx, Bdx = self.times(dx)
            top = Adx - system.value * (dx if Bdx is None else Bdx) - dvalue * system.Bx
            top += system.damping * dx + system.stiffness * (dz - dx)
            return jnp.append(top, system.stiffness * jnp.sum(system.x * dz))

        step, error = krylov_solve(
            apply,
            jnp.append(-system.F, 0),
            jnp.clip(system.error**0.5, 1e-3, 0.1),
            max_products=400,
            restart=min(20, len(system.x) + 1),
        )
        return step[:-1], step[-1], error < 0.9

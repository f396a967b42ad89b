"""The balanced pencil M(lambda), with a way to solve its Newton systems.

With M = A - lambda B - lambda^2 C, x = project(z), V the projection's Jacobian,
y = penalty (x - z) and F = M x - y, the system is

    ((M + damping I) V + penalty (I - V)) dz + M'(lambda) x dlambda = -F,
                                                            <x, dz> = 0.
"""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Flag, LinearMap, Scalar, Vector, norm
from .._backend import lapack
from .._linalg.krylov import stabilised_solve
from .coefficients import Coefficient, Square
from .iterative import SplitRows, row_scales, split_rows
from .scaling import Balanced, Products, length

_FORCING = 1e-3, 0.1
"""The range of the relative residual asked of a Krylov solve: sqrt(error) between them
gives superlinear convergence, and a tighter solve costs more than another step."""


class System(NamedTuple):
    """One Newton system, in the terms of this module's docstring."""

    x: Vector
    y: Vector
    slope: Vector
    """`-M'(lambda) x`, which is B x in a linear problem."""
    F: Vector
    jacobian: LinearMap
    value: Scalar
    damping: Scalar
    penalty: Scalar
    error: Scalar
    """`norm(F)` over the norm of its terms, which says how exactly to solve."""
    gap: Scalar
    """The size of the gaps between eigenvalues near x, times `norm(slope)`."""

    @property
    def border(self) -> tuple[Vector, Scalar]:
        """The g and t that fold the constraint into a square system of order n.

        The matrix J of the first row has J x = F + y + damping x. So the solution of
        (J - g x') w = -F gives dz = w - <x, w> x and dlambda = t <x, w>.
        """
        t = self.gap / length(self.slope)
        return self.F + self.y + self.damping * self.x + t * self.slope, t

    def unfold(self, w: Vector, succeeded: Flag) -> "NewtonStep":
        """The step for a solution of the system that `border` describes."""
        along = jnp.sum(self.x * w)
        dvalue = self.border[1] * along
        dz = w - along * self.x
        dx = self.jacobian(dz)
        finite = jnp.isfinite(dvalue)
        return NewtonStep(dx, self.penalty * (dx - dz), dvalue, succeeded & finite)


class NewtonStep(NamedTuple):
    """The solution of a `System`, with dx = V dz and dy = penalty (dx - dz)."""

    dx: Vector
    dy: Vector
    dvalue: Scalar
    succeeded: Flag


class AbstractPencil(eqx.Module):
    """A balanced problem with a linear solver."""

    balanced: eqx.AbstractVar[Balanced]

    least_damping: ClassVar[int] = 1
    """The least damping over `norm(F)`, once an attempt has stopped exploring."""

    def products(self, x: Vector) -> Products:
        """The products of the matrices with x."""
        return self.balanced.products(x)

    @abc.abstractmethod
    def solve(self, system: System) -> NewtonStep:
        """The Newton step."""

    @property
    @abc.abstractmethod
    def work(self) -> float:
        """Roughly, the floating-point operations in one step."""

    def restore(self, x: Vector) -> Vector:
        """A vector of this pencil in the caller's coordinates."""
        return self.balanced.columns * x


class DensePencil(AbstractPencil):
    """Forms each system, in O(n^2) for most cones, and solves it by elimination."""

    balanced: Balanced

    def __init__(self, balanced: Balanced):
        def dense(M: Coefficient | None) -> Coefficient | None:
            return None if M is None else M._replace(matrix=M.dense(), factors=None)

        A, B, C = map(dense, (balanced.A, balanced.B, balanced.C))
        self.balanced = dataclasses.replace(balanced, A=A, B=B, C=C)

    def matrix(self, value: Scalar) -> Square:
        """M(lambda)."""
        A, B, C = self.balanced.A.dense(), self.balanced.B, self.balanced.C
        mass = jnp.eye(len(A), dtype=A.dtype) if B is None else B.dense()
        return A - value * (mass if C is None else mass + value * C.dense())

    def solve(self, system: System) -> NewtonStep:
        # LAPACK reads by columns, so the transpose is built: V times a shifted M'.
        identity = jnp.eye(system.x.size, dtype=system.x.dtype)
        inner = (
            self.matrix(system.value).T + (system.damping - system.penalty) * identity
        )
        transposed = jax.vmap(system.jacobian, 1, 1)(inner) + system.penalty * identity
        transposed -= jnp.outer(system.x, system.border[0])
        w = _eliminate(jnp.vstack([transposed, -system.F]).T)
        return system.unfold(w, jnp.array(True))

    @property
    def work(self) -> float:
        n = self.balanced.cone.dim
        return n**3 / 3 + 20 * n**2


def _eliminate(augmented: Float[Array, "m m+1"]) -> Vector:
    """Solve [J | r]. Factoring r along with J spares a permutation and one solve."""
    factors = lapack.lu_factor(augmented)[0]
    return lapack.solve_triangular(factors[:, :-1], factors[:, -1])


class MatrixFreePencil(AbstractPencil):
    """Solves each system inexactly by BiCGStab, with products by the matrices alone."""

    balanced: Balanced
    parts: list[SplitRows] | None

    # More damping takes more steps, but keeps their systems definite and cheap.
    least_damping: ClassVar[int] = 4

    def __init__(self, balanced: Balanced):
        self.balanced, self.parts = balanced, split_rows(balanced)

    def solve(self, system: System) -> NewtonStep:
        x, jacobian, value = system.x, system.jacobian, system.value
        damping, penalty, (border, _) = system.damping, system.penalty, system.border

        def apply(w: Vector) -> Vector:
            dx = jacobian(w)
            image = self.products(dx).multiplier(value) + damping * dx
            return image + penalty * (w - dx) - border * jnp.sum(x * w)

        scales = row_scales(self.parts, x, jacobian, value, damping, penalty)
        rtol = jnp.clip(system.error**0.5, *_FORCING)
        w, error = stabilised_solve(apply, -system.F, rtol, lambda w: w / scales, 1000)
        step = system.unfold(w, error < 0.5)
        # A longer step shows an indefinite system, and the next would be harder still.
        definite = damping * norm(step.dx) <= 2 * norm(system.F)
        return step._replace(succeeded=step.succeeded & definite)

    @property
    def work(self) -> float:
        return 2e4 * self.balanced.cone.dim

"""The pencil A - lambda B at unit size, with a way to solve its Newton systems.

With x = project(z), V the projection's Jacobian and y = stiffness (x - z), the system is

    ((A - lambda B + damping I) V + stiffness (I - V)) dz - B x dlambda = -F,
                                                                <x, dz> = 0.
"""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Flag, LinearMap, Scalar, Vector, norm
from .._backend import lapack
from .._cones.base import AbstractCone
from .._linalg.krylov import stabilised_solve
from .._problem.matrices import times, to_dense
from .iterative import Rows, row_scales
from .problem import Eigenproblem, Square
from .sizes import Sizes


class System(NamedTuple):
    """One Newton system, in the terms of this module's docstring."""

    z: Vector
    x: Vector
    y: Vector
    Bx: Vector
    F: Vector
    jacobian: LinearMap
    value: Scalar
    damping: Scalar
    stiffness: Scalar
    error: Scalar
    """The relative size of F, which says how exactly to solve."""
    gap: Scalar
    """The size of the gaps between eigenvalues near x."""

    @property
    def border(self) -> tuple[Vector, Scalar]:
        """The g and t that fold the constraint into a square system of order n.

        The matrix J of the first row has J x = F + y + damping x. So the solution of
        (J - g x') w = -F gives dz = w - <x, w> x and dlambda = t <x, w>.
        """
        t = self.gap / jnp.sqrt(jnp.sum(self.Bx * self.Bx))
        return self.F + self.y + self.damping * self.x + t * self.Bx, t

    def unfold(self, w: Vector, succeeded: Flag) -> "Step":
        """The step for a solution of the system that `border` describes."""
        along = jnp.sum(self.x * w)
        dvalue = self.border[1] * along
        dz = w - along * self.x
        dx = self.jacobian(dz)
        finite = jnp.isfinite(dvalue)
        return Step(dx, self.stiffness * (dx - dz), dvalue, succeeded & finite)


class Step(NamedTuple):
    """The solution of a `System`, with dx = V dz and dy = stiffness (dx - dz)."""

    dx: Vector
    dy: Vector
    dvalue: Scalar
    succeeded: Flag


class AbstractPencil(eqx.Module):
    """A / a and B / b, for the sizes a and b."""

    cone: eqx.AbstractVar[AbstractCone]
    sizes: eqx.AbstractVar[Sizes]

    least_push: ClassVar[int] = 1
    """The least damping over `norm(F)`, once an attempt has stopped exploring."""

    @property
    def patience(self) -> int:
        """An attempt is given up after this many steps that fail to halve `norm(F)`.

        In more dimensions the steps pass through more faces before they find theirs.
        """
        return min(max(self.cone.dim, 16), 64)

    @abc.abstractmethod
    def times(self, x: Vector) -> tuple[Vector, Vector | None]:
        """A x and B x; None for the latter if B is the identity."""

    @abc.abstractmethod
    def solve(self, system: System) -> Step:
        """The Newton step."""

    @property
    @abc.abstractmethod
    def work(self) -> float:
        """Roughly, the floating-point operations in one step."""

    def restore(self, x: Vector) -> Vector:
        """A vector of this pencil in the caller's coordinates."""
        return x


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

    def solve(self, system: System) -> Step:
        # LAPACK reads by columns, so the transpose is built: V times a shifted A'.
        identity = jnp.eye(len(self.A), dtype=self.A.dtype)
        inner = self.A.T - system.value * (identity if self.B is None else self.B.T)
        inner += (system.damping - system.stiffness) * identity
        transposed = (
            jax.vmap(system.jacobian, 1, 1)(inner) + system.stiffness * identity
        )
        transposed -= jnp.outer(system.x, system.border[0])
        w = _eliminate(jnp.vstack([transposed, -system.F]).T)
        return system.unfold(w, jnp.array(True))

    @property
    def work(self) -> float:
        return len(self.A) ** 3 / 3 + 20 * len(self.A) ** 2


def _eliminate(augmented: Float[Array, "m m+1"]) -> Vector:
    """Solve [J | r]. Factoring r along with J spares a permutation and one solve."""
    factors = lapack.lu_factor(augmented)[0]
    return lapack.solve_triangular(factors[:, :-1], factors[:, -1])


class MatrixFreePencil(AbstractPencil):
    """Solves each system inexactly by BiCGStab, with products by A and B alone."""

    problem: Eigenproblem
    sizes: Sizes
    rows: tuple[Rows | None, Rows | None]

    # More damping takes more steps, but keeps their systems definite and cheap.
    least_push: ClassVar[int] = 4

    def __init__(self, problem: Eigenproblem, sizes: Sizes):
        self.problem, self.sizes = problem, sizes
        self.rows = problem._rows(sizes.a, sizes.b)

    @property
    def cone(self) -> AbstractCone:
        return self.problem.cone

    def times(self, x: Vector) -> tuple[Vector, Vector | None]:
        A, B = self.problem.A, self.problem.B
        Bx = None if B is None else times(B, x) / self.sizes.b
        return times(A, x) / self.sizes.a, Bx

    def solve(self, system: System) -> Step:
        border, _ = system.border

        def apply(w: Vector) -> Vector:
            dx = system.jacobian(w)
            Adx, Bdx = self.times(dx)
            image = Adx - system.value * (dx if Bdx is None else Bdx)
            image += system.damping * dx + system.stiffness * (w - dx)
            return image - border * jnp.sum(system.x * w)

        scales = row_scales(
            *self.rows,
            system.x,
            system.jacobian,
            system.value,
            system.damping,
            system.stiffness,
        )
        rtol = jnp.clip(system.error**0.5, 1e-3, 0.1)
        w, error = stabilised_solve(apply, -system.F, rtol, lambda w: w / scales, 1000)
        step = system.unfold(w, error < 0.5)
        # A longer step shows an indefinite system, and the next would be harder still.
        tame = system.damping * norm(step.dx) <= 2 * norm(system.F)
        return step._replace(succeeded=step.succeeded & tame)

    @property
    def work(self) -> float:
        return 2e4 * self.cone.dim

"""Newton steps in O(n) for a symmetric matrix on a symmetric cone of rank two.

Such a cone is a Lorentz cone about its identity e, and every rotation that fixes e maps
it onto itself. One of them turns A into the arrow [[a, c'], [c, diag(d)]].
"""

import jax.numpy as jnp

from .._arrays import Flag, Vector, norm
from .._backend import lapack
from .._cones.base import AbstractCone
from .._cones.lorentz import Lorentz
from .pencils import AbstractPencil, DensePencil, Step, System
from .problem import Square
from .sizes import Sizes


def has_arrow_shape(pencil: DensePencil) -> bool:
    """Whether the cone and B allow an arrow, at a size where it repays compiling."""
    algebra = pencil.cone._algebra
    rank_two = algebra is not None and algebra._rank == 2
    return rank_two and pencil.B is None and pencil.cone.dim >= 10


def has_arrow_data(pencil: DensePencil) -> Flag:
    """Whether A is symmetric, with no column so small that rotating would drown it."""
    A, sizes = pencil.A, pencil.sizes
    symmetric = norm(A - A.T) <= jnp.finfo(A.dtype).eps * len(A) ** 0.5
    return symmetric & (jnp.min(sizes.columns) >= 0.2)


class ArrowPencil(AbstractPencil):
    """The pencil `basis' A basis`, on the Lorentz cone."""

    basis: Square
    diagonal: Vector
    border: Vector
    """The first column, with 0 for its first entry."""
    cone: AbstractCone
    sizes: Sizes

    def __init__(self, pencil: DensePencil):
        A, sizes, algebra = pencil.A, pencil.sizes, pencil.cone._algebra
        assert algebra is not None
        axis = algebra._identity(A.dtype)
        axis /= norm(axis)
        # The reflection that takes the axis to -e_0 has the other columns normal to it.
        mirror = axis.at[0].add(1)
        rest = jnp.eye(len(A), dtype=A.dtype) - jnp.outer(mirror, mirror / mirror[0])
        values, vectors = lapack.eigh(rest[1:] @ A @ rest[:, 1:])
        self.basis = jnp.column_stack([axis, rest[:, 1:] @ vectors])
        first = self.basis.T @ (A @ axis)
        self.diagonal, self.border = jnp.append(first[0], values), first.at[0].set(0)
        self.cone = Lorentz(len(A))
        ones = jnp.ones_like(axis)
        self.sizes = sizes._replace(
            rows=ones,
            columns=jnp.min(sizes.columns) * ones,
            weights=jnp.mean(sizes.weights) * ones,
        )

    @property
    def work(self) -> float:
        return 30 * self.cone.dim

    def restore(self, x: Vector) -> Vector:
        return self.basis @ x

    def times(self, x: Vector) -> tuple[Vector, None]:
        across = jnp.where(self._head, jnp.sum(self.border * x), x[0] * self.border)
        return self.diagonal * x + across, None

    @property
    def _head(self) -> Vector:
        return jnp.arange(self.cone.dim) == 0

    def solve(self, system: System) -> Step:
        """With G = diag(d) - shift, the tail of dx is `G^-1 (s x - h c - F)`.

        Inside the cone, h = dx[0] and s = dlambda solve the first row and <x, dx> = 0.
        On the boundary h = 0, dx is normal to the tail of x, and y = y[0] (1, -u) turns
        with x = x[0] (1, u), which adds y[0] / x[0] to G.
        """
        x, F, c, head = system.x, system.F, self.border, self._head
        stiffness, shift = system.stiffness, system.value - system.damping
        slack = x[0] - system.z[0]
        turn = slack / x[0]
        inverse = jnp.where(head, 0, 1 / (self.diagonal - shift + stiffness * turn))
        xx, xc, xF, cc, cF = (
            jnp.sum(left * inverse * right)
            for left, right in ((x, x), (x, c), (x, F), (c, c), (c, F))
        )
        inside = slack <= 0
        corner, coupling = self.diagonal[0] - shift - cc, x[0] - xc
        h = (xx * (cF - F[0]) + coupling * xF) / (corner * xx + coupling**2)
        h = jnp.where(inside, h, 0)
        s = (xF - coupling * h) / xx
        dx = jnp.where(head, h, inverse * (s * x - h * c - F))
        # On the boundary, the first row shares s between dlambda and the growth of y.
        dvalue = jnp.where(inside, s, (s + (F[0] + s * xc - cF) / x[0]) / 2)
        growth = (dvalue - s) * x
        dy = jnp.where(head, growth, -growth - stiffness * turn * dx)
        return Step(dx, dy, dvalue, jnp.isfinite(dvalue))

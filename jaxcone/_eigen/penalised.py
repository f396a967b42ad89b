"""Solves with `K = A - shift B + penalty (I - V)`: dense, sparse or matrix-free.

V is the Jacobian of the projection, so K is symmetric. It is positive definite exactly if
`shift` lies below every eigenvalue of the penalised pencil, and each solve says whether.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Flag, LinearMap, Scalar, Vector
from .._backend import lapack
from .._cones.base import AbstractCone
from .._cones.product import as_product
from .._linalg import sparse
from .._linalg.dense import AbstractInverse
from .._linalg.krylov import truncated_cg
from .._linalg.tolerances import growth_limit, half_precision, rounding
from .._problem.matrices import Sparse, with_pattern
from .iterative import estimate_diagonal
from .pencils import AbstractPencil, DensePencil, MatrixFreePencil, NewtonStep, System
from .problem import NormalMap
from .scaling import Balanced, length

Patterns = tuple[sparse.Pattern | None, ...]
"""Those of A and B. Products use the stored indices, which keeps the program small."""

WIDEST_BLOCK = 32
"""V is dense on each block of the cone, so a wider one would fill a sparse factor."""

_CG_TOLERANCE = 1e-2
"""A step only has to descend, and the next one corrects it."""
_REFINEMENTS = 12
"""Each gains a factor of about `growth_limit`, so these reach rounding in float32 too."""


class Penalised(NamedTuple):
    """The matrix K."""

    balanced: Balanced
    jacobian: LinearMap
    shift: Scalar
    penalty: Scalar

    def times(self, u: Vector) -> Vector:
        image = self.balanced.products(u).multiplier(self.shift) + self.ridge * u
        return image + self.penalty * (u - self.jacobian(u))

    @property
    def ridge(self) -> Vector:
        """A diagonal at the level of rounding, for vectors that B annuls.

        With it a low enough shift makes K definite even where A is negative on them.
        """
        B, sizes = self.balanced.B, self.balanced.weights
        if B is not None:
            sizes += jnp.maximum(-self.shift, 0) * jnp.where(
                B.row_sizes > 0, B.row_sizes, 1
            )
        return rounding(self.shift.dtype) * sizes


class AbstractDefiniteSolver(eqx.Module):
    """A way to solve with K, and the pencil and derivative that go with it."""

    pencil: eqx.AbstractVar[AbstractPencil]

    @abc.abstractmethod
    def solve(self, matrix: Penalised, rhs: Vector) -> tuple[Vector, Flag]:
        """`K^-1 rhs`, and whether K is positive definite."""


class Cholesky(AbstractDefiniteSolver):
    """For dense matrices."""

    pencil: DensePencil

    def solve(self, matrix: Penalised, rhs: Vector) -> tuple[Vector, Flag]:
        identity = jnp.eye(rhs.size, dtype=rhs.dtype)
        K = self.pencil.matrix(matrix.shift) + jnp.diag(matrix.ridge)
        K += matrix.penalty * (identity - jax.vmap(matrix.jacobian)(identity))
        u = lapack.cho_solve(lapack.cholesky(K), rhs)
        return u, jnp.all(jnp.isfinite(u))


class ConjugateGradients(AbstractDefiniteSolver):
    """For operators. K counts as definite unless the iteration meets negative curvature."""

    pencil: MatrixFreePencil

    def solve(self, matrix: Penalised, rhs: Vector) -> tuple[Vector, Flag]:
        balanced = matrix.balanced
        mass = 1 if balanced.B is None else balanced.B.row_sizes
        scales = balanced.weights + jnp.abs(matrix.shift) * mass
        scales += matrix.penalty * (1 - estimate_diagonal(matrix.jacobian, rhs))
        u, negative, _ = truncated_cg(
            matrix.times, rhs, _CG_TOLERANCE, lambda r: r / scales, 4 * rhs.size
        )
        return u, jnp.all(negative == 0) & jnp.all(jnp.isfinite(u))


class SparseCholesky(AbstractDefiniteSolver):
    """For sparse matrices of known pattern on a cone of narrow blocks."""

    pencil: "FactoredPencil"

    def solve(self, matrix: Penalised, rhs: Vector) -> tuple[Vector, Flag]:
        entries = _assemble(matrix, self.pencil.patterns)
        u, definite = sparse.solve_definite(*entries, rhs)
        return u, definite & jnp.all(jnp.isfinite(u))


def block_offsets(cone: AbstractCone) -> np.ndarray:
    """The place of each coordinate within its block."""
    layout = as_product(cone)._layout
    return np.concatenate(
        [
            np.tile(np.arange(layout.widths[group]), count)
            for group, count in layout.runs
        ]
    )


def lower_triangle(patterns: Patterns, cone: AbstractCone) -> sparse.Pattern:
    """That of K: the entries of A, those of B, and those of the cone's blocks."""
    offsets = block_offsets(cone)
    k, i = np.nonzero(np.arange(offsets.max() + 1)[:, None] <= offsets[None, :])
    ends = [
        np.array([p.rows, p.columns])[:, p.rows >= p.columns] for p in patterns if p
    ]
    rows, columns = np.hstack([*ends, [i, i - offsets[i] + k]])
    return sparse.Pattern(rows, columns, (offsets.size,) * 2)


def _assemble(
    matrix: Penalised, patterns: Patterns
) -> tuple[sparse.Pattern, Vector, Vector]:
    """The lower triangle and a further diagonal of K."""
    balanced, values = matrix.balanced, []
    terms = (balanced.A, patterns[0], 1), (balanced.B, patterns[1], -matrix.shift)
    for M, pattern, factor in terms:
        if M is not None:
            stored = with_pattern(M.matrix, pattern)
            assert isinstance(stored, Sparse) and pattern is not None
            lower = np.flatnonzero(pattern.rows >= pattern.columns)
            values.append(factor * stored.values[lower])
    # The product with the k-th unit vector of every block gives the k-th column of each.
    offsets, dtype = block_offsets(balanced.cone), matrix.shift.dtype
    k = np.arange(offsets.max() + 1)[:, None]
    units = jnp.asarray(k == offsets[None, :], dtype)
    complement = matrix.penalty * (units - jax.vmap(matrix.jacobian)(units))
    values.append(complement[np.nonzero(k <= offsets[None, :])])
    diagonal = matrix.ridge - (matrix.shift if balanced.B is None else 0)
    return lower_triangle(patterns, balanced.cone), jnp.concatenate(values), diagonal


def _bordered_solver(
    balanced: Balanced, patterns: Patterns, x: Vector, y: Vector, value: Scalar
) -> Callable[[Vector, Scalar], tuple[Vector, Scalar]]:
    """Near a local minimum: (r, g) -> (dx, dlambda) with `<x, dx> = g` and

        (A - lambda B + H) dx - B x dlambda = r,

    where H holds x to its face. K stands in for the matrix in brackets, which is singular:
    its penalty is large but finite, and its shift is a little below lambda. Each leaves a
    relative error near 1 / `growth_limit`, which the caller's iteration removes.
    """
    Bx, gap = balanced.products(x).Bx, length(balanced.weights * x)
    mass, limit = jnp.sum(x * Bx), growth_limit(x.dtype)
    noise = 4 * rounding(x.dtype) * length(balanced.A.column_sizes * x)
    margin = (jnp.minimum(jnp.abs(value) * mass, gap) / limit + noise) / mass
    _, jacobian = balanced.cone._linearise(x - y / (limit * gap))
    matrix = Penalised(balanced, jacobian, value - margin, limit * gap)
    entries = _assemble(matrix, patterns)

    def inverse(_: object, r: Vector) -> Vector:
        return sparse.solve_definite(*entries, r)[0]

    v = inverse(None, Bx)

    def solve(r: Vector, g: Scalar) -> tuple[Vector, Scalar]:
        u = jax.lax.custom_linear_solve(matrix.times, r, inverse, symmetric=True)
        dvalue = (g - jnp.sum(x * u)) / jnp.sum(x * v)
        return u + dvalue * v, dvalue

    return solve


class FactoredPencil(AbstractPencil):
    """Newton steps near a local minimum of a symmetric sparse problem."""

    balanced: Balanced
    patterns: Patterns = eqx.field(static=True)

    def solve(self, system: System) -> NewtonStep:
        solve = _bordered_solver(
            self.balanced, self.patterns, system.x, system.y, system.value
        )
        dx, dvalue = solve(-system.F, jnp.zeros_like(system.value))
        dy = (
            self.products(dx).multiplier(system.value)
            - dvalue * system.slope
            + system.F
        )
        return NewtonStep(dx, dy, dvalue, jnp.isfinite(dvalue))

    @property
    def work(self) -> float:
        return 2e4 * self.balanced.cone.dim


class FactoredNormalMap(NormalMap):
    """The normal map at such a minimum, differentiated by a sparse factorisation."""

    def inverse(self, root: Vector) -> AbstractInverse:
        x, _ = self.balanced.cone._linearise(root[:-1])
        value, y = root[-1] * self.unit, self.penalty * (x - root[:-1])
        solve = _bordered_solver(self.balanced, self.problem._patterns, x, y, value)
        Bx = self.balanced.products(x).Bx

        def approximate(rhs: Vector) -> Vector:
            dx, dvalue = solve(self.penalty * rhs[:-1], rhs[-1])
            dy = self.balanced.products(dx).multiplier(value) - dvalue * Bx
            return jnp.append(dx + rhs[:-1] - dy / self.penalty, dvalue / self.unit)

        return _Refined(jax.linearize(self.residual, root)[1], approximate)


class _Refined(AbstractInverse):
    """Iterative refinement of an approximate inverse. It is NaN if that does not settle."""

    apply: LinearMap
    approximate: LinearMap

    def solve(self, rhs: Vector) -> Vector:
        def refine(carry: tuple) -> tuple:
            u, _, count = carry
            correction = self.approximate(rhs - self.apply(u))
            return u + correction, length(correction), count + 1

        def unfinished(carry: tuple) -> Flag:
            u, change, count = carry
            return (change > half_precision(rhs.dtype) * length(u)) & (
                count < _REFINEMENTS
            )

        start = jnp.zeros_like(rhs), jnp.ones((), rhs.dtype), jnp.int32(0)
        u, change, _ = jax.lax.while_loop(unfinished, refine, start)
        return jnp.where(change <= length(u) / growth_limit(rhs.dtype), u, jnp.nan)

    def solve_transposed(self, rhs: Vector) -> Vector:
        def transposed(linear_map: LinearMap) -> LinearMap:
            return lambda vector: jax.linear_transpose(linear_map, rhs)(vector)[0]

        return _Refined(transposed(self.apply), transposed(self.approximate)).solve(rhs)

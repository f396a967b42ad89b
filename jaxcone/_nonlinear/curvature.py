"""The Newton matrix `W + penalty J' V J + shift I` of a scaled program, and its solves.

W is the Hessian of the Lagrangian, J the Jacobian of the constraints and V that of the
projection. Where the matrix is indefinite, a solve also says along which direction.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._arrays import Flag, LinearMap, Scalar, Vector, divide, largest
from .._backend import lapack
from .._backend.lanes import when
from .._linalg.dense import Matrix
from .._linalg.krylov import truncated_cg
from .._problem.sizes import by_block, probes
from .smooth import Scaled


class Direction(NamedTuple):
    """What a solve found."""

    step: Vector
    """The solution; a direction of descent in any case."""
    bend: Vector
    """A direction of negative curvature whose largest entry is 1, or else zero."""
    accurate: Flag


class Derivatives:
    """The products with W, J and J' at one point."""

    def __init__(self, scaled: Scaled, x: Vector):
        self.scaled, self.x = scaled, x
        self.g, self.jacobian = jax.linearize(scaled.g, x)

    def transposed(self, y: Vector) -> Vector:
        return jax.linear_transpose(self.jacobian, self.x)(y)[0]

    def hessian(self, y: Vector) -> LinearMap:
        _, product = jax.linearize(lambda x: self.scaled.gradient(x, y), self.x)
        # A curvature may be infinite on the edge of a domain, as that of x^1.5 is.
        return lambda h: jnp.nan_to_num(product(h), nan=0, posinf=0, neginf=0)


class Curvature:
    """The Newton matrix, as products."""

    def __init__(
        self, at: Derivatives, y: Vector, V: LinearMap, penalty: Scalar, shift: Scalar
    ):
        self.at, self.W, self.V = at, at.hessian(y), V
        self.penalty, self.shift = penalty, shift

    def __call__(self, h: Vector) -> Vector:
        stiff = self.at.transposed(self.V(self.at.jacobian(h)))
        return self.W(h) + self.penalty * stiff + self.shift * h

    def factorise(self) -> tuple[LinearMap, Vector]:
        """The inverse, and a bend. Negative eigenvalues are made positive for it."""
        x = self.at.x
        eps = float(jnp.finfo(x.dtype).eps)
        identity = jnp.eye(x.size, dtype=x.dtype)
        matrix = jax.vmap(self)(identity)
        units = divide(1, jnp.sqrt(jnp.max(jnp.abs(matrix), axis=1)), 1)
        matrix = units[:, None] * matrix * units[None, :] + 4 * eps * identity
        factor = lapack.cholesky(matrix)

        def by_eigenvalues(carry: tuple[Matrix, Vector]) -> tuple[Matrix, Vector]:
            values, vectors = lapack.eigh(carry[0])
            noise = 32 * eps * largest(values)
            definite = vectors * jnp.maximum(jnp.abs(values), noise)[None] @ vectors.T
            bend = units * vectors[:, 0]
            clear = values[0] < -noise - eps**0.5 * jnp.sum(bend**2)
            bend = jnp.where(clear, bend / largest(bend), 0)
            return lapack.cholesky(definite), bend

        failed = ~jnp.all(jnp.isfinite(factor)) & jnp.all(jnp.isfinite(matrix))
        carry = jnp.where(failed, matrix, factor), jnp.zeros_like(x)
        factor, bend = when(failed, by_eigenvalues, carry)
        return lambda rhs: units * lapack.cho_solve(factor, units * rhs), bend

    def iterate_and_solve(
        self, rhs: Vector, rtol: Scalar | float, max_products: int, diagonal: Vector
    ) -> Direction:
        """By conjugate gradients, preconditioned with the diagonal."""
        step, bend, error = truncated_cg(
            self, rhs, rtol, lambda h: h / diagonal, max_products
        )
        return Direction(step, divide(bend, largest(bend)), error <= rtol)

    def diagonal(self) -> Vector:
        """An estimate of the diagonal from a few products.

        It is exact for separable terms and for bounds. Within a block of the cone, V
        counts as a multiple of the identity: noise would break up its clusters.
        """
        at, count = self.at, 8
        n, dtype = at.x.size, at.x.dtype
        signs = jnp.sign(probes(count, jnp.concatenate([at.x, at.g])))
        cone = at.scaled.program.stacked_cone
        weights = by_block(cone, signs[0, n:] * self.V(signs[0, n:]), jnp.mean)
        roots = jnp.sqrt(jnp.clip(weights, 0, 1))

        def squares(signs: Vector) -> tuple[Vector, Vector]:
            return self.W(signs[:n]) ** 2, at.transposed(roots * signs[n:]) ** 2

        soft, stiff = (jnp.mean(part, axis=0) for part in jax.vmap(squares)(signs))
        diagonal = jnp.sqrt(soft) + self.penalty * stiff + self.shift
        return jnp.maximum(diagonal, jnp.finfo(dtype).eps * largest(diagonal))

"""The Newton matrix `W + penalty J' V J + shift I` of a scaled program, and its solves.

W is the Hessian of the Lagrangian, J the Jacobian of the constraints and V that of the
projection. Where the matrix is indefinite, a solve also says along which direction.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._arrays import LinearMap, Scalar, Vector, divide, largest, matmul
from .._backend import lapack
from .._backend.lanes import when
from .._linalg.dense import Matrix
from .._linalg.krylov import truncated_cg
from .._linalg.tolerances import epsilon, half_precision, rounding
from .._problem.sizes import by_block, probes
from .scaling import Scaled


class Derivatives:
    """The products with W, J and J' at one point."""

    def __init__(self, scaled: Scaled, x: Vector):
        self.scaled, self.x = scaled, x
        self.g, self.jacobian = jax.linearize(scaled.g, x)

    def transposed(self, y: Vector) -> Vector:
        return jax.linear_transpose(self.jacobian, self.x)(y)[0]

    def hessian(self, y: Vector) -> LinearMap:
        return jax.linearize(lambda x: self.scaled.gradient(x, y), self.x)[1]


class NewtonMatrix(NamedTuple):
    """The Newton matrix, as products."""

    at: Derivatives
    W: LinearMap
    V: LinearMap
    penalty: Scalar
    shift: Scalar

    def __call__(self, h: Vector) -> Vector:
        penalised = self.at.transposed(self.V(self.at.jacobian(h)))
        return self.W(h) + self.penalty * penalised + self.shift * h

    def factorise(self) -> tuple[LinearMap, Vector]:
        """The inverse, and a direction of negative curvature or else zero.

        If Cholesky's method fails, each eigenvalue is replaced by its absolute value.
        """
        x = self.at.x
        identity = jnp.eye(x.size, dtype=x.dtype)
        matrix = jax.vmap(self)(identity)
        scale = divide(1, jnp.sqrt(jnp.max(jnp.abs(matrix), axis=1)), 1)
        matrix = scale[:, None] * matrix * scale[None] + 4 * epsilon(x.dtype) * identity
        factor = lapack.cholesky(matrix)

        def by_eigenvalues(carry: tuple[Matrix, Vector]) -> tuple[Matrix, Vector]:
            values, vectors = lapack.eigh(carry[0])
            noise = 4 * rounding(x.dtype) * largest(values)
            modified = vectors * jnp.maximum(jnp.abs(values), noise)[None]
            lowest = scale * vectors[:, 0]
            negative = values[0] < -noise - half_precision(x.dtype) * jnp.sum(lowest**2)
            factor = lapack.cholesky(matmul(modified, vectors.T))
            return factor, jnp.where(negative, lowest, 0)

        failed = ~jnp.all(jnp.isfinite(factor)) & jnp.all(jnp.isfinite(matrix))
        carry = jnp.where(failed, matrix, factor), jnp.zeros_like(x)
        factor, negative = when(failed, by_eigenvalues, carry)
        return lambda rhs: scale * lapack.cho_solve(factor, scale * rhs), negative

    def conjugate_gradients(
        self, rhs: Vector, rtol: Scalar | float, max_products: int
    ) -> tuple[Vector, Vector, Scalar]:
        """The solution, a direction of negative curvature or zero, and the residual."""
        diagonal = self._diagonal()
        return truncated_cg(self, rhs, rtol, lambda h: h / diagonal, max_products)

    def _diagonal(self) -> Vector:
        """An estimate of the diagonal from eight products, as a preconditioner.

        It is exact for separable terms and for bounds. Within a block of the cone, V
        counts as a multiple of the identity: noise would break up its clusters.
        """
        at, n = self.at, self.at.x.size
        signs = jnp.sign(probes(8, jnp.concatenate([at.x, at.g])))
        cone = at.scaled.program.stacked_cone
        weights = by_block(cone, signs[0, n:] * self.V(signs[0, n:]), jnp.mean)
        roots = jnp.sqrt(jnp.clip(weights, 0, 1))

        def squares(signs: Vector) -> tuple[Vector, Vector]:
            return self.W(signs[:n]) ** 2, at.transposed(roots * signs[n:]) ** 2

        of_W, of_J = (jnp.mean(part, axis=0) for part in jax.vmap(squares)(signs))
        diagonal = jnp.sqrt(of_W) + self.penalty * of_J + self.shift
        return jnp.maximum(diagonal, epsilon(at.x.dtype) * largest(diagonal))

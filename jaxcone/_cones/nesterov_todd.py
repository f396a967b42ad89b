"""The Nesterov-Todd scaling of a pair of points inside a symmetric cone.

It is an automorphism T of the cone that sends s and y to one point,
`inv(T) s = T' y = v`. In those coordinates the linearisation of `s o y = mu e` is
symmetric in s and y.
"""

import equinox as eqx
import jax
import jax.numpy as jnp

from .._arrays import Scalar, Vector, matmul
from .._backend import lapack
from .._linalg import jacobi
from .algebra import AbstractAlgebra, Eigenvalues, Frame
from .product import ProductAlgebra
from .psd import PSD, Square, _pack, smat


class _Block(eqx.Module):
    """`T = Q(s^(1/2)) Q(v^(-1/2))` with `v^2 = Q(s^(1/2)) y`, in any algebra."""

    algebra: AbstractAlgebra
    s_roots: Eigenvalues
    s_frame: Frame
    values: Eigenvalues
    frame: Frame

    def __init__(self, algebra: AbstractAlgebra, s: Vector, y: Vector):
        self.algebra = algebra
        values, self.s_frame = algebra._decompose(s)
        self.s_roots = jnp.sqrt(values)
        square = _quadratic(algebra, self.s_frame, self.s_roots, y)
        values, self.frame = algebra._decompose(square)
        self.values = jnp.sqrt(values)

    def point(self) -> Vector:
        return self.algebra._compose(self.frame, self.values)

    def scale_slack(self, h: Vector) -> Vector:
        h = _quadratic(self.algebra, self.s_frame, 1 / self.s_roots, h)
        return _quadratic(self.algebra, self.frame, jnp.sqrt(self.values), h)

    def unscale_multiplier(self, h: Vector) -> Vector:
        h = _quadratic(self.algebra, self.frame, jnp.sqrt(self.values), h)
        return _quadratic(self.algebra, self.s_frame, 1 / self.s_roots, h)

    def divide(self, h: Vector) -> Vector:
        weights = 2 / jnp.add(*self.algebra._pairs(self.values))
        return self.algebra._scale(self.frame, weights, h)

    def least(self, h: Vector) -> Scalar:
        h = _quadratic(self.algebra, self.frame, jax.lax.rsqrt(self.values), h)
        return self.algebra._decompose(h)[0][0]


def _quadratic(
    algebra: AbstractAlgebra, frame: Frame, values: Eigenvalues, h: Vector
) -> Vector:
    """Q(x) h, for the x with this frame and these eigenvalues."""
    return algebra._scale(frame, jnp.multiply(*algebra._pairs(values)), h)


class _MatrixBlock(eqx.Module):
    """`inv(T) H = R H R'`, with R chosen to make v diagonal: a quarter of the work."""

    congruence: Square
    values: Eigenvalues

    def __init__(self, algebra: AbstractAlgebra, s: Vector, y: Vector):
        lower = lapack.cholesky(smat(s), symmetrize_input=False)
        square = matmul(matmul(lower.T, smat(y)), lower)
        values, frame = jacobi.eigh(square / 2 + square.T / 2)
        self.values = jnp.sqrt(values)
        inverse = lapack.solve_triangular(lower, frame, lower=True, trans=1)
        self.congruence = jnp.sqrt(self.values)[:, None] * inverse.T

    def point(self) -> Vector:
        return _pack(jnp.diag(self.values))

    def scale_slack(self, h: Vector) -> Vector:
        return _pack(matmul(matmul(self.congruence, smat(h)), self.congruence.T))

    def unscale_multiplier(self, h: Vector) -> Vector:
        return _pack(matmul(matmul(self.congruence.T, smat(h)), self.congruence))

    def divide(self, h: Vector) -> Vector:
        return _pack(2 * smat(h) / (self.values[:, None] + self.values[None, :]))

    def least(self, h: Vector) -> Scalar:
        roots = jax.lax.rsqrt(self.values)
        scaled = roots[:, None] * smat(h) * roots[None, :]
        return jacobi.eigh(scaled / 2 + scaled.T / 2)[0][0]


class NesterovTodd(eqx.Module):
    """The scaling of s and y, block by block. It holds NaN unless both are inside."""

    algebra: ProductAlgebra
    blocks: list[_Block | _MatrixBlock]

    def __init__(self, algebra: ProductAlgebra, s: Vector, y: Vector):
        def build(
            block: AbstractAlgebra, s: Vector, y: Vector
        ) -> _Block | _MatrixBlock:
            return (_MatrixBlock if isinstance(block, PSD) else _Block)(block, s, y)

        self.algebra = algebra
        self.blocks = algebra.each(build, *map(algebra.layout.split, (s, y)))

    def _each(self, method: str, *vectors: Vector) -> list:
        call = jax.vmap(lambda block, *parts: getattr(block, method)(*parts))
        return list(map(call, self.blocks, *map(self.algebra.layout.split, vectors)))

    def point(self, like: Vector) -> Vector:
        """The common image v."""
        return self.algebra.layout.join(self._each("point"), like)

    def scale_slack(self, h: Vector) -> Vector:
        """`inv(T) h`."""
        return self.algebra.layout.join(self._each("scale_slack", h), h)

    def unscale_multiplier(self, h: Vector) -> Vector:
        """`inv(T') h`."""
        return self.algebra.layout.join(self._each("unscale_multiplier", h), h)

    def divide(self, h: Vector) -> Vector:
        """The u with `v o u = h`."""
        return self.algebra.layout.join(self._each("divide", h), h)

    def approach(self, h: Vector) -> Scalar:
        """The rate r >= 0 at which `v + t h` nears the boundary: it arrives at 1 / r."""
        return -jnp.min(
            jnp.concatenate([*self._each("least", h), jnp.zeros(1, h.dtype)])
        )

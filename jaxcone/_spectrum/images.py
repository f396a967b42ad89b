"""A problem on an invertible image of a cone, as one on that cone.

With x = M u, the vector y lies in the dual of M K exactly if M'y lies in the dual of K,
and <x, y> = <u, M'y>. So the eigenvalues are those of (M'AM, M'BM) on K.
"""

import jax.numpy as jnp
import jax.scipy.linalg
from jax.typing import DTypeLike

from .._arrays import Flag, divide
from .._backend import lapack
from .._cones import AbstractCone, LinearImage, Product
from .._cones.image import DualImage
from .._eigen.coefficients import Square
from .._linalg.tolerances import growth_limit
from .._problem.sizes import by_block


def preimage(
    cone: AbstractCone, dtype: DTypeLike
) -> tuple[AbstractCone, Square | None]:
    """The cone K and the matrix M with `cone = M K`; None if it holds no square image."""
    if isinstance(cone, LinearImage | DualImage) and cone.cone.dim == cone.dim:
        inner, matrix = cone.cone, cone.matrix.astype(dtype)
        if isinstance(cone, DualImage):
            inner, matrix = inner.dual, lapack.inv(matrix).T
        inner, rest = preimage(inner, dtype)
        return inner, matrix if rest is None else matrix @ rest
    images = LinearImage | DualImage
    if not isinstance(cone, Product) or not any(
        isinstance(g, images) for g in cone._groups
    ):
        return cone, None
    blocks = [
        preimage(b, dtype) for b, count in cone._stretches() for _ in range(count)
    ]
    matrices = (jnp.eye(K.dim, dtype=dtype) if M is None else M for K, M in blocks)
    return Product(*(K for K, _ in blocks)), jax.scipy.linalg.block_diag(*matrices)


def is_invertible(matrix: Square, cone: AbstractCone) -> Flag:
    """Whether M'M keeps half of the digits, once each block has columns of unit size."""
    sizes = by_block(cone, jnp.max(jnp.abs(matrix), axis=0))
    singular = lapack.svd(divide(matrix, sizes[None, :]), compute_uv=False)
    return singular[-1] * growth_limit(matrix.dtype) > singular[0]

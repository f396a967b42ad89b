"""A diagonal preconditioner for the Newton systems of a sparse eigenproblem."""

import equinox as eqx
import jax.numpy as jnp
from jax.experimental import sparse

from ..._arrays import Scalar, Vector
from ..._cones.base import LinearMap
from ..matrices import Linear, is_dense
from .starts import noise


class Rows(eqx.Module):
    """The diagonal of a matrix, and the norm of the rest of each row."""

    diagonal: Vector
    rest: Vector


def rows_of(matrix: Linear | None, size: Scalar, n: int) -> Rows | None:
    """Those of `matrix / size`; None for an operator, whose entries are hidden."""
    blank = jnp.zeros(n, size.dtype)
    if matrix is None:
        return Rows(blank + 1 / size, blank)
    if isinstance(matrix, sparse.BCOO):
        (row, column), entries = matrix.indices.T, matrix.data / size
        on = row == column
        diagonal = blank.at[row].add(jnp.where(on, entries, 0), mode="drop")
        squares = blank.at[row].add(jnp.where(on, 0, entries**2), mode="drop")
        return Rows(diagonal, jnp.sqrt(squares))
    if is_dense(matrix):
        entries = jnp.asarray(matrix) / size
        diagonal = jnp.diagonal(entries)
        return Rows(diagonal, jnp.linalg.norm(entries - jnp.diag(diagonal), axis=1))
    return None


def row_scales(
    A: Rows | None,
    B: Rows | None,
    x: Vector,
    jacobian: LinearMap,
    value: Scalar,
    damping: Scalar | float,
    stiffness: Scalar | float,
) -> Vector:
    """Signed row norms of `(A - lambda B + damping I) V + stiffness (I - V)`, roughly."""
    if A is None or B is None:
        return jnp.ones_like(x)
    # One product with random signs estimates the diagonal of V.
    signs = jnp.sign(noise(jnp.uint32(0), x.size, x.dtype))
    share = jnp.clip(signs * jacobian(signs), 0, 1)
    diagonal = share * (A.diagonal - value * B.diagonal + damping) + stiffness * (
        1 - share
    )
    # The constraint on the length of x adds a term of rank one.
    rest = share * (A.rest + jnp.abs(value) * B.rest) + stiffness * jnp.abs(x)
    size = jnp.hypot(diagonal, rest) + stiffness * float(jnp.finfo(x.dtype).eps) ** 0.5
    return jnp.where(diagonal < -rest, -size, size)

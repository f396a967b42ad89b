"""How large the data of an eigenproblem are, as a whole and entry by entry of x."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._arrays import Scalar, Vector, divide, largest, norm, stop_gradient
from .._problem.matrices import Linear, dtype_of, is_dense, shape_of, times, to_dense

_PROBES = 8


class Sizes(NamedTuple):
    """Scales that make tolerances relative to the part of A that an eigenvector uses.

    Against the norm of diag(1e12, 1, 2), every number below 1000 would pass for an
    eigenvalue. The vectors are in units of `a`, and nothing here is zero.
    """

    a: Scalar
    """The root mean square of the norms of A's columns."""
    b: Scalar
    rows: Vector
    columns: Vector
    """`norm(columns * x)` is the size of the terms in A x."""
    weights: Vector
    """`norm(weights * x)` is the size of the gaps between eigenvalues near x."""

    def terms(self, x: Vector, shifted: Scalar) -> Scalar:
        """The size of the terms in `A x - lambda B x`, given `norm(lambda B x)`."""
        size = jnp.sqrt(jnp.sum(jnp.square(self.columns * x))) + shifted
        # The rounding errors in x meet every column, however large.
        return jnp.maximum(size, 1e-6 if x.dtype == jnp.float64 else 0.05)


def measure(A: Linear, B: Linear | None) -> Sizes:
    """The sizes of A and B: exact for dense matrices, and otherwise estimated."""
    A, B = stop_gradient((A, B))
    n, dtype = shape_of(A)[0], dtype_of(A)
    if is_dense(A) and (B is None or is_dense(B)):
        image, transposed = to_dense(A), to_dense(A).T
        unit = jnp.eye(n, dtype=dtype) if B is None else to_dense(B)
    else:
        # A Gaussian sketch keeps the norm of each row, to a small factor.
        probes = (
            jax.random.normal(jax.random.key(0), (_PROBES, n), dtype) / _PROBES**0.5
        )

        def sketch(matrix: Linear, transposed: bool = False) -> Array:
            return jax.lax.map(
                lambda g: times(matrix, g, transposed=transposed), probes
            ).T

        image, transposed = sketch(A), sketch(A, transposed=True)
        unit = probes.T if B is None else sketch(B)
    a, b = (_mean_size(matrix) for matrix in (image, unit))
    image, transposed, unit = image / a, transposed / a, unit / b
    rows, columns = (jnp.sqrt(jnp.sum(M * M, axis=1)) for M in (image, transposed))
    # Adding a multiple of B to A moves the eigenvalues and leaves their gaps alone.
    centred = image - jnp.sum(image * unit) / n * unit
    spread = jnp.maximum(norm(centred) / n**0.5, float(jnp.finfo(dtype).eps) ** 0.75)
    weights = jnp.minimum(jnp.minimum(rows, columns), spread)
    b = jnp.ones_like(b) if B is None else b
    return Sizes(a, b, _positive(rows), _positive(columns), _positive(weights))


def _mean_size(matrix: Array) -> Scalar:
    peak = largest(matrix)
    size = peak * jnp.sqrt(jnp.sum(jnp.square(divide(matrix, peak))) / len(matrix))
    return jnp.where(size == 0, 1, size)


def _positive(sizes: Vector) -> Vector:
    """Zeros replaced by the least positive entry, and none too small to square."""
    least = jnp.min(jnp.where(sizes > 0, sizes, 1))
    return jnp.maximum(
        sizes, jnp.maximum(least, float(jnp.finfo(sizes.dtype).tiny) ** 0.4)
    )

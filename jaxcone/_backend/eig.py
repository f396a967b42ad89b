"""The asymmetric eigendecomposition, for callers that can do without it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .._arrays import Flag
from . import lapack
from .platforms import by_platform


def eig_if_native(
    matrix: Float[Array, "n n"], wanted: Flag
) -> tuple[Complex[Array, " n"], Complex[Array, "n n"]]:
    """Eigenvalues and right eigenvectors in LAPACK's order, or NaN.

    They are NaN unless wanted, and on an accelerator: a TPU has no rule for `eig`, and a
    GPU would run it on the host.
    """

    def blank(matrix: Array) -> tuple[Array, Array]:
        nothing = jnp.full_like(matrix, jnp.nan)
        nothing = jax.lax.complex(nothing, nothing)
        return nothing[0], nothing

    def decompose(matrix: Array) -> tuple[Array, Array]:
        values, vectors = lapack.eig(matrix, compute_left_eigenvectors=False)
        return values, vectors

    def on_cpu(matrix: Array) -> tuple[Array, Array]:
        return jax.lax.cond(wanted, decompose, blank, matrix)

    return by_platform(matrix, cpu=on_cpu, accelerator=blank)

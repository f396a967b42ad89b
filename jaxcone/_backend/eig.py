"""The asymmetric eigendecomposition, for callers that can do without it."""

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Complex, Float

from .._arrays import Flag
from . import lapack
from .platforms import by_platform


@custom_vmap
def eig_if_native(
    matrix: Float[Array, "n n"], wanted: Flag
) -> tuple[Complex[Array, " n"], Complex[Array, "n n"]]:
    """Eigenvalues and right eigenvectors in LAPACK's order, or NaN.

    They are NaN unless wanted; on a TPU, which has no rule for `eig`; and for a batch on
    a GPU, which would loop over it.
    """
    return jax.lax.platform_dependent(matrix, wanted, tpu=_blank, default=_if_wanted)


@eig_if_native.def_vmap
def _batch(size: int, batched: list[bool], *arguments: Array) -> tuple:
    axes = [0 if has_axis else None for has_axis in batched]
    cpu, accelerator = (jax.vmap(f, axes, axis_size=size) for f in (_if_wanted, _blank))
    return by_platform(*arguments, cpu=cpu, accelerator=accelerator), (True, True)


def _blank(matrix: Array, *_: Flag) -> tuple[Array, Array]:
    nothing = jnp.full_like(matrix, jnp.nan)
    nothing = jax.lax.complex(nothing, nothing)
    return nothing[0], nothing


def _if_wanted(matrix: Array, wanted: Flag) -> tuple[Array, Array]:
    def decompose(matrix: Array) -> tuple[Array, Array]:
        values, vectors = lapack.eig(matrix, compute_left_eigenvectors=False)
        return values, vectors

    return jax.lax.cond(wanted, decompose, _blank, matrix)

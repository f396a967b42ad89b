"""Certificates of copositivity: `A = S + N`, with S semidefinite and N plainly copositive.

N is a nonnegative combination of forms that are nonnegative on the cone: the product of
two of its axes (a coordinate of an orthant, or the axis of a round cone), and each round
cone's own quadratic form. On one round cone such a split exists for every strictly
copositive A (the S-lemma), and on an orthant for every copositive A of order 4 or less.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Flag, Vector
from .._backend import lapack
from .._cones import PSD, AbstractCone, Orthant, Product
from .._cones.psd import svec
from .._conic import ConicProgram, PathFollowing
from .._conic.arithmetic import Posed
from .._eigen.coefficients import Square
from .._eigen.round import round_form
from .._linalg.tolerances import epsilon
from .._problem.base import choose_limits
from .blocks import Blocks
from .candidates import noise_level

LARGEST_ORDER = 64
"""The semidefinite program has up to n (n - 1) / 2 variables."""


def is_semidefinite(A: Square, N: Square) -> Flag:
    """Whether A - N is, to the rounding of the terms on its diagonal."""
    units = _units(jnp.abs(jnp.diagonal(A)) + jnp.abs(jnp.diagonal(N)))
    S = units[:, None] * (A - N) * units[None]
    shift = noise_level(A.dtype) * jnp.eye(len(A), dtype=A.dtype)
    return jnp.all(jnp.isfinite(lapack.cholesky(S + shift)))


def _units(sizes: Vector) -> Vector:
    """Factors that make a diagonal of these sizes 1, or a zero on it stand out."""
    least = jnp.maximum(
        epsilon(sizes.dtype) * jnp.max(sizes), jnp.finfo(sizes.dtype).tiny
    )
    return jax.lax.rsqrt(jnp.where(sizes > 0, sizes, least))


def best_split(A: Square, cone: AbstractCone) -> Square:
    """The N that leaves S the largest margin, by one semidefinite program."""
    forms, units = _forms(cone, A.dtype), _units(jnp.abs(jnp.diagonal(A)))
    if not len(forms):
        return jnp.zeros_like(A)
    scaled = forms * units[None, :, None] * units[None, None]
    sizes = jnp.max(jnp.abs(scaled), axis=(1, 2))
    # Maximise m, with weights t >= 0 and `A - sum(t_j N_j) - m I` semidefinite.
    count, identity = len(forms), jnp.eye(len(A), dtype=A.dtype)
    columns = svec(jnp.concatenate([scaled / sizes[:, None, None], identity[None]])).T
    program = ConicProgram(
        -jnp.eye(count + 1, dtype=A.dtype)[-1],
        jnp.concatenate([-jnp.eye(count, count + 1, dtype=A.dtype), columns]),
        jnp.pad(svec(units[:, None] * A * units[None]), (count, 0)),
        Product(Orthant(count), PSD(len(A))),
    )
    method = PathFollowing()
    found = Posed(program, method, program).find(
        None, choose_limits(method, A.dtype, None, None)
    )
    weights = jnp.maximum(found.solution.x[:-1], 0) / sizes
    return jnp.sum(weights[:, None, None] * forms, axis=0)


def _forms(cone: AbstractCone, dtype: np.dtype) -> Float[Array, "count n n"]:
    blocks, n = Blocks(cone), cone.dim
    identity = jnp.eye(n, dtype=dtype)
    axes, forms = [identity[blocks.orthant]], []

    def of_round(cone: AbstractCone, where: Array) -> tuple[Vector, Square]:
        basis, _, tangent, _ = round_form(cone, None, dtype)  # pyright: ignore[reportArgumentType]
        rows = identity[where] if basis is None else basis @ identity[where]
        signs = jnp.where(np.arange(len(where)) == 0, tangent**2, -1)
        return rows[0], rows.T @ (signs[:, None] * rows)

    for cones, where in blocks.round:
        axis, form = jax.vmap(of_round)(cones, jnp.asarray(where))
        axes.append(axis)
        forms.append(form)
    axes = jnp.concatenate(axes)
    i, j = np.triu_indices(len(axes), 1)
    products = axes[i, :, None] * axes[j, None, :]
    return jnp.concatenate([products + products.mT, *forms])

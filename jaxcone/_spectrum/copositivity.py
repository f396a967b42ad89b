"""`copositivity`: the sign of a quadratic form on a cone."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._arrays import Flag, Scalar, Vector, is_traced, largest, matmul, stop_gradient
from .._backend.tracing import jit
from .._cones import AbstractCone
from .._cones.product import as_product
from .._eigen import Eigenproblem
from .._eigen.coefficients import Square
from .._problem.matrices import to_dense
from .candidates import noise_level
from .complete import solve_for_all, whenever
from .copositive_split import LARGEST_ORDER, best_split, is_semidefinite

_LIGHT = 0.01
"""Beside an entry below this share of the largest, a minimum of 0 needs a certificate."""


class Copositivity(eqx.Module):
    """The result of `copositivity`. As a truth value it raises unless `decided`.

    Attributes:
        copositive: Whether `x'Ax >= 0` is proven on the whole cone, up to rounding.
        decided: Whether that is proven, or refuted by the witness.
        value: `x'Ax` at the witness: the minimum, if the spectrum is complete.
        witness: The unit vector of the cone with the least `x'Ax` found.
        certificate: A symmetric N with `x'Nx >= 0` on the cone, which leaves
            `(A + A') / 2 - N` semidefinite. It is NaN if none was needed or found.
    """

    copositive: Flag
    decided: Flag
    value: Scalar
    witness: Vector
    certificate: Square

    def __bool__(self) -> bool:
        if not self.decided:
            raise ValueError(
                "Copositivity is undecided: neither a negative value nor a proof was "
                "found. Read `decided` and `value`."
            )
        return bool(self.copositive)

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.value) or self.value.ndim:
            return eqx.tree_pformat(self)
        verdict = ("yes" if self.copositive else "no") if self.decided else "undecided"
        return f"Copositivity\n  copositive  {verdict}\n  value       {self.value:.10g}"


def copositivity(
    A: Any, cone: AbstractCone, *, key: PRNGKeyArray | None = None, starts: int = 1000
) -> Copositivity:
    """Whether `x'Ax >= 0` for every x in the cone, with a witness x if not.

    The minimum of `x'Ax` over the cone's unit vectors is the least eigenvalue of
    `(A + A') / 2` relative to the cone. A negative one refutes copositivity on any cone.
    A complete `spectrum` proves it, and failing that a certificate: first N = 0, and then,
    up to order 64, the best N that a semidefinite program finds among the products of
    the cone's axes and the quadratic forms of its round blocks.

    Args:
        A: A square matrix of order `cone.dim`.
        cone: The cone.
        key: As in `spectrum`.
        starts: As in `spectrum`.

    Example:
        >>> result = jc.copositivity(jnp.array([[1.0, -2.0], [-2.0, 1.0]]), jc.Orthant(2))
        >>> bool(result), [round(entry, 4) for entry in result.witness.tolist()]
        (False, [0.7071, 0.7071])
    """
    A = to_dense(Eigenproblem(A, cone).A)
    A = A / 2 + A.T / 2
    found, doubt = solve_for_all(Eigenproblem(A, cone), key, starts, 1, symmetric=True)
    value, witness = jnp.full((), jnp.nan, A.dtype), jnp.full_like(A[0], jnp.nan)
    if len(found.values):
        value, witness = found.values[0], found.vectors[0]
    # The witness is judged on its own, against the rounding error of its own sum.
    x = cone.project(witness)
    sizes = as_product(cone)._layout.spread(jnp.abs(x))
    rounding = noise_level(A.dtype) * matmul(sizes, matmul(jnp.abs(A), sizes))
    refuted = matmul(x, matmul(A, x)) < -rounding

    # A spectrum is exact only relative to the largest entry, which could hide light ones.
    peak = largest(A)
    hidden = jnp.any((A != 0) & (jnp.abs(A) < _LIGHT * peak))
    doubt |= hidden & (value <= len(A) * noise_level(A.dtype) * peak)

    needed, data = doubt & ~refuted, stop_gradient((A, cone))
    N = whenever(needed, _by_definiteness, data, jnp.full_like(data[0], jnp.nan))
    if cone.dim <= LARGEST_ORDER:
        N = whenever(needed & jnp.isnan(N[0, 0]), _by_a_split, data, N)
    proved = (~doubt & ~refuted) | ~jnp.isnan(N[0, 0])
    return Copositivity(proved, proved | refuted, value, witness, N)


@jit
def _by_definiteness(A: Square, cone: AbstractCone, _: Square) -> Square:
    N = jnp.zeros_like(A)
    return jnp.where(is_semidefinite(A, N), N, jnp.nan)


@jit
@jax.default_matmul_precision("highest")
def _by_a_split(A: Square, cone: AbstractCone, _: Square) -> Square:
    N = best_split(A, cone)
    return jnp.where(is_semidefinite(A, N), N, jnp.nan)

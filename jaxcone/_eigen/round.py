"""One Lorentz, rotated Lorentz or circular cone, reduced to a circular cone and B = I."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from .._arrays import Flag, Scalar, norm
from .._backend import lapack
from .._cones import Circular, Lorentz, RotatedLorentz
from .._cones.rotated import reflect
from .._linalg.tolerances import epsilon
from .coefficients import Square

Round = Lorentz | RotatedLorentz | Circular


def slack_level(dtype: DTypeLike) -> float:
    """How far a sign may be wrong, and two equal values apart: 5e-12 or 1e-5."""
    return epsilon(dtype) ** 0.72


class CircularForm(NamedTuple):
    """A basis X with X'BX = I, in which the cone is `norm(x[1:]) <= tangent x[0]`."""

    basis: Square | None
    """None for the identity."""
    tangent: Scalar
    exists: Flag


def circular_form(cone: Round, B: Square | None, dtype: DTypeLike) -> CircularForm:
    """The form for a cone and a B, which is None for the identity."""
    tangent, basis = jnp.ones((), dtype), None
    if isinstance(cone, Circular):
        cosine, sine = cone._edge(dtype)
        tangent = sine / cosine
    if isinstance(cone, RotatedLorentz):
        basis = jax.vmap(reflect)(jnp.eye(cone.dim, dtype=dtype))
        B = None if B is None else basis @ B @ basis
    if B is None:
        return CircularForm(basis, tangent, jnp.array(True))
    whitening, tangent, exists = _whiten(B, tangent)
    return CircularForm(
        whitening if basis is None else basis @ whitening, tangent, exists
    )


def _whiten(B: Square, tangent: Scalar) -> tuple[Square, Scalar, Flag]:
    """A basis X with X'BX = I, the cone's tangent in it, and whether it is circular.

    The cone is one half of x'Qx >= 0. In a basis that also makes Q diagonal it is an
    elliptic cone, whose eigenproblem has two parameters unless the tail of Q is constant.
    """
    n, dtype = len(B), B.dtype
    form = jnp.where(jnp.arange(n) == 0, tangent**2, -1)
    inverse = lapack.solve_triangular(
        lapack.cholesky(B), jnp.eye(n, dtype=dtype), lower=True
    )
    form = (inverse * form[None, :]) @ inverse.T
    definite = jnp.all(jnp.isfinite(form))
    values, vectors = lapack.eigh(jnp.where(definite, form, 0))
    basis = inverse.T @ vectors[:, ::-1]
    tail, slack = values[:-1], slack_level(dtype)
    circular = (jnp.ptp(tail) <= -slack * tail[0]) & (norm(B - B.T) <= slack * norm(B))
    tangent = jnp.sqrt(-values[-1] / jnp.mean(tail))
    return basis * jnp.sign(basis[0, 0]), tangent, definite & circular

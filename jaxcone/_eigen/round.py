"""One Lorentz, rotated Lorentz or circular cone, in a basis where B is the identity."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from .._arrays import Flag, Scalar, Vector, norm
from .._backend import lapack
from .._cones import Circular, Lorentz, RotatedLorentz
from .._cones.rotated import reflect
from .._linalg.tolerances import epsilon
from .coefficients import Square

Round = Lorentz | RotatedLorentz | Circular


def slack_level(dtype: DTypeLike) -> float:
    """How far a sign may be wrong, and two equal values apart: 5e-12 or 1e-5."""
    return epsilon(dtype) ** 0.72


class RoundForm(NamedTuple):
    """A basis X with X'BX = I, in which the cone is `sum(q x^2) >= 0` with `x[0] >= 0`."""

    basis: Square | None
    """None for the identity."""
    q: Vector | None
    """None if B is the identity. It is NaN unless B is symmetric positive definite."""
    tangent: Scalar
    circular: Flag
    """Whether the tail of q is constant, so that `norm(x[1:]) <= tangent x[0]`."""


def round_form(cone: Round, B: Square | None, dtype: DTypeLike) -> RoundForm:
    """The form for a cone and a B, which is None for the identity."""
    tangent, basis = jnp.ones((), dtype), None
    if isinstance(cone, Circular):
        cosine, sine = cone._edge(dtype)
        tangent = sine / cosine
    if isinstance(cone, RotatedLorentz):
        basis = jax.vmap(reflect)(jnp.eye(cone.dim, dtype=dtype))
        B = None if B is None else basis @ B @ basis
    if B is None:
        return RoundForm(basis, None, tangent, jnp.array(True))
    whitening, q = _whiten(B, tangent)
    return RoundForm(
        whitening if basis is None else basis @ whitening,
        q,
        jnp.sqrt(-q[0] / jnp.mean(q[1:])),
        jnp.ptp(q[1:]) <= -slack_level(dtype) * q[-1],
    )


def _whiten(B: Square, tangent: Scalar) -> tuple[Square, Vector]:
    """The basis and q, for the cone `norm(x[1:]) <= tangent x[0]`."""
    n, dtype = len(B), B.dtype
    form = jnp.where(jnp.arange(n) == 0, tangent**2, -1)
    inverse = lapack.solve_triangular(
        lapack.cholesky(B), jnp.eye(n, dtype=dtype), lower=True
    )
    form = (inverse * form[None, :]) @ inverse.T
    exists = jnp.all(jnp.isfinite(form)) & (tangent > 0)
    exists &= norm(B - B.T) <= slack_level(dtype) * norm(B)
    values, vectors = lapack.eigh(jnp.where(exists, form, 0))
    basis = inverse.T @ vectors[:, ::-1]
    return basis * jnp.sign(basis[0, 0]), jnp.where(exists, values[::-1], jnp.nan)

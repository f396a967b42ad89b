"""The Lyapunov and Stein transformations, whose cone spectra are known."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .. import jordan
from .._arrays import as_vector
from .._cones import AbstractCone, Lorentz


def lyapunov(
    a: Float[ArrayLike, " n"], cone: AbstractCone | None = None
) -> Float[Array, "n n"]:
    """The symmetric matrix of `x -> a o x`, the Jordan product with `a`.

    It is a Z-transformation. Its eigenvalues relative to the cone are the Jordan
    eigenvalues of `a`: `a[0] - norm(a[1:])` and `a[0] + norm(a[1:])` on a Lorentz cone.

    Args:
        a: A vector of length `cone.dim`.
        cone: A symmetric cone or a product of them; by default one Lorentz cone.

    Example:
        >>> A = jc.gallery.lyapunov(jnp.array([1.0, 3.0, 4.0]))
        >>> jc.spectrum(jc.Eigenproblem(A, jc.Lorentz(3))).values.round(6).tolist()
        [-4.0, 6.0]
    """
    a = as_vector("a", a, None if cone is None else cone.dim)
    return jordan.L(Lorentz(a.size) if cone is None else cone, a).as_matrix()


def stein(
    a: Float[ArrayLike, " n"], cone: AbstractCone | None = None
) -> Float[Array, "n n"]:
    """The symmetric matrix of `x -> x - Q(a) x`, with Q the quadratic representation.

    It is a Z-transformation. Its eigenvalues relative to the cone are `1 - t^2` for each
    Jordan eigenvalue t of `a`.

    Args:
        a: A vector of length `cone.dim`.
        cone: A symmetric cone or a product of them; by default one Lorentz cone.

    Example:
        >>> A = jc.gallery.stein(jnp.array([1.0, 3.0, 4.0]))
        >>> jc.spectrum(jc.Eigenproblem(A, jc.Lorentz(3))).values.round(6).tolist()
        [-35.0, -15.0]
    """
    a = as_vector("a", a, None if cone is None else cone.dim)
    quadratic = jordan.Q(Lorentz(a.size) if cone is None else cone, a).as_matrix()
    return jnp.eye(a.size, dtype=a.dtype) - quadratic

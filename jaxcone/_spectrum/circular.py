"""One Lorentz, rotated Lorentz or circular cone, reduced to a circular cone and B = I."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp

from .._arrays import Flag, Scalar, norm
from .._backend import lapack
from .._cones import Circular, Lorentz, RotatedLorentz
from .._cones.rotated import reflect
from .._eigen.problem import Square
from .bordered import Bordered
from .candidates import Candidates, magnitude, rounding_level, slack_level
from .general import add_general
from .symmetric import add_symmetric

Round = Lorentz | RotatedLorentz | Circular


def circular_candidates(
    cone: Round, A: Square, B: Square | None, rows: int, symmetric: bool
) -> Candidates:
    """Every eigenpair on one cone of dimension 2 or more, or the lowest `rows`.

    If A is known to be `symmetric`, the general method is not compiled.
    """
    n, dtype = len(A), A.dtype
    tangent, reduces = jnp.ones((), dtype), jnp.array(True)
    size, basis = magnitude(A), None
    if isinstance(cone, Circular):
        cosine, sine = cone._edge(dtype)
        tangent = sine / cosine
    if isinstance(cone, RotatedLorentz):
        basis = jax.vmap(reflect)(jnp.eye(n, dtype=dtype))
        B = None if B is None else basis @ B @ basis
    if B is not None:
        whitening, tangent, reduces = _whiten(B, tangent)
        basis = whitening if basis is None else basis @ whitening
    if basis is not None:
        A = basis.T @ A @ basis
        size *= jnp.max(jnp.sum(basis**2, axis=0))
    parts = Bordered(A, tangent, jnp.where(size == 0, 1, size))
    # This also turns away a ray, a half-space and a B that is not positive definite.
    reduces &= jnp.isfinite(sum(jnp.sum(leaf) for leaf in jax.tree.leaves(parts)))

    branches = [lambda found: found.doubted(True), partial(add_symmetric, A, parts)]
    branches += [] if symmetric else [partial(add_general, parts)]
    skew = norm(A - A.T) > rounding_level(A) * size
    choice = jnp.where(reduces, 1 + skew, 0)
    found = Candidates.empty(min(rows, 4 * n), n, dtype)
    found = jax.lax.switch(choice, branches, found)
    vectors = found.vectors if basis is None else found.vectors @ basis.T
    if rows < 4 * n:
        return dataclasses.replace(found, vectors=vectors)
    # No spectrum has so many entries, so more room would not help.
    found = found.doubted(found.overflow)
    return dataclasses.replace(found, vectors=vectors, overflow=jnp.array(False))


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

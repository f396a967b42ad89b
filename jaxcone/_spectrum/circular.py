"""The candidates on one Lorentz, rotated Lorentz or circular cone."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp

from .._arrays import norm
from .._eigen.coefficients import Square
from .._eigen.round import Round, round_form
from .bordered import Bordered
from .candidates import Candidates, magnitude, rounding_level
from .elliptic import LARGEST_ORDER, add_elliptic
from .general import add_general
from .symmetric import add_symmetric


def circular_candidates(
    cone: Round, A: Square, B: Square | None, rows: int, symmetric: bool
) -> Candidates:
    """Every eigenpair on one cone of dimension 2 or more, or the lowest `rows`.

    If A is known to be `symmetric`, the general method is not compiled.
    """
    n, dtype = len(A), A.dtype
    size, (basis, q, tangent, reduces) = magnitude(A), round_form(cone, B, dtype)
    if basis is not None:
        A = basis.T @ A @ basis
        size *= jnp.max(jnp.sum(basis**2, axis=0))
    size = jnp.where(size == 0, 1, size)
    parts = Bordered(A, tangent, size)
    # This also turns away a ray, a half-space and a B that is not positive definite.
    reduces &= jnp.isfinite(sum(jnp.sum(leaf) for leaf in jax.tree.leaves(parts)))

    branches = [lambda found: found.doubted(True), partial(add_symmetric, A, parts)]
    branches += [] if symmetric else [partial(add_general, parts)]
    skew = norm(A - A.T) > rounding_level(A) * size
    choice = jnp.where(reduces, 1 + skew, 0)
    if q is not None and 3 <= n <= LARGEST_ORDER:
        elliptic = ~reduces & (q[0] > 0) & (q[1] < 0) & jnp.all(jnp.isfinite(A))
        choice = jnp.where(elliptic, len(branches), choice)
        branches.append(partial(add_elliptic, A, q, size))
    found = Candidates.empty(min(rows, 4 * n), n, dtype)
    found = jax.lax.switch(choice, branches, found)
    vectors = found.vectors if basis is None else found.vectors @ basis.T
    if rows < 4 * n:
        return dataclasses.replace(found, vectors=vectors)
    # No spectrum on a circular cone has so many entries, and any other is left in doubt.
    found = found.doubted(found.overflow)
    return dataclasses.replace(found, vectors=vectors, overflow=jnp.array(False))

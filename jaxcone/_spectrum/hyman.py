"""All roots of a small matrix's polynomials, by arithmetic that a batch shares.

For a Hessenberg T, Hyman's recurrence gives the x(z) that has a last entry of 1 and meets
all rows of `(T - z I) x = 0` but the first. The residual r(z) of that row is a multiple of
the characteristic polynomial, and `x'Qx` is a polynomial of degree 2 (n - 1). Ehrlich and
Aberth's iteration finds all roots of both (Bini, Gemignani and Tisseur, "The Ehrlich-Aberth
method for the nonsymmetric tridiagonal eigenvalue problem").

A disc of radius `d abs(f / f')` holds a root of a polynomial f of degree d. So if d such
discs are disjoint, each holds exactly one, and none is missing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._arrays import Flag, Scalar, divide
from .._eigen.coefficients import Square
from .._linalg.tolerances import epsilon, rounding

_STEPS = 60
"""Simple roots take about 10 at order 6 and 30 at order 24. Others are left in doubt."""
_APART = 4
"""The factor by which the discs may grow and stay disjoint, as their radii are of first
order in the noise."""

_Points = Complex[Array, " roots"]


class Roots(NamedTuple):
    """Those of r, and then those of `x'Qx` if it was asked for."""

    values: _Points
    radii: Float[Array, " roots"]
    """They also cover the roots of every matrix within the noise."""
    real: Bool[Array, " roots"]
    vectors: Float[Array, "roots n"]
    """x at the real roots, of norm 1 and in the matrix's own basis."""
    simple: Flag
    """Whether all the discs are disjoint."""


def roots_of(M: Square, order: Array | int, noise: Scalar, boundary: bool) -> Roots:
    """For a matrix of norm 1 that is zero outside its leading block of that order.

    Q is `diag(1, -1, ..., -1)`, which the reflections that give T keep.
    """
    n, (T, basis) = len(M), _hessenberg(M)
    on_boundary = np.arange(3 * n - 2 if boundary else n) >= n
    ranks = np.arange(on_boundary.size) - n * on_boundary
    degrees = jnp.where(on_boundary, 2 * n - 2, order).astype(M.dtype)
    live = ranks.astype(M.dtype) < degrees
    pairs = live[:, None] & live[None] & ~np.eye(ranks.size, dtype=bool)
    rivals = pairs & (on_boundary[:, None] == on_boundary[None])

    def polynomials(z: _Points, errors: Array | None = None) -> tuple[_Points, Array]:
        x, r = _recurrence(T, order, z, errors)
        form = 2 * x[0] * x[0] - jnp.sum(x * x, axis=0)
        return jnp.where(on_boundary, form, r) if boundary else r, x

    def step(state: tuple) -> tuple:
        z, _, count = state
        (f, _), (slope, _) = jax.jvp(polynomials, (z,), (jnp.ones_like(z),))
        pull = jnp.sum(jnp.where(rivals, _inverse(z[None] - z[:, None]), 0), axis=0)
        change = f * _inverse(slope - f * pull)
        change = jnp.where(live & jnp.isfinite(change), change, 0)
        return z - change, jnp.max(_square(change)), count + 1

    # The elliptic law of Girko and Sommers says where the eigenvalues of random data lie.
    angles = (2 * np.pi * (ranks + 0.3)).astype(M.dtype) / degrees
    skew, size = 0.8 * jnp.sum(M * M.T), 0.9 * jax.lax.rsqrt(degrees[0])
    z = jax.lax.complex(
        size * (1 + skew) * jnp.cos(angles), size * (1 - skew) * jnp.sin(angles)
    )
    z = jax.lax.while_loop(
        lambda state: (state[1] > epsilon(M.dtype)) & (state[2] < _STEPS),
        step,
        (z, jnp.ones_like(size), 0),
    )[0]

    # Errors e in the rows change f by w'e, and a change E of the matrix gives e = E x.
    (f, x), (slope, dx) = jax.jvp(polynomials, (z,), (jnp.ones_like(z),))
    pull = jax.vjp(lambda errors: polynomials(z, errors)[0], jnp.zeros_like(x))[1]
    x2, w2 = (jnp.sum(_square(v), axis=0) for v in (x, *pull(jnp.ones_like(z))))
    spread = noise * jnp.sqrt(x2) * jnp.sqrt(w2)
    spread += jnp.where(on_boundary, rounding(M.dtype) * x2, 0)
    radii = (degrees * jnp.abs(f) + spread) / jnp.abs(slope)
    gaps = _square(z[:, None] - z[None])
    apart = gaps > (_APART * (radii[:, None] + radii[None])) ** 2
    # The last correction may lie below the spacing of z, and x still needs it.
    x = (x - (f * _inverse(slope))[None] * dx).real
    x = jnp.sum(basis.T[:, None, :] * x[:, :, None], axis=0)
    x *= jax.lax.rsqrt(jnp.sum(x * x, axis=1))[:, None]
    simple = jnp.all(apart | ~pairs) & jnp.all(jnp.isfinite(radii) | ~live)
    radii = jnp.where(live, radii, 0)
    return Roots(z, radii, (jnp.abs(z.imag) <= radii) & live, x, simple)


def _square(z: Array) -> Array:
    return z.real**2 + z.imag**2


def _inverse(z: Array) -> Array:
    """`1 / z`, without the branches that guard a complex division."""
    scale = 1 / _square(z)
    return jax.lax.complex(scale * z.real, -scale * z.imag)


def _hessenberg(M: Square) -> tuple[Square, Square]:
    """T and the orthogonal U with `M = U T U'`, whose first column is the first axis."""
    n, identity = len(M), np.eye(len(M), dtype=M.dtype)

    def reflect(both: Array, masks: tuple[Array, ...]) -> tuple[Array, None]:
        column, head, below = masks
        v = below * jnp.sum(both[:n] * column[None], axis=1)
        v += head * jnp.copysign(jnp.sqrt(jnp.sum(v * v)), jnp.sum(head * v))
        w = divide(2 * v, jnp.sum(v * v))
        both -= jnp.sum(both * v[None], axis=1)[:, None] * w[None]
        rows = jnp.sum(both[:n] * v[:, None], axis=0)
        return both - jnp.pad(w, (0, n))[:, None] * rows[None], None

    masks = identity[:-2], identity[1:-1], np.triu(1 - identity)[:-2]
    both = jax.lax.scan(reflect, jnp.concatenate([M, identity]), masks)[0]  # pyright: ignore[reportArgumentType]
    return both[:n], both[n:]


def _recurrence(
    T: Square, order: Array | int, z: _Points, errors: Array | None
) -> tuple[Complex[Array, "n roots"], _Points]:
    """x and r, with the errors added to the rows of `(T - z I) x`."""
    n, rows = len(T), np.arange(len(T))
    steps = jnp.where(rows[1:] < order, -1 / jnp.diagonal(T, -1), 0)
    ones = (rows + 1 == order).astype(T.dtype)

    def column(carry: tuple, data: tuple) -> tuple:
        (sums, x), (j, entries, factor, one) = carry, data
        x = jax.lax.complex(x.real + one, x.imag)
        sums += _scaled(entries[:, None], x[None])
        residual = jax.lax.dynamic_index_in_dim(sums, j, keepdims=False) - z * x
        return (sums, _scaled(factor, residual)), x

    sums = jnp.zeros((n, z.size), z.dtype) if errors is None else errors
    data = rows.astype(np.uint32), T.T, jnp.append(jnp.ones_like(ones[0]), steps), ones
    (_, r), x = jax.lax.scan(column, (sums, jnp.zeros_like(z)), data, reverse=True)
    return x, r


def _scaled(factor: Array, z: Array) -> Array:
    return jax.lax.complex(factor * z.real, factor * z.imag)

"""The spectrum of a small matrix all of whose roots are simple, as most matrices' are.

Nothing here branches on the data or calls a library, so a batch runs in lockstep. The
arithmetic is float64, and the list counts only if it holds for all data within rounding.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import Flag, Vector, norm
from .._backend.lanes import when_lane
from .._backend.staging import staged
from .._cones import Orthant
from .._eigen import Eigenproblem, Spectrum
from .._eigen.coefficients import Square
from .._eigen.round import Round, round_form, slack_level
from .._problem.matrices import is_dense
from .candidates import noise_level
from .hyman import Roots, roots_of
from .verify import listed, polished_level

_LARGEST_ROUND, _LARGEST_ORTHANT = 24, 8
_MOST_PAIRS = 64
"""Those that are verified. An orthant seldom has more, among a thousand roots."""
_IN_CACHE = 2**12
"""The squares of the orders, summed over the matrices that a CPU takes at a time."""


class _Pairs(NamedTuple):
    """Unit vectors, which of them are eigenvectors, and whether that is certain."""

    vectors: Float[Array, "rows n"]
    kept: Bool[Array, " rows"]
    certain: Flag


def is_small(problem: Eigenproblem) -> bool:
    """Whether `simple_spectrum` applies."""
    cone, plain = problem.cone, problem.B is None and problem.C is None
    largest = _LARGEST_ORTHANT * isinstance(cone, Orthant)
    largest += _LARGEST_ROUND * isinstance(cone, Round)
    return plain and is_dense(problem.A) and 2 <= cone.dim <= largest


def simple_spectrum(
    problem: Eigenproblem, tol: float, capacity: int
) -> tuple[Spectrum, Flag]:
    """The spectrum, and whether it is verified and proved complete."""
    A, n = jnp.asarray(problem.A), problem.cone.dim
    orthant = isinstance(problem.cone, Orthant)
    rows = min(n * 2 ** (n - 1) if orthant else 3 * n - 2, _MOST_PAIRS)
    like = jnp.zeros(rows, A.dtype), jnp.zeros((rows, n), A.dtype), jnp.array(False)
    width = max(_IN_CACHE // (n * n * (2**n if orthant else 3)), 1)

    def pairs(data: tuple, blank: tuple) -> tuple:
        return when_lane(
            jnp.array(True), partial(_ascending, A.dtype), data, blank, width
        )

    values, vectors, certain = staged(
        pairs, like, (problem.cone, A), like, dtype=np.dtype(np.float64)
    )
    filled = ~jnp.isnan(values)
    found = listed(problem, values, vectors, filled, tol)
    exact = found.residuals <= polished_level(A.dtype, tol)
    return _resized(found, capacity), certain & (jnp.sum(exact) == jnp.sum(filled))


def _ascending(precision: np.dtype, data: tuple, blank: tuple) -> tuple:
    """The distinct values padded with NaN, their vectors, and whether they are certain."""
    (cone, A), rows, noise = data, len(blank[0]), noise_level(precision)
    if isinstance(cone, Orthant):
        x, kept, certain = _on_orthant(A, noise)
    else:
        x, kept, certain = _on_round(cone, A, noise)
    values = jnp.where(kept, jnp.sum(x * _times(A, x), axis=1), jnp.inf)
    order = jnp.argsort(values)[:rows]
    values, x = values[order], x[order]
    # Values that the rounding of the data cannot tell apart are one.
    sizes = jnp.sqrt(jnp.sum(_times(jnp.abs(A), jnp.abs(x)) ** 2, axis=1))
    gaps = jnp.diff(values) / jnp.maximum(sizes[1:], sizes[:-1])
    same = gaps <= noise
    certain &= ~jnp.any(~same & (gaps <= 2 * slack_level(A.dtype)))
    new = jnp.append(True, ~same) & jnp.isfinite(values)
    return jnp.where(new, values, jnp.nan), x, certain & (jnp.sum(kept) <= rows)


def _times(A: Square, rows: Array) -> Array:
    """A times each row, in a form that XLA fuses."""
    return jnp.sum(A.T[None] * rows[:, :, None], axis=1)


def _shifted_roots(
    A: Square, order: Array | int, noise: float, boundary: bool
) -> tuple[Roots, Vector]:
    """The roots for A less its mean eigenvalue, and their real parts for A."""
    identity = jnp.diag(np.arange(len(A)) < order).astype(A.dtype)
    shift = jnp.trace(A) / jnp.trace(identity)
    size, spread = norm(A), norm(A - shift * identity)
    # A matrix of order 1 has no spread, and any unit serves.
    unit = jnp.where(jnp.equal(order, 1), size, spread)
    roots = roots_of(
        (A - shift * identity) / unit, order, noise * size / unit, boundary
    )
    return roots, shift + unit * roots.values.real


def _on_round(cone: Round, A: Square, noise: float) -> _Pairs:
    """Inside the cone r = 0; on its boundary `x'Qx = 0`, and `r / x[0]` must be positive.

    Each sign is certain, since neither polynomial has a root near one of the other.
    """
    n, (basis, _, tangent, _) = len(A), round_form(cone, None, A.dtype)
    if basis is not None:
        A = _times(basis, _times(basis, A).T).T
    # In these coordinates the cone is Lorentz's.
    stretch = jnp.where(np.arange(n) == 0, 1, tangent)
    A = A * stretch[None] / stretch[:, None]
    roots, values = _shifted_roots(A, n, noise, boundary=True)
    x = roots.vectors * jnp.sign(roots.vectors[:, :1])
    inside, pressed = x[:, 0] ** 2 > 0.5, _times(A, x)[:, 0] > values * x[:, 0]
    kept = roots.real & jnp.where(np.arange(len(x)) < n, inside, pressed)
    x *= stretch[None]
    x *= jax.lax.rsqrt(jnp.sum(x * x, axis=1))[:, None]
    moderate = jnp.abs(jnp.log(tangent)) < -np.log(noise) / 4
    return _Pairs(
        x if basis is None else _times(basis, x), kept, roots.simple & moderate
    )


def _on_orthant(A: Square, noise: float) -> _Pairs:
    """An eigenvector on a support counts if it is positive, and y is positive off it."""
    n = len(A)
    supports = (np.arange(1, 2**n)[:, None] >> np.arange(n)) % 2 == 1

    def on_support(width: int, indices: Array, order: Array) -> _Pairs:
        inside = np.arange(n) < order
        columns = jnp.where(inside[None, :width], A[indices][:, indices[:width]], 0)
        block = jnp.where(inside[:width, None], columns[:width], 0)
        roots, _ = _shifted_roots(block, order, noise, boundary=False)
        x = roots.vectors * jnp.sign(jnp.sum(roots.vectors, axis=1))[:, None]
        # To first order, noise turns x by each other root's radius over its distance.
        gaps = jnp.abs(roots.values[:, None] - roots.values[None])
        turns = jnp.where(np.eye(width, dtype=bool), 0, roots.radii[None] / gaps)
        drift = 4 * (jnp.sum(turns, axis=1) + noise)
        y = _times(columns / jax.vmap(norm)(columns)[:, None], x)
        x = jnp.pad(x, [(0, 0), (0, n - width)])
        least = jnp.min(jnp.where(inside[None], x, y), axis=1)
        clear = jnp.all(~roots.real | (jnp.abs(least) > drift))
        x = jnp.where(inside[None], x, 0)[:, jnp.argsort(indices)]
        return _Pairs(x, roots.real & (least > 0), roots.simple & clear)

    # The smaller half of the supports is padded to half of the order.
    orders, half, parts = supports.sum(axis=1), max((n + 1) // 2, 2), []
    for width, chosen in (half, orders <= half), (n, orders > half):
        if chosen.any():
            indices = np.argsort(~supports[chosen], axis=1, kind="stable")
            parts.append(jax.vmap(partial(on_support, width))(indices, orders[chosen]))  # pyright: ignore[reportArgumentType]
    vectors, kept, certain = zip(*parts, strict=True)
    return _Pairs(
        jnp.concatenate([x.reshape(-1, n) for x in vectors]),
        jnp.concatenate([*map(jnp.ravel, kept)]),
        jnp.all(jnp.concatenate(certain)),
    )


def _resized(found: Spectrum, capacity: int) -> Spectrum:
    """With that many rows: the lowest values, or padding."""
    overflow = found.count > capacity
    return dataclasses.replace(
        found._resized(capacity),
        count=jnp.minimum(found.count, capacity),
        overflow=overflow,
        complete=~overflow,
    )

"""A problem split into the blocks of its cone. The spectrum is the union of theirs."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arrays import Flag, divide, largest, norm
from .._backend import lapack
from .._cones import AbstractCone, Orthant, Zero
from .._cones.product import as_product
from .._eigen.coefficients import Square
from .._eigen.round import Round, slack_level
from .candidates import Candidates, noise_level, or_zeros
from .circular import circular_candidates
from .orthant import LARGEST_GROUP, orthant_candidates


class Blocks:
    """The coordinates of a cone, sorted by the enumeration that serves them."""

    def __init__(self, cone: AbstractCone):
        product = as_product(cone)
        indices = product._layout.split(np.arange(cone.dim))  # pyright: ignore[reportArgumentType]
        self.round: list[tuple[Round, np.ndarray]] = []
        """Stacked equal cones, with one row of coordinates for each."""
        self.owners = np.full(cone.dim, -1)
        """The block of each coordinate: 0 for the orthant, and -1 where x is 0."""
        self.supported = True
        for group, where in zip(product._groups, map(np.asarray, indices), strict=True):
            if isinstance(group, Orthant | Round) and group.dim == 1:
                self.owners[where] = 0
            elif isinstance(group, Round):
                self.round.append((group, where))
                self.owners[where] = 1 + where[:, :1]
            elif not isinstance(group, Zero):
                self.supported = False
        self.orthant = np.flatnonzero(self.owners == 0)

    @property
    def orthant_bound(self) -> int:
        """The most eigenvalues that the orthant's coordinates can contribute."""
        size = len(self.orthant)
        return size * 2 ** max(min(size, LARGEST_GROUP) - 1, 0)

    @property
    def bound(self) -> int:
        """The most entries that a complete spectrum can have."""
        sizes = [len(where) * (3 * where.shape[1] - 2) for _, where in self.round]
        return max(self.orthant_bound + sum(sizes), 1)


def enumerate_blocks(
    cone: AbstractCone, A: Square, B: Square | None, rows: int, symmetric: bool
) -> Candidates:
    """The candidates of all blocks; `rows` limits those of each."""
    blocks, n = Blocks(cone), len(A)
    finite = jnp.all(jnp.isfinite(A)) & (B is None or jnp.all(jnp.isfinite(B)))
    usable = finite & _is_definite(B, blocks.owners >= 0 if blocks.supported else None)
    single = _multiple_of_mass(cone, A, B)
    trivial = usable & single.filled[0]
    single = dataclasses.replace(
        single, values=jnp.where(trivial, single.values, jnp.nan)
    )
    if not blocks.supported:
        return single.doubted(~trivial)

    owners = jnp.asarray(blocks.owners, jnp.int32)
    coupling = (
        (owners[:, None] != owners[None, :])
        & (owners[:, None] >= 0)
        & (owners[None, :] >= 0)
    )
    for M in (A,) if B is None else (A, B):
        usable &= _is_negligible(M, coupling)

    def everything() -> Candidates:
        lists = [_round_blocks(*group, A, B, rows, symmetric) for group in blocks.round]
        if len(where := blocks.orthant):
            found = orthant_candidates(
                *_take(A, B, where), min(rows, blocks.orthant_bound)
            )
            lists.append(_placed(found, where, n))
        return Candidates.empty(0, n, A.dtype).joined(*lists)

    needed = usable & ~trivial
    found = or_zeros(needed, everything)
    found = dataclasses.replace(found, values=jnp.where(needed, found.values, jnp.nan))
    return single.joined(found).doubted(~(usable | trivial))


def _is_negligible(M: Square, coupling: Array) -> Flag:
    """Whether the entries between blocks are rounding errors of the columns they are in."""
    own = jnp.max(jnp.where(coupling, 0, jnp.abs(M)), axis=0)
    return jnp.all(~coupling | (jnp.abs(M) <= noise_level(M.dtype) * own[None, :]))


def _is_definite(B: Square | None, live: np.ndarray | None) -> Flag:
    """Whether x'Bx > 0 for every x != 0 on the live coordinates."""
    if B is None:
        return jnp.array(True)
    B = B if live is None else B[np.ix_(live, live)]
    return jnp.all(jnp.isfinite(lapack.cholesky(B)))


def _multiple_of_mass(cone: AbstractCone, A: Square, B: Square | None) -> Candidates:
    """The one eigenvalue of A = lambda B, on any cone; empty for any other A."""
    n, dtype = len(A), A.dtype
    B = jnp.eye(n, dtype=dtype) if B is None else B
    value = divide(jnp.trace(A), jnp.trace(B))
    ramp = jnp.linspace(2, 1, n, dtype=dtype)
    x = cone._project(ramp)
    x = jnp.where(jnp.any(x != 0), x, cone._project(-ramp))
    fits = largest(A - value * B) <= noise_level(dtype) * largest(A) / n
    radius = slack_level(dtype) * jnp.abs(value)
    return Candidates.empty(1, n, dtype).add(fits & (norm(x) > 0), value, x, radius)


def _round_blocks(
    cones: Round,
    where: np.ndarray,
    A: Square,
    B: Square | None,
    rows: int,
    symmetric: bool,
) -> Candidates:
    def block(pair: tuple[Round, Array]) -> Candidates:
        cone, where = pair
        found = circular_candidates(cone, *_take(A, B, where), rows, symmetric)
        return _placed(found, where, len(A))

    if where.shape == (1, len(A)):
        cone = jax.tree.map(lambda leaf: leaf[0], cones)
        return circular_candidates(cone, A, B, rows, symmetric)
    return jax.tree.map(
        lambda leaf: jnp.any(leaf) if leaf.ndim == 1 else jax.lax.collapse(leaf, 0, 2),
        jax.lax.map(block, (cones, jnp.asarray(where))),
    )


def _take(
    A: Square, B: Square | None, where: Array | np.ndarray
) -> tuple[Square, Square | None]:
    grid = jnp.ix_(where, where)
    return A[grid], None if B is None else B[grid]


def _placed(found: Candidates, where: Array | np.ndarray, n: int) -> Candidates:
    """The candidates of one block, with vectors of the full length."""
    blank = jnp.zeros((len(found.values), n), found.vectors.dtype)
    return dataclasses.replace(found, vectors=blank.at[:, where].set(found.vectors))

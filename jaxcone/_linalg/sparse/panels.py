"""The elimination of several columns at once, by dense arithmetic.

For a panel with the triangle K11 = L11 D L11' and the rows K21 below it,

    U21 = K21 inv(L11)',    K22 -= U21 inv(D) U21'.

The rows are cut into tiles of one height, so one compiled shape serves every panel.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..tolerances import epsilon, half_precision
from .layout import per_lane

PANEL = 16
"""The most columns in a panel."""
TILE = 32
"""The rows in a tile."""


def panel_seconds(rows: np.ndarray) -> np.ndarray:
    """The rough time for a panel: each tile's elimination, and each pair's product."""
    tiles = np.maximum(np.ceil(rows / TILE), 1)
    return 5e-6 * tiles + 2.5e-6 * tiles * (tiles + 1) / 2


def safe_pivots(pivots: Array, sizes: Array, signs: Array) -> Array:
    """The pivots, with a replacement for any of the wrong sign or lost to rounding.

    A pivot's size is the sum of the magnitudes of the terms that made it. A replacement
    well above their rounding error keeps that error out of later columns.
    """
    lost = signs * pivots <= epsilon(pivots.dtype) * sizes
    sizes = jnp.where(sizes == 0, 1, sizes)
    replacement = jnp.maximum(half_precision(pivots.dtype) * sizes, jnp.abs(pivots))
    return jnp.where(lost, signs * replacement, pivots)


def eliminate(block: Array, sizes: Array, signs: Array) -> tuple[Array, Array]:
    """D, and the result [D L11', U21'] of row operations on [K11, K21'].

    Args:
        block: [K11, K21'], of shape (tiles, PANEL, PANEL + TILE, *lanes).
        sizes: Those of K11's diagonal entries, of shape (tiles, PANEL, *lanes).
        signs: The pivots' expected signs, shaped to broadcast against `sizes`.
    """
    numbers = per_lane(jnp.arange(PANEL, dtype=jnp.int32)[None], sizes)

    def column(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # A pivot takes the place of its size, which is needed no more.
        block, sizes = carry

        def at(array: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(
                array, j, 1, axis=1, allow_negative_indices=False
            )

        row = at(block)[:, 0]
        pivot = safe_pivots(at(row), at(sizes), at(signs))
        multipliers = jnp.where(numbers > j, row[:, :PANEL] / pivot, 0)
        sizes += jnp.abs(multipliers * row[:, :PANEL])
        block -= multipliers[:, :, None] * row[:, None]
        return block, jnp.where(numbers == j, pivot, sizes)

    block, pivots = jax.lax.fori_loop(
        np.int32(0), np.int32(PANEL), column, (block, sizes)
    )
    return pivots, block

"""The one equilibration, after Ruiz.

Each pass divides every row and column by the square root of its size. See Ruiz, "A
scaling algorithm to equilibrate both rows and columns norms in matrices".
"""

from collections.abc import Callable

import jax.numpy as jnp

from .._arrays import Vector, power_of_two
from .._backend.lanes import repeat_while

Sizes = Callable[[Vector, Vector], tuple[Vector, Vector]]
"""From factors (r, c) to the sizes of the rows and columns of `diag(r) M diag(c)`."""

_AT_ONCE = 5
"""The passes that well-scaled data need."""


def ruiz(
    sizes: Sizes, rows: Vector, columns: Vector, passes: int = 10
) -> tuple[Vector, Vector]:
    """The given factors, times the powers of two that bring all sizes near 1.

    Powers of two round nothing. A row or column of size zero keeps its factor. Rows
    stay in proportion if `sizes` gives them one size, as a cone block needs.
    """

    def one_pass(carry: tuple) -> tuple:
        rows, columns, count, _ = carry
        steps = power_of_two(jnp.sqrt(jnp.concatenate(sizes(rows, columns))))
        rows, columns = rows / steps[: rows.size], columns / steps[rows.size :]
        return rows, columns, count + 1, jnp.any(steps != 1) & (count + 1 < passes)

    start = rows, columns, jnp.int32(0), jnp.array(True)
    return repeat_while(lambda carry: carry[-1], one_pass, start, _AT_ONCE)[:2]

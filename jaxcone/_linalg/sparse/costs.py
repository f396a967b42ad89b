"""What the parts of a factorisation cost on each kind of platform.

The figures are rough seconds for one lane, with the six solves that usually follow. They
only rank plans. An accelerator's are for 512 lanes, which share the launch of a kernel.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._backend.platforms import by_platform

_Result = TypeVar("_Result")

SOLVES = 6


class Costs(NamedTuple):
    """Those of one platform."""

    step: float
    """One step of a sweep, apart from its terms."""
    term: float
    """A product of gathered numbers."""
    level: float
    """A batch of dense blocks, apart from the blocks."""
    dense: tuple[float, float, float, float, float]
    """A dense block: itself, a pivot, a stored number, an update, a multiplication."""
    stage: float
    """What one more shape of block must save to be worth its time in the compiler."""
    widths: tuple[int, ...]
    """The numbers of pivots in a block that are tried."""
    rows: int
    """Blocks with up to this many rows below them may be padded to one height."""
    single: tuple[float, float]
    """Columns with up to so many rows, and below that level, are never put in a block."""

    def block(self, width: Any, height: Any = 0) -> Any:
        """A block of `width` pivots, with `height` rows below it."""
        block, pivot, stored, update, product = self.dense
        own = width * (width + height)
        products = width * (width**2 / 3 + width * height + height**2)
        return (
            block
            + pivot * width
            + stored * own
            + update * height**2
            + product * products
        )

    def root(self, order: Any) -> Any:
        """A dense matrix of each order."""
        return np.where(order > 0, self.level + self.block(1.0 * order), 0)


CPU = Costs(
    step=3e-8,
    term=5e-10,
    level=4e-6,
    dense=(1e-5, 1e-7, 1.2e-8, 5e-9, 6e-11),
    stage=5e-5,
    widths=(16, 32, 64),
    rows=24,
    single=(12, np.inf),
)
ACCELERATOR = Costs(
    step=3e-8,
    term=1e-11,
    level=1e-6,
    dense=(0, 4e-9, 5e-11, 2e-11, 3e-13),
    stage=1e-7,
    widths=(8, 16, 32, 64, 128),
    rows=64,
    single=(4, 3),
)


def with_costs(function: Callable[[Costs], _Result]) -> _Result:
    """`function(costs)`, for the platform that the program is lowered for."""
    return by_platform(
        cpu=lambda: function(CPU), accelerator=lambda: function(ACCELERATOR)
    )

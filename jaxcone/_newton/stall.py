"""The one test for a stall: too many steps in a row without a clear gain."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

from .._arrays import Flag, Scalar


class Progress(NamedTuple):
    """The merit after the last step that gained, and the number of steps since."""

    record: Scalar
    idle: Int[Array, ""]

    @classmethod
    def start(cls, like: Scalar) -> Self:
        """No record yet, so that any finite merit is a gain."""
        return cls(jnp.full_like(like, jnp.inf), jnp.zeros((), jnp.int32))

    def after(self, merit: Scalar, factor: ArrayLike) -> "Progress":
        """One step later. It gains if `merit < factor * record`, which NaN never is."""
        gained = merit < factor * self.record
        return Progress(
            jnp.where(gained, merit, self.record), jnp.where(gained, 0, self.idle + 1)
        )

    def stalled(self, patience: ArrayLike) -> Flag:
        """Whether the last `patience` steps all failed to gain."""
        return self.idle >= patience

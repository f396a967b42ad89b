"""Results that `vmap` or `scan` has stacked, as sequences of single results."""

import abc
import math
from collections.abc import Iterator
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import is_traced


class AbstractResult(eqx.Module):
    """A result whose arrays may all begin with the same batch axes."""

    @property
    @abc.abstractmethod
    def _batch(self) -> tuple[int, ...]:
        """The shape of the batch, which is () for a single result."""

    @abc.abstractmethod
    def _trimmed(self) -> Self:
        """A single result without its padding, unless it is traced."""

    def __len__(self) -> int:
        if not self._batch:
            raise TypeError(
                f"This {type(self).__name__} is a single result: only a batch of them, "
                "from `vmap` or `scan`, has a length and can be indexed."
            )
        return self._batch[0]

    def __getitem__(self, index: Any) -> Self:
        len(self)
        batch, size = self._batch, math.prod(self._batch)
        # NumPy refuses an index out of range, which JAX would clamp.
        lanes = (jnp if is_traced(index) else np).arange(size).reshape(batch)[index]
        part = jax.tree.map(
            lambda leaf: leaf.reshape(size, *leaf.shape[len(batch) :])[lanes], self
        )
        return part if part._batch else part._trimmed()

    def __iter__(self) -> Iterator[Self]:
        return map(self.__getitem__, range(len(self)))

    def __bool__(self) -> bool:
        # Python would otherwise ask for the length.
        return True

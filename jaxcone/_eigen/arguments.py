"""Checks of the arguments that the functions for eigenproblems share."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from .problem import Eigenproblem


def as_eigenproblem(name: str, value: Any) -> Eigenproblem:
    """Check that an argument is an eigenproblem."""
    if not isinstance(value, Eigenproblem):
        raise TypeError(
            f"`{name}` must be an Eigenproblem, got {type(value).__name__}."
        )
    return value


def as_key(key: Any) -> PRNGKeyArray:
    """One typed random key."""
    if eqx.is_array(key) and key.dtype == np.uint32 and key.ndim == 1:
        key = jax.random.wrap_key_data(key)
    typed = eqx.is_array(key) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not typed or key.ndim:
        raise TypeError(
            f"`key` must be one key such as jax.random.key(0), got {key!r}."
        )
    return key

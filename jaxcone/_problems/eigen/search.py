"""`search`: eigenvalues from many random starts."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from ..._arrays import as_count, is_traced, stop_gradient
from ..._newton.driver import Limits
from ..base import choose_limits, choose_method
from ..matrices import dtype_of
from .merge import as_spectrum, merge
from .method import AbstractEigenMethod
from .problem import Eigenproblem
from .result import Spectrum


def search(
    problem: Eigenproblem,
    method: AbstractEigenMethod | None = None,
    *,
    key: PRNGKeyArray,
    starts: int = 1000,
    capacity: int | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    progress: bool | Callable[[int, Spectrum], object] | None = None,
    mesh: jax.sharding.Mesh | None = None,
) -> Spectrum:
    """Look for eigenvalues from many random starts."""
    chosen = choose_method(problem, method)
    starts = as_count("starts", starts, least=1)
    limits = choose_limits(chosen, dtype_of(problem.A), tol, max_steps)
    if not is_traced(problem) and not all(
        jnp.all(jnp.isfinite(leaf))
        for leaf in jax.tree.leaves(problem)
        if eqx.is_array(leaf)
    ):
        raise ValueError("`problem` must have finite entries, got NaN or infinity.")
    found = _search(problem, chosen, key, starts, capacity or starts, limits)._trimmed()
    if callable(progress):
        progress(starts, found)
    return found


@eqx.filter_jit
@jax.default_matmul_precision("highest")
def _search(
    problem: Eigenproblem,
    method: AbstractEigenMethod,
    key: PRNGKeyArray,
    starts: int,
    capacity: int,
    limits: Limits,
) -> Spectrum:
    problem = stop_gradient(problem)
    indices = jnp.arange(starts, dtype=jnp.int32)
    pairs = method._sample(problem, key, indices, starts, limits)
    merged, overflow = merge(pairs, capacity)
    converged = jnp.sum(pairs.hits)
    return as_spectrum(
        problem, merged, limits.tol, converged=converged, overflow=overflow
    )

"""Projection onto a small polyhedral cone, by Lawson and Hanson's active-set method."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Scalar, Vector
from .._backend import lapack


def project_polyhedral(
    normals: Float[Array, "rows n"], point: Vector, slack: Scalar
) -> tuple[Vector, Float[Array, " rows"]]:
    """The nearest t with `normals @ t >= -slack`, as `point + normals.T @ z`, and z >= 0.

    The cone may well have no interior, and the answer must be exact to rounding, so
    this pivots where an interior-point method would struggle. The caller checks the
    result, as the number of pivots is capped.
    """
    rows = len(normals)

    def violations(z: Array, active: Array) -> Array:
        return jnp.where(active, 0, normals @ (point + z @ normals))

    def unfinished(state: tuple) -> Array:
        z, active, settled, pivots = state
        return (~settled | (jnp.min(violations(z, active)) < -slack)) & (
            pivots < 6 * rows
        )

    def pivot(state: tuple) -> tuple:
        z, active, settled, pivots = state
        active = active.at[jnp.argmin(violations(z, active))].max(settled)
        goal = lapack.lstsq(jnp.where(active[None, :], normals.T, 0), -point)[0]
        goal = jnp.where(active, goal, 0)
        # Move towards the goal until a multiplier reaches 0, and release that one.
        blocked = active & (goal < 0)
        lengths = jnp.where(blocked, z / jnp.where(blocked, z - goal, 1), 1)
        released = blocked & (lengths == jnp.min(lengths))
        z = jnp.where(released, 0, jnp.maximum(z + jnp.min(lengths) * (goal - z), 0))
        return z, active & ~released, ~jnp.any(blocked), pivots + 1

    start = jnp.zeros(rows, point.dtype), jnp.zeros(rows, bool), jnp.array(True), 0
    z = jax.lax.while_loop(unfinished, pivot, start)[0]
    return point + z @ normals, z

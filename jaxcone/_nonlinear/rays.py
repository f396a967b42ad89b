"""The test for a ray along which a nonlinear program's objective falls without limit."""

import jax
import jax.numpy as jnp

from .._arrays import Vector, norm
from .._linalg.tolerances import epsilon
from .._problem.sizes import by_block, magnitudes
from .scaling import Scaled


def descent_ray(scaled: Scaled, x: Vector, step: Vector, tol: float) -> Vector:
    """The direction of a scaled step, unscaled and of norm 1, if it is a ray; else zero.

    Far along a ray the constraints hold, to `tol` times the terms that grow with the
    distance, and f still falls at least half as fast as at x. That holds up to rounding:
    any more would let a heavy term hide the curvature of a light one.
    """
    cone = scaled.program.stacked_cone
    ray = step / scaled.x_norm(step)
    ray = jnp.where(jnp.abs(ray) > tol * scaled.scaling.x_size, ray, 0)
    # This is beyond any bound that stands for infinity.
    distance = epsilon(x.dtype) ** -3
    far = x + distance * ray

    near, J = jax.linearize(scaled.g, x)
    g = (scaled.g(far) - near) / distance
    rows = by_block(cone, magnitudes(J, x, g)[0](jnp.abs(ray)) + jnp.abs(g))
    feasible = jnp.all(jnp.abs(g - cone._project(g)) <= tol * rows)

    slope = jax.jvp(scaled.f, (x,), (ray,))[1]
    gradient, Q = jax.linearize(jax.grad(scaled.f), far)
    curvature = jnp.abs(ray) @ magnitudes(Q, x, x)[0](jnp.abs(ray))
    noise = 2 * epsilon(x.dtype) * distance * curvature
    falling = (slope < 0) & (gradient @ ray <= slope / 2 + noise)
    ray *= scaled.scaling.columns
    return jnp.where(feasible & falling, ray / norm(ray), 0)

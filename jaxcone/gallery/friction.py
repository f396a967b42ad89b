"""Contact with Coulomb friction, as a complementarity problem."""

import warnings
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._arrays import (
    Scalar,
    Vector,
    as_count,
    as_real,
    as_vector,
    divide,
    is_traced,
    largest,
    norm,
)
from .._complementarity import Complementarity
from .._complementarity.sets import negligible
from .._cones import Circular
from .._cones.base import AbstractCone
from .._cones.product import stacked
from .._linalg.tolerances import epsilon
from .._newton.solution import Start
from .._problem.matrices import Linear, as_linear, cast, dtype_of, shape_of, times

_SHIFT_ROUNDING = 4
"""The rounding units that adding the shift, and taking it off again, may cost."""


def coulomb_friction(
    W: Any, q: ArrayLike, mu: ArrayLike, *, dimension: int | None = None
) -> Complementarity:
    """The forces r at contacts whose relative velocities are `u = W r + q`.

    Each contact has one normal entry followed by its tangential ones. Its force lies in
    the cone `norm(r_T) <= mu r_N`, and `u + (mu norm(u_T), 0)` lies in the dual cone,
    orthogonal to r. So a contact opens, sticks, or slides against the largest friction
    force. `sol.x` is r and `sol.y` the shifted velocity. Both are differentiable in W, q
    and mu, at `mu = 0` from the right.

    Args:
        W: The Delassus matrix: dense, sparse, a Lineax operator or a function.
        q: The free velocities, of length `dimension * contacts`.
        mu: The nonnegative friction coefficient: a number, or one for each contact.
        dimension: The number of entries of a contact. By default it is 3 if `mu` is a
            number, and else follows from the length of `mu`, with a warning above 3.

    Example:
        >>> q = jnp.array([-1.0, 2.0, 0.0])  # pressed down and pushed sideways
        >>> problem = jc.gallery.coulomb_friction(jnp.eye(3), q, 0.5)
        >>> jc.solve(problem).x[:2].round(6).tolist()
        [1.0, -0.5]
    """
    q, traced = as_vector("q", q), is_traced(mu)
    if not traced:
        with jax.ensure_compile_time_eval():
            values = np.asarray(as_real("mu", mu))
        if not np.all((values >= 0) & (values < np.inf)):
            raise ValueError(f"`mu` must be finite and nonnegative, got {values}.")
    mu = as_real("mu", mu)
    dimension = _dimension(dimension, mu.shape, q.size)
    mu = jnp.broadcast_to(mu, q.size // dimension)
    W = as_linear("W", W, jax.ShapeDtypeStruct(q.shape, q.dtype))
    if shape_of(W) != (q.size, q.size):
        raise ValueError(f"`W` must have shape {q.size, q.size}, got {shape_of(W)}.")
    dtype = np.result_type(dtype_of(W), q.dtype)
    W, q, mu = cast(W, dtype), q.astype(dtype), mu.astype(dtype)
    cones = jax.vmap(lambda angle: Circular(dimension, angle))(jnp.arctan(mu))
    return _Friction(_shifted_velocity, stacked(cones, mu.size), (W, q, mu))


class _Friction(Complementarity):
    """A problem whose residual also checks Coulomb's law itself. `args` ends with mu.

    For mu > 1 the shift `mu norm(u_T)` outgrows the velocities, and the dual cone is
    thin. An error in u then shows in y's distance from that cone only as 1 / mu^2 of it.
    """

    def __init__(self, fn: Callable, cone: AbstractCone, args: tuple):
        super().__init__(fn, cone, args)

    def _prepare(self, start: Start | None) -> tuple[Self, Start | None, np.dtype]:
        fn, start, dtype = self._lift(self.cone.dim, start)
        return type(self)(fn, self.cone, (self.args[-1].astype(dtype),)), start, dtype

    def _hidden_error(self, u: Vector, y: Vector, sizes: Vector) -> Vector:
        mu = self.args[-1]
        r, y, sizes = (a.reshape(mu.size, -1) for a in (u, y, sizes))
        error = jax.vmap(_law_error)(r, y, sizes, jnp.maximum(mu, 1))
        return jnp.repeat(jnp.where(mu > 1, error, 0), u.size // mu.size)


def _law_error(r: Vector, y: Vector, sizes: Vector, mu: Scalar) -> Scalar:
    """After Alart and Curnier, for one contact with mu >= 1 and r of size 1 at most."""
    y = divide(y, jnp.maximum(sizes[0] / mu, jnp.max(sizes[1:])))
    shift, radius = mu * norm(y[1:]), mu * r[0]
    # The shift has rounded u_N, so both ends of its range must pass.
    doubt = _SHIFT_ROUNDING * epsilon(y.dtype) * shift
    u_N = y[0] - shift + jnp.stack([-doubt, doubt])
    trial = r[1:] - y[1:]
    friction = trial * jnp.minimum(divide(radius, norm(trial)), 1)
    return jnp.maximum(largest(jnp.minimum(radius, u_N)), largest(r[1:] - friction))


def _dimension(given: int | None, shape: tuple[int, ...], size: int) -> int:
    """The number of entries of a contact, checked against the shapes of mu and q."""
    if given is not None:
        dimension = as_count("dimension", given, least=2)
    else:
        dimension = max(size // max(shape[0], 1), 2) if shape else 3
    if not size or size % dimension or shape not in [(), (size // dimension,)]:
        raise ValueError(
            "`mu` must be a number or have one entry per contact, and `q` must have "
            f"`dimension` = {dimension} entries per contact: got shapes {shape} and "
            f"({size},)."
        )
    if given is None and dimension > 3:
        warnings.warn(
            f"The lengths of `q` and `mu` give {shape[0]} contact(s) in {dimension} "
            "dimensions. For one coefficient on all contacts pass `mu` as a number; if "
            f"this is meant, pass `dimension={dimension}`.",
            stacklevel=3,
        )
    return dimension


def _shifted_velocity(r: Vector, args: tuple[Linear, Vector, Vector]) -> Vector:
    W, q, mu = args
    u = (times(W, r) + q).reshape(mu.size, -1)
    # The norm has no derivative at zero, where a contact sticks. A test for zero cannot
    # guard it, since XLA may compute u twice and round it differently.
    sliding = u[:, 1:]
    sticks = jnp.all(sliding == 0, axis=1)
    padded = jnp.pad(sliding, ((0, 0), (0, 1)), constant_values=negligible(r))
    speed = jax.vmap(norm)(padded)
    shift = jnp.where(sticks, 0, mu * speed)
    return jnp.column_stack([u[:, 0] + shift, sliding]).ravel()

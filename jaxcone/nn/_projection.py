"""The projection onto a cone as a layer."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._cones.base import AbstractCone, as_cone, as_points


class Projection(eqx.Module):
    """The nearest point of a cone, along the last axis. On `Orthant` it is the ReLU.

    It has no status and returns an array, so it fits in `eqx.nn.Sequential`. The
    arrays of the cone, such as the angle of `Circular`, are learnable.

    Args:
        cone: The cone.
        smoothing: None for the exact projection. A Python number mu > 0 replaces
            `max(t, 0)` on the eigenvalues by `(t + sqrt(t^2 + 4 mu)) / 2`, which keeps
            the output inside the cone and its gradient away from 0.

    Example:
        >>> layer = jc.nn.Projection(jc.Lorentz(3))
        >>> layer(jnp.array([0.0, 3.0, 4.0])).round(6).tolist()
        [2.5, 1.5, 2.0]
    """

    cone: AbstractCone
    smoothing: float | None = eqx.field(static=True)

    def __init__(self, cone: AbstractCone, *, smoothing: float | None = None):
        if smoothing is not None and not (
            isinstance(smoothing, int | float) and 0 < smoothing < jnp.inf
        ):
            raise ValueError(
                f"`smoothing` must be a Python number > 0 or None, got {smoothing!r}."
            )
        self.cone, self.smoothing = as_cone("cone", cone), smoothing

    def __call__(
        self, x: Float[ArrayLike, "*batch dim"], *, key: PRNGKeyArray | None = None
    ) -> Float[Array, "*batch dim"]:
        """Project `x`. The `key` is ignored, as in Equinox's own layers."""
        if self.smoothing is None:
            return self.cone.project(x)
        x = as_points("x", x, self.cone)
        mu = jnp.asarray(self.smoothing, x.dtype)
        return jnp.vectorize(lambda x: self.cone._project(x, mu), signature="(n)->(n)")(
            x
        )

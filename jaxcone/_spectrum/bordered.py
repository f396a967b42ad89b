"""The equations for an eigenvector on the boundary of a circular cone.

With t the tangent of the cone's angle, scale the tail so that the cone is Lorentz's,
and write the matrix as [[a, b'], [c, D]]. Then x = (1, t u) with norm(u) = 1 is an
eigenvector exactly if, for some mu,

    (D - mu I) u = -c    and    height = a + b'u - mu >= 0.

The eigenvalue is mu + height / (1 + t^2), and y is a multiple of height (t, -u). With
height 0 and norm(u) < 1 these are the equations of an eigenvector inside the cone.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import ArrayLike

from .._arrays import Flag, Scalar, Vector, divide, norm
from .._eigen.coefficients import Square
from .._eigen.round import slack_level
from .candidates import (
    Candidates,
    magnitude,
    noise_level,
    rounding_level,
)


class Bordered(eqx.Module):
    """The blocks of `(A - shift I) / scale`, where [D, c] has a norm of at most 1."""

    a: Scalar
    b: Vector
    c: Vector
    D: Square
    tangent: Scalar
    shift: Scalar
    scale: Scalar
    rounding: Scalar
    noise: Scalar
    slack: Scalar

    def __init__(self, A: Square, tangent: Scalar, size: Scalar):
        """`size` is the norm to which the rounding errors in A are proportional."""
        m = len(A) - 1
        self.tangent, self.shift = tangent, jnp.trace(A[1:, 1:]) / m
        c, D = A[1:, 0] / tangent, A[1:, 1:] - self.shift * jnp.eye(m, dtype=A.dtype)
        size = jnp.maximum(size, norm(c))
        noise = noise_level(A.dtype) * size
        self.scale = jnp.maximum(magnitude(jnp.column_stack([D, c])), 1000 * noise)
        self.a = (A[0, 0] - self.shift) / self.scale
        self.b = A[0, 1:] * tangent / self.scale
        self.c, self.D = c / self.scale, D / self.scale
        self.rounding = rounding_level(A) * size / self.scale
        self.noise = noise / self.scale
        self.slack = slack_level(A.dtype) * size / self.scale

    def height(self, mu: Scalar, u: Vector) -> Scalar:
        return self.a + self.b @ u - mu

    def value(self, mu: Scalar, u: Vector) -> Scalar:
        rise = self.height(mu, u) / (1 + self.tangent**2)
        return self.shift + self.scale * (mu + rise)

    def record(
        self,
        found: Candidates,
        wanted: ArrayLike,
        mu: Scalar,
        u: Vector,
        start: Scalar | None = None,
    ) -> Candidates:
        """With the eigenpair of a solution (mu, u), unless its height is negative."""
        height = self.height(mu, u)
        wanted &= height >= -self.slack
        return found.doubted(wanted & (height < -4 * self.rounding)).add(
            wanted,
            self.value(mu, u),
            jnp.append(jnp.ones_like(mu), self.tangent * u),
            self.slack * self.scale,
            start,
        )


def onto_sphere(u: Vector, gaps: Vector, noise: Scalar) -> tuple[Vector, Flag]:
    """The unit vector with the least `gaps * change`, and whether noise explains that."""
    weighted, excess = divide(u, gaps), jnp.sum(u * u) - 1
    sensitivity = jnp.linalg.norm(weighted)
    explained = jnp.abs(excess) <= jnp.minimum(2 * noise * sensitivity, jnp.sqrt(noise))
    u -= divide(excess / 2, sensitivity) * divide(divide(weighted, sensitivity), gaps)
    return divide(u, jnp.linalg.norm(u)), explained

"""Where x lies: in a cone or in a box. To the solver both are a smoothed projection.

The projection of z smoothed by mu is the p that minimises `norm(p - z)^2 / 2` plus mu
times the set's logarithmic barrier. A *block* is a part of x that must be scaled as a
whole: an indivisible cone, or one entry of a box.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from .._arrays import Flag, LinearMap, Scalar, Vector, norm
from .._cones.base import AbstractCone
from .._cones.product import as_product
from .._cones.rows import Rows
from .._cones.symmetric import positive_part
from .._linalg.tolerances import epsilon
from .._newton.sealing import sealed
from .._problem.sizes import by_block

_BARRIER_STEPS = 6
"""Newton's steps on an equation whose slope lies in [1, 2]: enough for float64."""


def negligible(like: Vector) -> float:
    """A positive number far below any data, whose square does not underflow."""
    return 2 * float(jnp.finfo(like.dtype).tiny) ** 0.5


class AbstractSet(eqx.Module):
    """A closed convex set that is a product of blocks."""

    @abc.abstractmethod
    def project(self, z: Vector, mu: Scalar | None = None) -> Vector:
        """The projection, smoothed if mu is given."""

    @abc.abstractmethod
    def linearise(
        self, z: Vector, mu: Scalar | None = None
    ) -> tuple[Vector, LinearMap]:
        """The projection and the map h -> V h of its Jacobian, as a PyTree."""

    @abc.abstractmethod
    def over(self, scales: Vector) -> "AbstractSet":
        """The set of all `x / scales`, for positive scales that are equal in a block."""

    @abc.abstractmethod
    def by_block(self, sizes: Vector) -> Vector:
        """Each entry replaced by the largest in its block."""

    @abc.abstractmethod
    def rms(self, x: Vector) -> Scalar:
        """The root mean square of the norms of the blocks."""

    @abc.abstractmethod
    def anchor(self, x: Vector) -> Vector:
        """The point nearest to 0 among those at the same bounds as x."""

    @abc.abstractmethod
    def nudge(self, x: Vector) -> Vector:
        """x moved inwards by a negligible distance."""

    def inside(self, x: Vector) -> Vector:
        """A point of the set moved inwards by about 1."""
        return self.project(x, jnp.ones((), x.dtype))

    @property
    def offset(self) -> Vector | None:
        """What `x` is measured from, if not from 0. The sum with it is rounded."""
        return None

    def has_points(self) -> Flag:
        """Whether the set is well defined and not empty."""
        return jnp.array(True)

    @property
    def curved(self) -> bool:
        """Whether a block may have several entries."""
        return False


class ConeSet(AbstractSet):
    """A cone, which no scaling of its blocks changes."""

    cone: AbstractCone

    @property
    def curved(self) -> bool:
        return bool(Rows(self.cone).curved.any())

    def project(self, z: Vector, mu: Scalar | None = None) -> Vector:
        return self.cone._project(z, mu)

    def linearise(
        self, z: Vector, mu: Scalar | None = None
    ) -> tuple[Vector, LinearMap]:
        return self.cone._linearise(z, mu)

    def over(self, scales: Vector) -> "ConeSet":
        return self

    def by_block(self, sizes: Vector) -> Vector:
        return by_block(self.cone, sizes)

    def rms(self, x: Vector) -> Scalar:
        return norm(x) / sum(as_product(self.cone)._layout.counts) ** 0.5

    def anchor(self, x: Vector) -> Vector:
        return jnp.zeros_like(x)

    def inside(self, x: Vector) -> Vector:
        return x + self.cone._inner(x.dtype)

    def nudge(self, x: Vector) -> Vector:
        return x + negligible(x) * jax.lax.stop_gradient(self.cone._inner(x.dtype))


class Box(AbstractSet):
    """`lower <= x <= upper`. Bounds may be infinite or equal."""

    lower: Vector
    upper: Vector
    origin: Vector | None = None

    @property
    def offset(self) -> Vector | None:
        return self.origin

    def project(self, z: Vector, mu: Scalar | None = None) -> Vector:
        lower, upper = self.lower, self.upper
        if mu is None:
            # Unlike `clip`, this gives a tie wholly to one side.
            below = (z < lower) | ((z == lower) & (lower == upper))
            return jnp.where(below, lower, jnp.where(z > upper, upper, z))

        # Measure inwards from the nearer bound; with no bound, or no room, from nowhere.
        from_lower = z - lower <= upper - z
        bound = jnp.where(from_lower, lower, upper)
        sign = jnp.where(from_lower, jnp.ones_like(z), -1)
        barred = jnp.isfinite(bound) & (lower < upper)
        depth = jnp.where(barred, sign * (z - bound), 1)
        width = jnp.where(barred, upper - lower, jnp.inf)
        mu = jnp.maximum(mu, negligible(z))
        gap = _gap(depth, width, jnp.broadcast_to(mu, z.shape))
        # Deep inside the box, a far bound must not round z away.
        inside = z + sign * (mu / gap - mu / _other_gap(width, gap))
        smoothed = jnp.where(depth > jnp.sqrt(mu), inside, bound + sign * gap)
        return jnp.where(barred, smoothed, self.project(z))

    def linearise(
        self, z: Vector, mu: Scalar | None = None
    ) -> tuple[Vector, LinearMap]:
        p, slope = jax.jvp(lambda z: self.project(z, mu), (z,), (jnp.ones_like(z),))
        return p, Partial(jnp.multiply, slope)

    def over(self, scales: Vector) -> "Box":
        return jax.tree.map(lambda bound: bound / scales, self)

    def by_block(self, sizes: Vector) -> Vector:
        return sizes

    def rms(self, x: Vector) -> Scalar:
        return norm(x) / x.size**0.5

    def anchor(self, x: Vector) -> Vector:
        return self.project(jnp.where((x == self.lower) | (x == self.upper), x, 0))

    def nudge(self, x: Vector) -> Vector:
        size = jnp.abs(x if self.origin is None else x + self.origin)
        least = jnp.maximum(negligible(x), 2 * epsilon(x.dtype) * size)
        least = jax.lax.stop_gradient(least)
        return x + jnp.where(
            x == self.lower, least, -least * (x == self.upper).astype(x.dtype)
        )

    def has_points(self) -> Flag:
        return jnp.all(self.lower <= self.upper)


def _other_gap(width: Vector, gap: Vector) -> Vector:
    """`width - gap`, with the derivative 0 where it is infinite."""
    return jnp.where(width < jnp.inf, width - gap, jnp.inf)


@jax.custom_jvp
def _gap(depth: Vector, width: Vector, mu: Vector) -> Vector:
    """The d in (0, width / 2] with `d - mu / d + mu / (width - d) = depth`.

    That is `d = positive_part(depth - mu / (width - d), mu)`, in which form Newton's
    method needs no safeguard. An infinite width gives the orthant's formula.
    """

    def newton(_: int, gap: Vector) -> Vector:
        force = mu / (width - gap)
        image = positive_part(depth - force, mu)  # pyright: ignore[reportArgumentType]
        slope = force / (width - gap) / (1 + mu / image / image)
        return (image + slope * gap) / (1 + slope)

    first = jnp.minimum(positive_part(depth, mu), width / 2)  # pyright: ignore[reportArgumentType]
    return jax.lax.fori_loop(0, _BARRIER_STEPS, newton, first)


@_gap.defjvp
def _gap_jvp(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    (_, width, mu), (ddepth, dwidth, dmu) = primals, tangents
    gap = sealed(_gap, *primals)
    near, far = 1 / gap, 1 / _other_gap(width, gap)
    dwidth = jnp.where(width < jnp.inf, dwidth, 0)
    change = ddepth + (near - far) * dmu + mu * far * far * dwidth
    return gap, change / (1 + mu * near * near + mu * far * far)

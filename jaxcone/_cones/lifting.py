"""A change of variables that writes any cone with subspaces and symmetric cones."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Vector, matmul
from .base import AbstractCone
from .circular import Circular
from .image import DualImage, LinearImage
from .kinks import Selected
from .lorentz import Lorentz
from .nonsymmetric import AbstractNonsymmetricCone
from .orthant import Orthant
from .product import Layout, Product, as_product
from .subspaces import Free, Zero


class AbstractLifting(eqx.Module):
    """s is in the cone exactly when `apply(s, u)` is in `base` for some u."""

    base: Product
    """A product of the blocks that interior-point steps know."""
    extra: int = eqx.field(static=True)
    """The length of u."""

    @abc.abstractmethod
    def apply(self, s: Vector, u: Vector) -> Vector:
        """A vector of length `base.dim`, linear in (s, u)."""


def lift(cone: AbstractCone) -> AbstractLifting | None:
    """The lifting of a cone, or None if none of its blocks needs one."""
    if all(map(_is_plain, as_product(cone)._groups)):
        return None
    return _lift(cone)


def has_barrier(cone: AbstractCone) -> bool:
    """Whether every block has one, or can be written with cones that have."""
    if isinstance(cone, Product):
        return all(map(has_barrier, cone._groups))
    if isinstance(cone, LinearImage | DualImage | Selected):
        return has_barrier(cone.cone)
    return isinstance(cone, Circular) or _is_plain(cone)


def source_rows(cone: AbstractCone) -> np.ndarray | None:
    """The one entry of s of which each lifted row is a multiple; None if rows mix."""
    product = as_product(cone)
    parts = []
    for group, rows in zip(product._groups, product._layout.rows(), strict=True):
        if not (_is_plain(group) or isinstance(group, Circular)):
            return None
        parts.append(rows if _is_plain(group) else np.column_stack([rows, rows[:, 0]]))
    return np.concatenate([part.ravel() for part in parts])


def _is_plain(block: AbstractCone) -> bool:
    return (
        isinstance(block, Zero | Free | AbstractNonsymmetricCone)
        or block._algebra is not None
    )


def _lift(cone: AbstractCone) -> AbstractLifting:
    if isinstance(cone, Product):
        return _OfProduct(cone)
    if isinstance(cone, Circular):
        return _OfCircular(Product(Lorentz(cone.n), Orthant(1)), 0, cone)
    if isinstance(cone, LinearImage):
        inner = _lift(cone.cone)
        base = Product(Zero(cone.dim), inner.base)
        return _OfImage(base, cone.cone.dim + inner.extra, cone, inner)
    if isinstance(cone, DualImage):
        inner = _lift(cone.cone.dual)
        return _OfDualImage(inner.base, inner.extra, cone, inner)
    if isinstance(cone, Selected):
        return _lift(cone.cone)
    if _is_plain(cone):
        return _Unchanged(Product(cone), 0)
    raise TypeError(
        f"PathFollowing needs a barrier, which {cone} does not have. Leave `method` out, "
        "or pass jaxcone.AugmentedLagrangian()."
    )


class _Unchanged(AbstractLifting):
    def apply(self, s: Vector, u: Vector) -> Vector:
        return s


class _OfCircular(AbstractLifting):
    """(s[0] sin, s[1:] cos) in the Lorentz cone, and s[0] >= 0 for when sin is 0."""

    cone: Circular

    def apply(self, s: Vector, u: Vector) -> Vector:
        cosine, sine = self.cone._edge(s.dtype)
        return jnp.concatenate([sine * s[:1], cosine * s[1:], s[:1]])


class _OfImage(AbstractLifting):
    """s - M w = 0 with w in the cone beneath; u starts with w."""

    cone: LinearImage
    inner: AbstractLifting

    def apply(self, s: Vector, u: Vector) -> Vector:
        w, rest = u[: self.cone.cone.dim], u[self.cone.cone.dim :]
        gap = s - matmul(self.cone.matrix.astype(s.dtype), w)
        return jnp.concatenate([gap, self.inner.apply(w, rest)])


class _OfDualImage(AbstractLifting):
    """M's in the dual of the cone beneath."""

    cone: DualImage
    inner: AbstractLifting

    def apply(self, s: Vector, u: Vector) -> Vector:
        return self.inner.apply(matmul(s, self.cone.matrix.astype(s.dtype)), u)


class _OfProduct(AbstractLifting):
    """The blocks' liftings. Both u and the result are laid out group by group."""

    groups: tuple[AbstractLifting, ...]
    layout: Layout

    def __init__(self, cone: Product):
        counts = cone._layout.counts
        self.layout = cone._layout
        self.groups = tuple(
            jax.vmap(_lift, axis_size=count)(group)
            for group, count in zip(cone._groups, counts, strict=True)
        )
        pairs = list(zip(self.groups, counts, strict=True))
        self.base = Product(*(_repeated(group.base, count) for group, count in pairs))
        self.extra = sum(group.extra * count for group, count in pairs)

    def apply(self, s: Vector, u: Vector) -> Vector:
        runs = tuple(enumerate(self.layout.counts))
        extras = Layout(runs, tuple(group.extra for group in self.groups))
        apply = jax.vmap(lambda group, s, u: group.apply(s, u))
        parts = map(apply, self.groups, self.layout.split(s), extras.split(u))
        return jnp.concatenate([part.ravel() for part in parts])


def _repeated(bases: Product, count: int) -> Product:
    """The product of the bases of a group's blocks, whose arrays `vmap` has stacked."""
    if not jax.tree.leaves(bases):
        return Product(*[bases] * count)
    blocks = (jax.tree.map(lambda a, k=k: a[k], bases) for k in range(count))
    return Product(*blocks)

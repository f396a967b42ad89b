"""Cartesian products of cones, with equal blocks handled by one `vmap`."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Array

from .._arrays import LinearMap, Scalar, Vector, is_traced
from .algebra import AbstractAlgebra, Eigenvalues, Frame, Weights
from .base import AbstractCone, as_cone


class Layout(eqx.Module):
    """Where the blocks of each group of equal cones lie in a flat vector."""

    runs: tuple[tuple[int, int], ...] = eqx.field(static=True)
    """The group and the number of blocks of each stretch of equal cones, in order."""
    widths: tuple[int, ...] = eqx.field(static=True)
    """The number of entries in one block of each group."""

    @property
    def counts(self) -> list[int]:
        """The number of blocks in each group."""
        counts = [0] * len(self.widths)
        for group, count in self.runs:
            counts[group] += count
        return counts

    @property
    def size(self) -> int:
        return sum(count * self.widths[group] for group, count in self.runs)

    def order(self) -> np.ndarray:
        """The permutation that lists the entries group by group."""
        groups, counts = np.array(self.runs, int).reshape(-1, 2).T
        owners = np.repeat(groups, counts * np.array(self.widths, int)[groups])
        return np.argsort(owners, kind="stable")

    def split(self, x: Array) -> list[Array]:
        """One array of shape (count, width, ...) per group, from the first axis of x."""
        if len(self.runs) > len(self.widths):
            x = x[self.order()]
        parts, start = [], 0
        for count, width in zip(self.counts, self.widths, strict=True):
            part = x[start : start + count * width]
            parts.append(part.reshape(count, width, *x.shape[1:]))
            start += count * width
        return parts

    def join(self, parts: Sequence[Array], like: Array) -> Array:
        """The inverse of `split`; with no groups, an empty array like `like`."""
        if not parts:
            return like[:0]
        x = jnp.concatenate([jax.lax.collapse(part, 0, 2) for part in parts])
        return x[np.argsort(self.order())] if len(self.runs) > len(parts) else x

    def spread(self, values: Vector, reduce: Callable = jnp.max) -> Vector:
        """Each entry replaced by the largest in its block: weights that keep the cone."""
        parts = [
            jnp.broadcast_to(reduce(part, axis=1, keepdims=True), part.shape)
            for part in self.split(values)
        ]
        return self.join(parts, values)


class Product(AbstractCone):
    """The Cartesian product of cones, acting on their vectors laid end to end.

    Equal blocks are processed together wherever they stand, so compile time depends on
    the number of distinct blocks and not on their total.

    Example:
        >>> cone = jc.Product(jc.Zero(1), *[jc.Lorentz(2)] * 2)
        >>> cone.project(jnp.array([7.0, 0.0, 2.0, 3.0, 1.0])).tolist()
        [0.0, 1.0, 1.0, 3.0, 1.0]
    """

    _groups: tuple[AbstractCone, ...]
    """One cone per group; its arrays, if any, are stacked over the group's blocks."""
    _layout: Layout

    def __init__(self, *cones: AbstractCone):
        numbers: dict[Any, int] = {}
        members: list[list[tuple[AbstractCone, int]]] = []
        runs: list[tuple[int, int]] = []
        for block, count in _stretches(cones):
            leaves, structure = jax.tree.flatten(block)
            key = structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
            group = numbers.setdefault(key, len(numbers))
            if group == len(members):
                members.append([])
            members[group].append((block, count))
            if runs and runs[-1][0] == group:
                count += runs.pop()[1]
            runs.append((group, count))
        self._groups = tuple(_stack(group) for group in members)
        self._layout = Layout(tuple(runs), tuple(group[0][0].dim for group in members))

    def __repr__(self) -> str:
        shown = []
        for block, count in itertools.islice(self._stretches(), 9):
            if block._separable:
                shown.append(repr(type(block)(count)))  # pyright: ignore[reportCallIssue]
            else:
                shown.append(repr(block) if count == 1 else f"{count} x {block!r}")
        return f"Product({', '.join(shown[:8] + ['...'] * (len(shown) > 8))})"

    @property
    def dim(self) -> int:
        return self._layout.size

    @property
    def dual(self) -> "Product":
        duals = [
            jax.vmap(lambda cone: cone.dual, axis_size=count)(group)
            for group, count in zip(self._groups, self._layout.counts, strict=True)
        ]
        return self._with_groups(duals)

    def _with_groups(self, groups: Sequence[AbstractCone]) -> "Product":
        """The product with each group replaced by another of the same dimension."""
        return assemble(groups, self._layout)

    def _stretches(self) -> Iterator[tuple[AbstractCone, int]]:
        """The blocks in order, each with the number of times that it repeats."""
        used = [0] * len(self._groups)
        for group, count in self._layout.runs:
            cone = self._groups[group]
            if not jax.tree.leaves(cone):
                yield cone, count
                continue
            for index in range(used[group], used[group] + count):
                yield jax.tree.map(lambda leaf, index=index: leaf[index], cone), 1
            used[group] += count

    def _map(self, function: Callable, x: Vector) -> list:
        """`function(block, its part of x)` for all blocks, stacked group by group."""
        return list(map(jax.vmap(function), self._groups, self._layout.split(x)))

    def _project(self, x: Vector, smoothing: Scalar | None = None) -> Vector:
        parts = self._map(lambda cone, x: cone._project(x, smoothing), x)
        return self._layout.join(parts, x)

    def _jacobian(self, x: Vector) -> LinearMap:
        maps = self._map(lambda cone, x: cone._jacobian(x), x)
        return Partial(_apply_by_block, self._layout, maps)

    def _linearise(
        self, x: Vector, smoothing: Scalar | None = None
    ) -> tuple[Vector, LinearMap]:
        pairs = self._map(lambda cone, x: cone._linearise(x, smoothing), x)
        projection = self._layout.join([part for part, _ in pairs], x)
        maps = [linear_map for _, linear_map in pairs]
        return projection, Partial(_apply_by_block, self._layout, maps)

    @property
    def _algebra(self) -> "ProductAlgebra | None":
        algebras = tuple(cone._algebra for cone in self._groups)
        if any(algebra is None for algebra in algebras):
            return None
        return ProductAlgebra(algebras, self._layout)  # pyright: ignore[reportArgumentType]


def as_product(cone: AbstractCone) -> Product:
    """Any cone as a product, for code that works block by block."""
    return cone if isinstance(cone, Product) else Product(cone)


def stacked(blocks: AbstractCone, count: int) -> Product:
    """The product of `count` blocks that `jax.vmap` built, in time independent of it."""
    layout = Layout(((0, count),), (blocks.dim,))
    return assemble([blocks], layout) if count else Product()


def assemble(groups: Sequence[AbstractCone], layout: Layout) -> Product:
    """The product with these groups, whose arrays are already stacked."""
    product = object.__new__(Product)
    object.__setattr__(product, "_groups", tuple(groups))
    object.__setattr__(product, "_layout", layout)
    return product


def _stretches(cones: Sequence[AbstractCone]) -> Iterator[tuple[AbstractCone, int]]:
    """Indivisible blocks with their repeat counts; nested products are flattened."""
    for _, repeats in itertools.groupby(cones, key=id):
        same = list(repeats)
        cone = as_cone("cones", same[0])
        if isinstance(cone, Product):
            yield from list(cone._stretches()) * len(same)
        elif not cone._separable:
            yield cone, len(same)
        elif cone.dim:
            yield type(cone)(1), cone.dim * len(same)  # pyright: ignore[reportCallIssue]


def _stack(members: list[tuple[AbstractCone, int]]) -> AbstractCone:
    blocks, counts = zip(*members, strict=True)
    if not jax.tree.leaves(blocks[0]):
        return blocks[0]
    index = np.repeat(np.arange(len(blocks)), counts)

    def stack(*leaves: Array) -> Array:
        if is_traced(leaves):
            return jnp.stack(leaves)[index]
        # On the device, this would compile a program with an argument for each block.
        return jnp.asarray(np.stack(leaves)[index])

    return jax.tree.map(stack, *blocks)


def _apply_by_block(layout: Layout, maps: list[LinearMap], h: Vector) -> Vector:
    apply = jax.vmap(lambda linear_map, h: linear_map(h))
    return layout.join(list(map(apply, maps, layout.split(h))), h)


class ProductAlgebra(AbstractAlgebra):
    """The direct sum of Jordan algebras. Eigenvalues come block by block."""

    groups: tuple[AbstractAlgebra, ...]
    layout: Layout

    @property
    def ranks(self) -> Layout:
        """Where the eigenvalues of each block lie."""
        return Layout(self.layout.runs, tuple(group._rank for group in self.groups))

    def each(self, function: Callable, *arguments: Sequence) -> list:
        """`function(algebra, ...)` on every block; each argument lists the groups."""
        return list(map(jax.vmap(function), self.groups, *arguments))

    @property
    def _rank(self) -> int:
        return self.ranks.size

    def _identity(self, dtype: DTypeLike) -> Vector:
        parts = [
            jnp.tile(group._identity(dtype), (count, 1))
            for group, count in zip(self.groups, self.layout.counts, strict=True)
        ]
        return self.layout.join(parts, jnp.zeros(0, dtype))

    def _product(self, x: Vector, y: Vector) -> Vector:
        split = self.layout.split
        parts = self.each(lambda a, x, y: a._product(x, y), split(x), split(y))
        return self.layout.join(parts, x)

    def _decompose(self, x: Vector) -> tuple[Eigenvalues, Frame]:
        pairs = self.each(lambda a, x: a._decompose(x), self.layout.split(x))
        values = self.ranks.join([values for values, _ in pairs], x)
        return values, [frame for _, frame in pairs]

    def _compose(self, frame: Frame, values: Eigenvalues) -> Vector:
        parts = self.each(
            lambda a, c, v: a._compose(c, v), frame, self.ranks.split(values)
        )
        return self.layout.join(parts, values)

    def _pairs(self, values: Eigenvalues) -> tuple[Weights, Weights]:
        pairs = self.each(lambda a, v: a._pairs(v), self.ranks.split(values))
        spaces = self._spaces()
        return (
            spaces.join([left for left, _ in pairs], values),
            spaces.join([right for _, right in pairs], values),
        )

    def _scale(self, frame: Frame, weights: Weights, h: Vector) -> Vector:
        split = self._spaces().split(weights), self.layout.split(h)
        parts = self.each(lambda a, c, w, h: a._scale(c, w, h), frame, *split)
        return self.layout.join(parts, h)

    def _spaces(self) -> Layout:
        """Where the Peirce weights of each block lie: group by group."""
        widths = tuple(
            jax.eval_shape(type(group)._pairs, group, np.zeros(group._rank))[0].size
            for group in self.groups
        )
        return Layout(tuple(enumerate(self.layout.counts)), widths)

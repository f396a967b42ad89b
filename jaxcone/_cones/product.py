"""Cartesian products of cones, with equal blocks handled by one `vmap`."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from .._arrays import LinearMap, Scalar, Vector, is_traced
from .algebra import AbstractAlgebra, Eigenvalues, Frame, Weights
from .base import AbstractCone, as_cone, as_points
from .layout import Layout, encode

_SHOWN = 8
"""The number of different cones after which a printed product is cut short."""


class _Factor(NamedTuple):
    """What the groups do not record of a cone that the user passed."""

    dim: int
    inner: "_Factors | None" = None
    """Its own factors, if it is a product."""
    empty: str = ""
    """How it prints, if it has no entries and so no block."""


_Factors = tuple[tuple[_Factor, int], ...]
"""Factors in order, each with the number of times that it repeats."""


class Product(AbstractCone):
    """The Cartesian product of cones, acting on their vectors laid end to end.

    Blocks of one kind are processed together wherever they stand, so compile time
    depends on the number of kinds and not on the number of blocks.

    Example:
        >>> cone = jc.Product(jc.Zero(1), *[jc.Lorentz(2)] * 2)
        >>> cone.project(jnp.array([7.0, 0.0, 2.0, 3.0, 1.0])).tolist()
        [0.0, 1.0, 1.0, 3.0, 1.0]
    """

    _groups: tuple[AbstractCone, ...]
    """One cone per group; its arrays, if any, are stacked over the group's blocks."""
    _layout: Layout
    _factors: _Factors = eqx.field(static=True)

    def __init__(self, *cones: AbstractCone):
        numbers: dict[Any, int] = {}
        members: list[list[tuple[AbstractCone, int]]] = []
        runs: list[tuple[int, int]] = []
        repeated = _repeats(cones)
        for block, count in _stretches(repeated):
            leaves, structure = jax.tree.flatten(block)
            key = structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
            group = numbers.setdefault(key, len(numbers))
            if group == len(members):
                members.append([])
            members[group].append((block, count))
            runs.append((group, count))
        self._groups = tuple(_stack(group) for group in members)
        self._layout = Layout(encode(runs), tuple(group[0][0].dim for group in members))
        self._factors = encode((_factor(cone), count) for cone, count in repeated)

    def __repr__(self) -> str:
        return _show(self._factors, _Reader(self))

    def split(self, vector: Float[ArrayLike, "*batch dim"]) -> tuple[Array, ...]:
        """One part of `vector` for each cone that was passed, along the last axis.

        It gives the multipliers or the slacks of a solution, constraint by constraint.

        Example:
            >>> cone = jc.Product(jc.Orthant(2), jc.Orthant(1), jc.Lorentz(2))
            >>> [part.tolist() for part in cone.split(jnp.arange(5.0))]
            [[0.0, 1.0], [2.0], [3.0, 4.0]]
        """
        vector = as_points("vector", vector, self)
        dims = [factor.dim for factor, count in self._factors for _ in range(count)]
        # One `jnp.split` would compile a program with a result for each part.
        return tuple(
            jax.lax.dynamic_slice_in_dim(vector, end - dim, dim, axis=vector.ndim - 1)
            for dim, end in zip(dims, itertools.accumulate(dims), strict=True)
        )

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

    def _contents(self) -> tuple:
        # Products of the same blocks are equal, however the user bracketed them.
        return self._groups, self._layout

    def _with_groups(self, groups: Sequence[AbstractCone]) -> "Product":
        """The product with each group replaced by another of the same dimension."""
        return _assemble(groups, self._layout, self._factors)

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

    def _map(self, function: Callable, *vectors: Vector) -> list:
        """`function(block, its part of each)` for all blocks, stacked group by group."""
        parts = map(self._layout.split, vectors)
        return list(map(jax.vmap(function), self._groups, *parts))

    def _project(self, x: Vector, smoothing: Scalar | None = None) -> Vector:
        product = padded(self)
        parts = product._map(lambda cone, x: cone._project(x, smoothing), x)
        return product._layout.join(parts, x)

    def _inner(self, dtype: DTypeLike) -> Vector:
        zero = jnp.zeros(self.dim, dtype)
        return self._layout.join(
            self._map(lambda cone, _: cone._inner(dtype), zero), zero
        )

    def _jacobian(self, x: Vector) -> LinearMap:
        product = padded(self)
        maps = product._map(lambda cone, x: cone._jacobian(x), x)
        return Partial(_apply_by_block, product._layout, maps)

    def _linearise(
        self, x: Vector, smoothing: Scalar | None = None
    ) -> tuple[Vector, LinearMap]:
        product = padded(self)
        pairs = product._map(lambda cone, x: cone._linearise(x, smoothing), x)
        projection = product._layout.join([part for part, _ in pairs], x)
        maps = [linear_map for _, linear_map in pairs]
        return projection, Partial(_apply_by_block, product._layout, maps)

    @property
    def _algebra(self) -> "ProductAlgebra | None":
        product = padded(self)
        algebras = tuple(cone._algebra for cone in product._groups)
        if any(algebra is None for algebra in algebras):
            return None
        return ProductAlgebra(algebras, product._layout)  # pyright: ignore[reportArgumentType]


def as_product(cone: AbstractCone) -> Product:
    """Any cone as a product, for code that works block by block."""
    return cone if isinstance(cone, Product) else Product(cone)


def padded(cone: AbstractCone) -> Product:
    """Any cone as a product whose Lorentz blocks share a few sizes, to compile once.

    A short block stands in a longer cone, followed by zeros. Such vectors form a
    subalgebra, so whatever is computed from them is followed by zeros too. The result
    is for `split`, `join` and `spread` only: its groups are not the user's cones.
    """
    product = as_product(cone)
    if product._layout.lengths is not None:
        return product
    families = [type(group) if group._paddable else None for group in product._groups]
    layout, kept = product._layout.padded(families)
    return _assemble([product._groups[i] for i in kept], layout, product._factors)


def merged(product: Product, kinds: Any, into: AbstractCone) -> Product:
    """The product with one group of `into` for its groups of these kinds and that size."""
    groups, layout = product._groups, product._layout
    first = [k for k, group in enumerate(groups) if isinstance(group, kinds)][:1]
    leaders = [first[0] if isinstance(g, kinds) else k for k, g in enumerate(groups)]
    kept = sorted(set(leaders))
    runs = encode((kept.index(leaders[group]), count) for group, count in layout.runs)
    layout = Layout(runs, tuple(layout.widths[k] for k in kept), layout.lengths)
    return _assemble([into if k in first else groups[k] for k in kept], layout, ())


def stacked(blocks: AbstractCone, count: int) -> Product:
    """The product of `count` blocks that `jax.vmap` built, in time independent of it."""
    layout, factors = (
        Layout(((0, count),), (blocks.dim,)),
        ((_Factor(blocks.dim), count),),
    )
    return _assemble([blocks], layout, factors) if count else Product()


def _assemble(
    groups: Sequence[AbstractCone], layout: Layout, factors: _Factors
) -> Product:
    """The product with these groups, whose arrays are already stacked."""
    product = object.__new__(Product)
    object.__setattr__(product, "_groups", tuple(groups))
    object.__setattr__(product, "_layout", layout)
    object.__setattr__(product, "_factors", factors)
    return product


def _repeats(cones: Sequence[AbstractCone]) -> list[tuple[AbstractCone, int]]:
    """The cones, checked, each with the number of times that it follows itself."""
    stretches = (list(same) for _, same in itertools.groupby(cones, key=id))
    return [(as_cone("cones", same[0]), len(same)) for same in stretches]


def _stretches(
    repeated: list[tuple[AbstractCone, int]],
) -> Iterator[tuple[AbstractCone, int]]:
    """Indivisible blocks with their repeat counts; nested products are flattened."""
    for cone, count in repeated:
        if isinstance(cone, Product):
            yield from list(cone._stretches()) * count
        elif not cone._separable:
            yield cone, count
        elif cone.dim:
            yield type(cone)(1), cone.dim * count  # pyright: ignore[reportCallIssue]


def _factor(cone: AbstractCone) -> _Factor:
    if isinstance(cone, Product):
        return _Factor(cone.dim, inner=cone._factors)
    return _Factor(cone.dim, empty="" if cone.dim else repr(cone))


class _Reader:
    """The blocks of a product by the entry at which they start, for printing."""

    def __init__(self, product: Product):
        self.groups = product._groups
        self.places = np.zeros((product.dim, 2), int)
        for group, rows in enumerate(product._layout.rows()):
            self.places[rows[:, 0], 0] = group
            self.places[rows[:, 0], 1] = np.arange(len(rows))
        self.counts = product._layout.counts

    def show(self, factor: _Factor, start: int) -> str:
        if factor.inner is not None:
            return _show(factor.inner, self, start)
        if not factor.dim:
            return factor.empty
        group, index = self.places[start]
        block = self.groups[group]
        if block._separable:
            return repr(type(block)(factor.dim))  # pyright: ignore[reportCallIssue]

        def of_block(leaf: Any) -> Any:
            known = eqx.is_array(leaf) and not is_traced(leaf)
            own = known and leaf.shape[:1] == (self.counts[group],)
            return np.asarray(leaf)[index, ...] if own else leaf

        text = repr(jax.tree.map(of_block, block))
        return (
            text if block.dim == factor.dim else f"{factor.dim // block.dim} x {text}"
        )


def _show(factors: _Factors, reader: _Reader, start: int = 0) -> str:
    def texts(start: int) -> Iterator[str]:
        for factor, count in factors:
            for _ in range(count):
                yield reader.show(factor, start)
                start += factor.dim

    shown = []
    for text, same in itertools.islice(itertools.groupby(texts(start)), _SHOWN + 1):
        count = sum(1 for _ in same)
        shown.append(text if count == 1 else f"{count} x {text}")
    return f"Product({', '.join(shown[:_SHOWN] + ['...'] * (len(shown) > _SHOWN))})"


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

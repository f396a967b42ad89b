"""Every element of the generalized Jacobian of the projection onto a symmetric cone.

The projection has a kink wherever x has a zero eigenvalue, and there its Jacobians at
nearby points have many limits. A selection names one limit, or a convex combination of
them. Pass it to `cone.jacobian(x, selection)`, or `attach` it to the cone.

An eigenvalue counts as zero if it is within rounding error of zero, relative to its
block, or at most the selection's `tol` in size. `Zero` and `Free` blocks have no kinks.
"""

import abc
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ._arrays import Flag, Vector, as_real, as_vector, is_traced, largest, matmul
from ._cones import kinks as _kinks
from ._cones.base import AbstractCone, AbstractSelection, as_cone, as_operator
from ._cones.product import Layout, Product, as_product
from ._cones.spectral import idempotents as _idempotents
from ._cones.subspaces import Free, Zero

__all__ = [
    "AbstractSelection",
    "Along",
    "Element",
    "Inside",
    "Mixture",
    "Outside",
    "Random",
    "absolute_jacobian",
    "attach",
    "directional_derivative",
    "negative_part_jacobian",
    "split",
]

_Point = Float[ArrayLike, " dim"]


class _AbstractByBlock(AbstractSelection):
    @abc.abstractmethod
    def _rules(self, cone: Product) -> list[_kinks.AbstractRule]:
        """One rule for each group of equal blocks, stacked over the group."""

    def _attach(self, cone: AbstractCone) -> Product:
        product = as_product(cone)
        for block in product._groups:
            if block._algebra is None and not isinstance(block, Zero | Free):
                raise TypeError(
                    "A selection needs symmetric, Zero or Free blocks, but "
                    f"{type(block).__name__} has no Jordan algebra."
                )
        return product._with_groups(
            [
                _kinks.Selected(block._algebra, rule) if block._algebra else block  # pyright: ignore[reportArgumentType]
                for block, rule in zip(
                    product._groups, self._rules(product), strict=True
                )
            ]
        )


class _AbstractLimit(_AbstractByBlock):
    tol: float = eqx.field(static=True, default=0.0, kw_only=True)

    def __check_init__(self):
        if not isinstance(self.tol, int | float) or not self.tol >= 0:
            raise ValueError(f"`tol` must be a nonnegative number, got {self.tol!r}.")


class Inside(_AbstractLimit):
    """The largest element: zero eigenvalues count as positive, as they do by default.

    Example:
        >>> jc.Orthant(1).jacobian(jnp.zeros(1), jc.clarke.Inside()).as_matrix().item()
        1.0
    """

    def _rules(self, cone: Product) -> list[_kinks.AbstractRule]:
        return [_kinks.Extreme(self.tol, True)] * len(cone._groups)


class Outside(_AbstractLimit):
    """The smallest element: zero eigenvalues count as negative.

    Example:
        >>> jc.Orthant(1).jacobian(jnp.zeros(1), jc.clarke.Outside()).as_matrix().item()
        0.0
    """

    def _rules(self, cone: Product) -> list[_kinks.AbstractRule]:
        return [_kinks.Extreme(self.tol, False)] * len(cone._groups)


class Along(_AbstractLimit):
    """The limit of the Jacobian at `x + t * direction` as t falls to 0.

    Eigenvalues that stay zero to second order in t count as positive.

    Example:
        >>> along = jc.clarke.Along(jnp.array([1.0, -1.0]))
        >>> jc.Orthant(2).jacobian(jnp.zeros(2), along).mv(jnp.ones(2)).tolist()
        [1.0, 0.0]
    """

    direction: Vector

    def __init__(self, direction: _Point, *, tol: float = 0.0):
        direction = as_vector("direction", direction)
        finite = jnp.all(jnp.isfinite(direction))
        self.direction = _require(finite, direction, "`direction` must be finite.")
        self.tol = tol

    def _rules(self, cone: Product) -> list[_kinks.AbstractRule]:
        parts = cone._layout.split(as_vector("direction", self.direction, cone.dim))
        return [_kinks.Approach(self.tol, part) for part in parts]


class Random(_AbstractLimit):
    """The limit along a normally distributed direction, which the key fixes.

    Example:
        >>> random = jc.clarke.Random(jax.random.key(0))
        >>> jc.PSD(3).jacobian(jnp.zeros(6), random).as_matrix().shape
        (6, 6)
    """

    key: PRNGKeyArray

    def _rules(self, cone: Product) -> list[_kinks.AbstractRule]:
        direction = jax.random.normal(self.key, (cone.dim,), jnp.float32)
        return Along(direction, tol=self.tol)._rules(cone)


class Element(_AbstractLimit):
    """The limit at `x + sum_i signs[i] weights[i] t**orders[i] c_i` as t falls to 0.

    Every element of the B-subdifferential has this form. The arrays have one entry for
    each eigenvalue, in the order of the frame; only those at zero eigenvalues matter.

    Args:
        signs: 1 or -1.
        orders: Positive exponents, by default all 1.
        weights: Positive factors, by default all 1.
        frame: The c_i as rows, block by block; by default `jordan.frame(cone, x)`. Some
            of them must span the zero eigenvalues of x, as in any frame of x.

    Raises:
        ValueError: If the selection is invalid. Traced values cannot be read, so they
            make the element NaN instead.

    Example:
        >>> element = jc.clarke.Element([-1, 1], weights=[1, 3])
        >>> jc.Lorentz(3).jacobian(jnp.zeros(3), element).as_matrix()[2, 2].item()
        0.75
    """

    signs: Float[Array, " rank"]
    orders: Float[Array, " rank"]
    weights: Float[Array, " rank"]
    frame: Float[Array, "rank dim"] | None

    def __init__(
        self,
        signs: ArrayLike | Sequence[float],
        orders: ArrayLike | Sequence[float] | None = None,
        weights: ArrayLike | Sequence[float] | None = None,
        *,
        frame: ArrayLike | None = None,
        tol: float = 0.0,
    ):
        signs = as_vector("signs", signs)
        orders, weights = (
            jnp.ones_like(signs)
            if value is None
            else as_vector(name, value, signs.size)
            for name, value in (("orders", orders), ("weights", weights))
        )
        for name, value in ("orders", orders), ("weights", weights):
            valid = jnp.all(jnp.isfinite(value) & (value > 0))
            signs = _require(valid, signs, f"`{name}` must be positive and finite.")
        valid = jnp.all(jnp.abs(signs) == 1)
        self.signs = _require(valid, signs, "`signs` must each be 1 or -1.")
        self.orders, self.weights, self.tol = orders, weights, tol
        self.frame = None if frame is None else as_real("frame", frame)

    def _rules(self, cone: Product) -> list[_kinks.AbstractRule]:
        algebras = [block._algebra for block in cone._groups]
        ranks = Layout(cone._layout.runs, tuple(a._rank if a else 0 for a in algebras))
        signed = as_vector("signs", self.signs, ranks.size) * self.weights
        ladders: Sequence = [None] * len(algebras)
        if self.frame is not None:
            ladders, valid = _ladders(cone, ranks, self.frame)
            message = "`frame` must hold a Jordan frame of each block in turn, as rows."
            signed = _require(valid, signed, message)
        parts = ranks.split(signed), ranks.split(self.orders), ladders
        return [_kinks.Orders(self.tol, *part) for part in zip(*parts, strict=True)]


class Mixture(_AbstractByBlock):
    """A convex combination of selections: any element of Clarke's generalized Jacobian.

    Args:
        selections: What to combine.
        weights: Nonnegative numbers that sum to 1, by default equal.

    Example:
        >>> half = jc.clarke.Mixture([jc.clarke.Inside(), jc.clarke.Outside()])
        >>> jc.Orthant(1).jacobian(jnp.zeros(1), half).as_matrix().item()
        0.5
    """

    selections: tuple[_AbstractByBlock, ...]
    weights: Float[Array, " count"]

    def __init__(
        self,
        selections: Sequence[AbstractSelection],
        weights: ArrayLike | Sequence[float] | None = None,
    ):
        if not isinstance(selections, Sequence) or not selections:
            raise TypeError(
                f"`selections` must be a nonempty list, got {selections!r}."
            )
        self.selections = tuple(map(_as_selection, selections))
        count = len(selections)
        weights = as_vector(
            "weights", [1 / count] * count if weights is None else weights, count
        )
        excess = jnp.abs(jnp.sum(weights) - 1) / jnp.finfo(weights.dtype).eps
        valid = jnp.all(weights >= 0) & (excess <= 4 * count)
        message = "`weights` must be nonnegative and sum to 1."
        self.weights = _require(valid, weights, message)

    def _rules(self, cone: Product) -> list[_kinks.AbstractRule]:
        rules = [selection._rules(cone) for selection in self.selections]
        return [
            _kinks.Average(tuple(group), jnp.tile(self.weights, (count, 1)))
            for count, *group in zip(cone._layout.counts, *rules, strict=True)
        ]


def attach(cone: AbstractCone, selection: AbstractSelection) -> AbstractCone:
    """The same cone, whose projection JAX and the solvers differentiate by `selection`.

    Its dual takes the matching element `I - V(-x)`, so the selection means the same
    whichever of the two a method projects onto.

    Example:
        >>> cone = jc.clarke.attach(jc.Orthant(2), jc.clarke.Outside())
        >>> jax.grad(lambda x: cone.project(x).sum())(jnp.array([0.0, 1.0])).tolist()
        [0.0, 1.0]
    """
    return _as_selection(selection)._attach(as_cone("cone", cone))


def split(
    cone: AbstractCone, x: _Point, selection: AbstractSelection | None = None
) -> tuple[lx.AbstractLinearOperator, lx.AbstractLinearOperator]:
    """The operators W and V_0 whose sum is `cone.jacobian(x, selection)`.

    W is the same for every element. V_0 is an element at the origin of the subalgebra of
    the zero eigenvalues, and vanishes on all that is orthogonal to it.

    Example:
        >>> W, V_0 = jc.clarke.split(jc.Orthant(3), jnp.array([1.0, 0.0, -1.0]))
        >>> W.mv(jnp.ones(3)).tolist(), V_0.mv(jnp.ones(3)).tolist()
        ([1.0, 0.0, 0.0], [0.0, 1.0, 0.0])
    """
    # The smallest element is W itself; a mixture passes on each of its tolerances.
    limits = Inside() if selection is None else selection
    outside = jax.tree.map(
        lambda limit: Outside(tol=limit.tol) if _is_limit(limit) else limit,
        _as_selection(limits),
        is_leaf=_is_limit,
    )
    V, W = as_cone("cone", cone).jacobian(x, selection), cone.jacobian(x, outside)
    return W, _combine(lambda V, W, h: V.mv(h) - W.mv(h), V, W)


def negative_part_jacobian(
    cone: AbstractCone, x: _Point, selection: AbstractSelection | None = None
) -> lx.AbstractLinearOperator:
    """The element `I - V` for `jordan.negative_part`; every element is of this form.

    Example:
        >>> jc.clarke.negative_part_jacobian(jc.Orthant(1), [-2.0]).as_matrix().item()
        1.0
    """
    V = as_cone("cone", cone).jacobian(x, selection)
    return _combine(lambda V, h: h - V.mv(h), V)


def absolute_jacobian(
    cone: AbstractCone, x: _Point, selection: AbstractSelection | None = None
) -> lx.AbstractLinearOperator:
    """The element `2 V - I` for `jordan.absolute`; every element is of this form.

    Example:
        >>> jc.clarke.absolute_jacobian(jc.Orthant(1), [-2.0]).as_matrix().item()
        -1.0
    """
    V = as_cone("cone", cone).jacobian(x, selection)
    return _combine(lambda V, h: 2 * V.mv(h) - h, V)


def directional_derivative(cone: AbstractCone, x: _Point, direction: _Point) -> Vector:
    """The limit of `(project(x + t * direction) - project(x)) / t` as t falls to 0.

    It exists at every x, but at a kink it is not linear in the direction.

    Example:
        >>> h = jnp.array([1.0, -1.0])
        >>> jc.clarke.directional_derivative(jc.Orthant(2), jnp.zeros(2), h).tolist()
        [1.0, 0.0]
    """
    along = Along(direction)
    V = as_cone("cone", cone).jacobian(x, along)
    return V.mv(along.direction.astype(V.in_structure().dtype))


def _as_selection(value: object) -> _AbstractByBlock:
    if not isinstance(value, _AbstractByBlock):
        raise TypeError(
            f"`selection` must be one such as jaxcone.clarke.Outside(), got {value!r}."
        )
    return value


def _is_limit(node: object) -> bool:
    return isinstance(node, _AbstractLimit)


def _require(valid: Flag, value: Array, message: str) -> Array:
    """The value if it is valid; else an error, or NaN where Python cannot tell."""
    if not is_traced(valid) and not valid:
        raise ValueError(message)
    return jnp.where(valid, value, jnp.nan)


def _combine(
    function: Callable, *operators: lx.AbstractLinearOperator
) -> lx.AbstractLinearOperator:
    return as_operator(Partial(function, *operators), operators[0].in_structure())


def _ladders(cone: Product, ranks: Layout, frame: Array) -> tuple[list[Array], Flag]:
    """`sum_i i c_i` in each block, and whether the rows really are a frame."""
    if frame.shape != (ranks.size, cone.dim):
        raise ValueError(
            f"`frame` must have shape {ranks.size, cone.dim}, got {frame.shape}."
        )
    steps = [
        jnp.tile(jnp.arange(1, rank + 1, dtype=frame.dtype), (count, 1))
        for rank, count in zip(ranks.widths, ranks.counts, strict=True)
    ]
    ladders = cone._layout.split(matmul(ranks.join(steps, frame.ravel()), frame))
    # A true frame is the one that its ladder has.
    rebuilt = jnp.zeros_like(frame)
    places = zip(
        ranks.split(jnp.arange(ranks.size)),
        cone._layout.split(jnp.arange(cone.dim)),
        strict=True,
    )
    for block, ladder, (rows, columns) in zip(
        cone._groups, ladders, places, strict=True
    ):
        if block._algebra is not None:
            members = jax.vmap(_idempotents)(block._algebra, ladder)[1]
            rebuilt = rebuilt.at[rows[:, :, None], columns[:, None, :]].set(members)
    return ladders, largest(rebuilt - frame) <= _kinks.frame_tolerance(frame)

"""A search for pairs that show a function not to be a C-function."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._arrays import Vector, as_count, norm
from .._backend.tracing import jit
from .._cones import AbstractCone
from .._cones.algebra import AbstractAlgebra
from .._cones.base import as_cone
from .._cones.product import as_product
from .._newton.driver import Limits, iterate
from .._newton.least_squares import LeastSquares
from ._base import AbstractCFunction, as_cfunction, current
from ._classical import NaturalResidual

_Pairs = Float[Array, "count 2 dim"]
_SCALES = (1.0, 0.01, 30.0)
_LEVELS = (-2.0, -1.0, 0.0, 0.0, 1.0, 1.0, 2.0)
_DESCENTS = 32
_natural = NaturalResidual()._block


class Counterexample(eqx.Module):
    """A pair at which a function breaks the definition of a C-function.

    Attributes:
        x: The first vector.
        y: The second vector.
        value: The function's value there.
        reason: Which part of the definition fails.

    Example:
        >>> cf = jc.cfunctions
        >>> cf.find_counterexample(lambda a, b: a * b, jc.Orthant(1)).reason
        'The function vanishes at a pair that is not complementary.'
    """

    x: Vector
    y: Vector
    value: Vector
    reason: str = eqx.field(static=True)

    def __repr__(self) -> str:
        rows = {"x": self.x, "y": self.y, "value": self.value}
        lines = (
            f"  {name:<7}{np.array2string(np.asarray(row), precision=6)}"
            for name, row in rows.items()
        )
        return "\n".join([f"Counterexample: {self.reason}", *lines])


def find_counterexample(
    cfunction: Callable,
    cone: AbstractCone,
    *,
    key: PRNGKeyArray | None = None,
    samples: int = 1000,
) -> Counterexample | None:
    """Look for a pair that shows a function not to be a C-function of a cone.

    It tries complementary pairs of every rank and of three sizes, then pairs that just
    fail to be: on the boundary, equal, opposite, sharing a frame. Last, it descends
    towards zeros of the function at a fixed distance from complementarity. None means
    that nothing was found, which is evidence and no proof. Float64 finds finer faults
    than float32. It cannot be traced.

    Args:
        cfunction: A C-function, a JAX function of `(cone, x, y)` on one indivisible
            block, or a scalar function of `(a, b)` for an orthant.
        cone: The cone. A small one is searched more thoroughly.
        key: The source of the random pairs. None takes a fixed one.
        samples: How many pairs of each kind to try.

    Example:
        >>> cf = jc.cfunctions
        >>> printed = cf.LorentzForm(jnp.minimum, crossed=True, as_printed=True)
        >>> cf.find_counterexample(printed, jc.Lorentz(3)) is None
        False
    """
    phi, cone = as_cfunction(cfunction), as_cone("cone", cone)
    key = jax.random.key(0) if key is None else key
    samples = as_count("samples", samples, least=1)
    inside, outside = _draw(cone, key, samples)
    eps = float(jnp.finfo(inside.dtype).eps)

    def values(pairs: Array) -> tuple[np.ndarray, np.ndarray]:
        value = np.asarray(phi(cone, pairs[:, 0], pairs[:, 1]))
        return value, np.max(np.abs(value), axis=1, initial=0)

    def first(pairs: Array, wrong: Callable, reason: str) -> Counterexample | None:
        value, size = values(pairs)
        undefined = ~np.isfinite(size) & (phi._restriction is None)
        for found, why in (wrong(size), reason), (undefined, _UNDEFINED):
            if found.any():
                row = int(np.argmax(found))
                x, y = pairs[row]
                return Counterexample(x, y, jnp.asarray(value[row]), why)
        return None

    def typical(scale: float) -> float:
        size = values(scale * outside)[1]
        size = size[np.isfinite(size)]
        return float(np.quantile(size, 0.75)) if size.size else 0.0

    def spurious(pairs: Array) -> Counterexample | None:
        # High powers are tiny near a complementary pair, and lose digits at a large one.
        gap = np.asarray(_distances(cone, pairs))
        fair = (gap >= 0.3) & (np.max(np.abs(np.asarray(pairs)), axis=(1, 2)) <= 8)
        return first(pairs, lambda size: fair & (size <= zero), _SPURIOUS)

    zero = 16 * eps * min(typical(1), 1 / eps**0.25)
    for scale in _SCALES:
        # A square root turns rounding errors into their square roots.
        bound = 30 * eps**0.5 * typical(scale)
        if found := first(
            scale * inside, lambda size, bound=bound: size > bound, _MISSED
        ):
            return found
    if found := spurious(outside):
        return found
    if phi._restriction is not None:
        return None
    ends = _descend(current(phi, cone, outside.dtype), cone, outside[-_DESCENTS:])
    return spurious(outside.at[-len(ends) :].set(ends))


_MISSED = "The function is not zero at a complementary pair."
_SPURIOUS = "The function vanishes at a pair that is not complementary."
_UNDEFINED = "The function is not finite at this pair."


@eqx.filter_jit
def _draw(cone: AbstractCone, key: PRNGKeyArray, samples: int) -> tuple[_Pairs, _Pairs]:
    """Complementary pairs, and others."""
    algebra = as_product(cone)._algebra

    def draw(key: PRNGKeyArray, index: Array) -> tuple[Array, Array]:
        keys = jax.random.split(key, 4)
        z, other, *free = jax.random.normal(keys[0], (4, cone.dim))
        kinds = [jnp.stack(free)]
        if algebra is not None:
            z, nearly = _in_one_frame(algebra, z, keys[1], index)
            kinds += [nearly] * 2
        z = jnp.where(index == 0, 0, z)
        x, near = jax.vmap(cone._project)(jnp.stack([z, other]))
        pair = jnp.stack([x, x - z])
        mixed = jax.random.choice(keys[2], jnp.array(_LEVELS), (2, 2)) @ pair
        kinds += [mixed, pair.at[1].set(near), pair.at[0].set(near)]
        return pair, jax.random.choice(keys[3], jnp.stack(kinds))

    with jax.default_matmul_precision("highest"):
        return jax.vmap(draw)(jax.random.split(key, samples), jnp.arange(samples))


def _in_one_frame(
    algebra: AbstractAlgebra, z: Vector, key: PRNGKeyArray, index: Array
) -> tuple[Vector, Array]:
    """z with zero or repeated eigenvalues, and its two parts with about one changed."""
    values, frame = algebra._decompose(z)
    rank, (first, second) = algebra._rank, jax.random.split(key)
    levels = jax.random.choice(first, jnp.array(_LEVELS), (3, rank))
    signs = jnp.sign(jnp.where(index % 8 == 0, values[0], levels[0]))
    values = jnp.where(index % 2, levels[0], signs * jnp.abs(values))
    changed = jax.random.bernoulli(second, min(1.5 / rank, 1.0), (1, rank))
    parts = jnp.where(changed, levels[1:], jnp.maximum(jnp.stack([values, -values]), 0))
    compose = jax.vmap(lambda values: algebra._compose(frame, values))
    return algebra._compose(frame, values), compose(parts)


@eqx.filter_jit
def _distances(cone: AbstractCone, pairs: _Pairs) -> Array:
    return jax.vmap(lambda pair: norm(_natural(cone, *pair)))(pairs)


@jit
@jax.default_matmul_precision("highest")
def _descend(phi: AbstractCFunction, cone: AbstractCone, pairs: _Pairs) -> _Pairs:
    """Pairs at which phi is as small as may be, with a natural residual of norm 1."""

    def equations(point: Vector) -> Vector:
        x, y = point.reshape(2, -1)
        gap = jnp.sum(jnp.square(_natural(cone, x, y))) - 1
        return jnp.append(phi._evaluate(cone, x, y), gap)

    def run(pair: Array) -> Array:
        limits = Limits(float(jnp.finfo(pair.dtype).eps), 60)
        return iterate(LeastSquares(equations), pair.ravel(), limits).point.reshape(
            2, -1
        )

    return jax.vmap(run)(pairs)

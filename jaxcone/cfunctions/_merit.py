"""Scalar measures of complementarity, to use as losses."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Scalar, Vector
from .._cones import AbstractCone
from .._cones.spectral import eigenvalues
from ._base import (
    NCPFunction,
    Points,
    algebra_of,
    as_cfunction,
    as_ncp,
    batched,
    by_block,
)
from ._forms import on_extremes


def merit(
    cfunction: Callable, cone: AbstractCone, x: Points, y: Points
) -> Float[Array, "*batch"]:
    """`norm(cfunction(cone, x, y))^2 / 2`, which is zero exactly at complementary pairs.

    With `FischerBurmeister` it is continuously differentiable.

    Example:
        >>> cf = jc.cfunctions
        >>> float(cf.merit(cf.FischerBurmeister(), jc.Orthant(1), [3.0], [4.0]))
        2.0
    """
    return jnp.sum(jnp.square(as_cfunction(cfunction)(cone, x, y)), axis=-1) / 2


def eigenvalue_merit(
    ncp: NCPFunction, cone: AbstractCone, x: Points, y: Points, *, crossed: bool = False
) -> Float[Array, "*batch"]:
    """`ncp(lambda_min(x), lambda_min(y))^2 + <x, y>^2`, summed over the blocks.

    It is zero exactly at complementary pairs of a symmetric cone. It has a finite
    gradient everywhere, but a kink where an extreme eigenvalue is repeated.

    Args:
        ncp: A scalar NCP function.
        cone: A symmetric cone, perhaps with `Free` and `Zero` blocks.
        x: Points, along the last axis.
        y: Likewise.
        crossed: Take `ncp(lambda_min(x), lambda_max(y))^2` plus
            `ncp(lambda_max(x), lambda_min(y))^2` for the first term.

    Example:
        >>> x, y = jnp.array([2.0, 1.0]), jnp.array([2.0, -2.0])
        >>> float(jc.cfunctions.eigenvalue_merit(jnp.minimum, jc.Lorentz(2), x, y))
        4.0
    """
    return batched(_eigenvalue_merit, (as_ncp(ncp), bool(crossed)), cone, x, y)


def _eigenvalue_merit(
    settings: tuple[NCPFunction, bool], cone: AbstractCone, x: Vector, y: Vector
) -> Scalar:
    ncp, crossed = settings

    def terms(block: AbstractCone, x: Vector, y: Vector) -> Vector:
        algebra = algebra_of("eigenvalue_merit", block)
        a, b = eigenvalues(algebra, x), eigenvalues(algebra, y)
        return jnp.append(on_extremes(ncp, a, b, crossed), jnp.sum(x * y))

    squares = (jnp.sum(jnp.square(part)) for part in by_block(terms, cone, x, y))
    return sum(squares, jnp.zeros((), x.dtype))

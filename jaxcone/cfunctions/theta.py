"""Maps `theta(cone, z)` of a symmetric cone's algebra, to compose C-functions with.

Any JAX function with that signature can stand in their place. It is called on one
indivisible block at a time.
"""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, ArrayLike

from .. import jordan
from .._arrays import Scalar, as_count, as_real
from .._cones import AbstractCone

__all__ = ["Absolute", "Loewner", "Power", "SignedSquare", "SquareRoot"]


class Power(eqx.Module):
    """`z^p` for a positive integer p. An even power can only be an outer map.

    Example:
        >>> jc.cfunctions.theta.Power(3)(jc.Lorentz(2), jnp.array([1.0, 1.0])).tolist()
        [4.0, 4.0]
    """

    p: int = eqx.field(static=True)

    def __init__(self, p: int):
        self.p = as_count("p", p, least=1)

    def __call__(self, cone: AbstractCone, z: ArrayLike) -> Array:
        power = as_real("z", z)
        for _ in range(self.p - 1):
            power = jordan.product(cone, power, z)
        return power


class SignedSquare(eqx.Module):
    """`z o abs(z)`, which is continuously differentiable.

    Example:
        >>> jc.cfunctions.theta.SignedSquare()(jc.Orthant(1), jnp.array([-2.0])).tolist()
        [-4.0]
    """

    def __call__(self, cone: AbstractCone, z: ArrayLike) -> Array:
        return jordan.product(cone, z, jordan.absolute(cone, z))


class SquareRoot(eqx.Module):
    """`z^(1/2)`: NaN outside the cone, so `solve` refuses what is built on it.

    Example:
        >>> jc.cfunctions.theta.SquareRoot()(jc.Orthant(1), jnp.array([4.0])).tolist()
        [2.0]
    """

    def __call__(self, cone: AbstractCone, z: ArrayLike) -> Array:
        return jordan.sqrt(cone, z)


class Absolute(eqx.Module):
    """`abs(z)`. It loses the sign, so it can only be an outer map.

    Example:
        >>> jc.cfunctions.theta.Absolute()(jc.Orthant(1), jnp.array([-2.0])).tolist()
        [2.0]
    """

    def __call__(self, cone: AbstractCone, z: ArrayLike) -> Array:
        return jordan.absolute(cone, z)


class Loewner(eqx.Module):
    """A scalar function f applied to the eigenvalues.

    As an inner map f(t) must have the sign of t; as an outer map it must be zero at 0 and
    nowhere else.

    Example:
        >>> theta = jc.cfunctions.theta.Loewner(lambda t: t / (1 + t * t))
        >>> theta(jc.Orthant(2), jnp.array([1.0, -2.0])).tolist()
        [0.5, -0.4]
    """

    f: Callable[[Scalar], Scalar]

    def __check_init__(self):
        if not callable(self.f):
            raise TypeError(f"`f` must be a function, got {self.f!r}.")

    def __call__(self, cone: AbstractCone, z: ArrayLike) -> Array:
        return jordan.loewner(cone, self.f, z)

"""C-functions made by composition with maps of the algebra."""

from collections.abc import Callable
from typing import Any

from .. import jordan
from .._arrays import Vector, as_vector
from .._cones import AbstractCone
from ._base import AbstractCFunction, as_cfunction, as_theta
from .theta import Absolute, Power, SquareRoot

Theta = Callable[[AbstractCone, Vector], Vector]


def _as_inner(name: str, theta: Any) -> Theta:
    if isinstance(theta, Absolute) or (isinstance(theta, Power) and theta.p % 2 == 0):
        raise ValueError(
            f"`{name}` must keep the signs of eigenvalues, got {theta}, which can only "
            "be an outer map."
        )
    return as_theta(name, theta)


def _apply(theta: Theta | None, cone: AbstractCone, z: Vector) -> Vector:
    if theta is None:
        return z
    return as_vector("theta(cone, z)", theta(cone, z), z.size).astype(z.dtype)


def _restriction(*thetas: Theta | None) -> str | None:
    if any(isinstance(theta, SquareRoot) for theta in thetas):
        return "where the argument of the square root is in the cone"
    return None


class Mangasarian(AbstractCFunction):
    """`abs(theta(x) - theta(y)) - theta(x) - theta(y)` on a symmetric cone.

    It equals -2 times the natural residual of `(theta(x), theta(y))`, and is defined
    wherever theta is. Expect quadratic convergence if the slope of theta at 0 is
    positive. Powers and the signed square have slope zero and converge linearly.

    Args:
        theta: A map `theta(cone, z)` that keeps membership of the cone, and
            orthogonality within it, in both directions.

    Example:
        >>> cf = jc.cfunctions
        >>> cf.Mangasarian(cf.theta.Power(3))(jc.Orthant(1), [1.0], [2.0]).tolist()
        [-2.0]
    """

    theta: Theta

    def __init__(self, theta: Theta):
        self.theta = _as_inner("theta", theta)

    def _block(self, cone: AbstractCone, x: Vector, y: Vector) -> Vector:
        self._algebra(cone)
        x, y = _apply(self.theta, cone, x), _apply(self.theta, cone, y)
        return jordan.absolute(cone, x - y) - x - y

    @property
    def _restriction(self) -> str | None:
        return _restriction(self.theta)


class Composed(AbstractCFunction):
    """`outer(cfunction(inner(x), inner(y)))`, defined wherever its parts are.

    It converges as `cfunction` does if every map has a positive slope at 0, and at best
    linearly otherwise.

    Args:
        cfunction: A C-function, a function of `(cone, x, y)` or a scalar NCP function.
        inner: A map `theta(cone, z)` for x and y, or a pair with one for each. Together
            they must keep complementarity in both directions. None is the identity.
        outer: A map that is zero at 0 and nowhere else. None is the identity.

    Example:
        >>> cf = jc.cfunctions
        >>> phi = cf.Composed(cf.NaturalResidual(), inner=(cf.theta.Power(3), None))
        >>> phi(jc.Orthant(1), [2.0], [9.0]).tolist()
        [8.0]
    """

    cfunction: AbstractCFunction
    inner: tuple[Theta | None, ...]
    outer: Theta | None

    def __init__(
        self,
        cfunction: Callable,
        inner: Theta | tuple[Theta | None, Theta | None] | None = None,
        outer: Theta | None = None,
    ):
        pair = tuple(inner) if isinstance(inner, tuple | list) else (inner, inner)
        if len(pair) != 2:
            raise ValueError(f"`inner` must be one map or two, got {len(pair)}.")
        if isinstance(outer, SquareRoot):
            raise ValueError(
                "`outer` must be defined everywhere, got SquareRoot(): the value of a "
                "C-function need not lie in the cone."
            )
        self.cfunction = as_cfunction(cfunction)
        self.inner = tuple(None if t is None else _as_inner("inner", t) for t in pair)
        self.outer = None if outer is None else as_theta("outer", outer)

    def _block(self, cone: AbstractCone, x: Vector, y: Vector) -> Vector:
        x, y = _apply(self.inner[0], cone, x), _apply(self.inner[1], cone, y)
        return _apply(self.outer, cone, self.cfunction._block(cone, x, y))

    @property
    def _restriction(self) -> str | None:
        return self.cfunction._restriction or _restriction(*self.inner)

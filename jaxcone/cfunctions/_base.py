"""What every C-function offers, and how it acts on a product of cones."""

import abc
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from .._arrays import Scalar, Vector, as_real, as_vector
from .._backend.tracing import Traced, jit, trace
from .._cones import AbstractCone, Free, Zero
from .._cones.algebra import AbstractAlgebra
from .._cones.base import as_cone, as_points
from .._cones.product import as_product

NCPFunction = Callable[[Scalar, Scalar], Scalar]
Points = Float[ArrayLike, "*batch dim"]


class AbstractCFunction(eqx.Module):
    """A C-function, called as `phi(cone, x, y)`. x and y may have leading batch axes.

    On a product it acts block by block. A `Free` block gives y and a `Zero` block x.

    Example:
        >>> phi = jc.cfunctions.FischerBurmeister()
        >>> phi(jc.Product(jc.Free(1), jc.Orthant(1)), [7.0, 3.0], [1.0, 4.0]).tolist()
        [1.0, -2.0]
    """

    def __call__(
        self, cone: AbstractCone, x: Points, y: Points
    ) -> Float[Array, "*batch dim"]:
        return batched(type(self)._evaluate, self, cone, x, y)

    def _evaluate(self, cone: AbstractCone, x: Vector, y: Vector) -> Vector:
        parts = by_block(self._block, cone, x, y)
        return as_product(cone)._layout.join(parts, x)

    @abc.abstractmethod
    def _block(self, cone: Any, x: Vector, y: Vector) -> Vector:
        """The value on one indivisible block that is not a subspace."""

    @property
    def _restriction(self) -> str | None:
        """The pairs for which it is defined, in words, unless that is all of them."""
        return None

    def _algebra(self, cone: AbstractCone) -> AbstractAlgebra:
        return algebra_of(type(self).__name__, cone)


def algebra_of(name: str, cone: AbstractCone) -> AbstractAlgebra:
    """The Jordan algebra of a block, for the function called `name`."""
    if cone._algebra is None:
        raise TypeError(
            f"`cone` must be symmetric for {name}, got a {type(cone).__name__} block. "
            "NaturalResidual works on every cone."
        )
    return cone._algebra


def by_block(function: Callable, cone: AbstractCone, x: Vector, y: Vector) -> list:
    """`function(block, x, y)`, stacked group by group; on a subspace, what must vanish."""

    def apply(block: AbstractCone, x: Vector, y: Vector) -> Array:
        if isinstance(block, Free | Zero):
            return y if isinstance(block, Free) else x
        return function(block, x, y)

    product = as_product(cone)
    split = product._layout.split
    return list(map(jax.vmap(apply), product._groups, split(x), split(y)))


def batched(function: Callable, fixed: Any, cone: Any, x: Points, y: Points) -> Array:
    """`function(fixed, cone, x, y)` on checked arguments, over their leading axes."""
    cone = as_cone("cone", cone)
    x, y = jnp.broadcast_arrays(as_points("x", x, cone), as_points("y", y, cone))
    dtype = jnp.result_type(x, y)
    mapped = Partial(function, fixed, cone)
    if _is_users(fixed):
        mapped = trace(mapped, *[jax.ShapeDtypeStruct((cone.dim,), dtype)] * 2)
    return _batched(mapped, x.astype(dtype), y.astype(dtype))


@jit
@jax.default_matmul_precision("highest")
def _batched(function: Callable, x: Array, y: Array) -> Array:
    def mapped(x: Array, y: Array) -> Array:
        return function(x, y)

    for _ in x.shape[:-1]:
        mapped = jax.vmap(mapped)
    return mapped(x, y)


def _is_users(tree: Any) -> bool:
    """Whether a tree holds a user's function, whose values may have changed."""

    def foreign(node: Any) -> bool:
        return callable(node) and not type(node).__module__.startswith("jaxcone.")

    return any(map(foreign, jax.tree.leaves(tree, foreign)))


def current(
    phi: AbstractCFunction, cone: AbstractCone, dtype: DTypeLike
) -> AbstractCFunction:
    """phi with the values that its functions have now, for cones like this one."""
    if not _is_users(phi):
        return phi
    like = jax.ShapeDtypeStruct((cone.dim,), dtype)
    return _Current(trace(phi._evaluate, cone, like, like))


class _Current(AbstractCFunction):
    """A C-function traced on a whole cone."""

    function: Traced

    def _evaluate(self, cone: AbstractCone, x: Vector, y: Vector) -> Vector:
        return self.function(cone, x, y)

    _block = _evaluate


def _takes(function: Any, count: int) -> bool:
    """Whether `function` can be called with so many arguments, as far as Python knows."""
    if isinstance(function, type) or not callable(function):
        return False
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:
        pass
    return True


def as_ncp(value: Any) -> NCPFunction:
    """Check that an argument is a function of two scalars."""
    if not _takes(value, 2):
        raise TypeError(
            "`ncp` must be a function of two scalars, such as "
            f"jaxcone.cfunctions.ncp.FischerBurmeister(), got {value!r}."
        )
    return value


def as_theta(name: str, value: Any) -> Callable[[AbstractCone, Vector], Vector]:
    """Check that an argument is a map of the algebra."""
    if not _takes(value, 2):
        raise TypeError(
            f"`{name}` must be a function of (cone, z), got {value!r}. Wrap a scalar "
            "function in jaxcone.cfunctions.theta.Loewner."
        )
    return value


def as_cfunction(value: Any) -> AbstractCFunction:
    """A C-function from one, from `f(cone, x, y)`, or from a scalar `f(a, b)`."""
    if isinstance(value, AbstractCFunction):
        return value
    if _takes(value, 2):
        return Entrywise(value)
    if _takes(value, 3):
        return _Custom(value)
    raise TypeError(
        "`cfunction` must be an object such as jaxcone.cfunctions.FischerBurmeister(), "
        f"a function of (cone, x, y) or a function of two scalars, got {value!r}."
    )


def apply_ncp(ncp: NCPFunction, a: Array, b: Array) -> Array:
    """A function of two scalars on each pair of entries of two vectors."""

    def checked(a: Scalar, b: Scalar) -> Scalar:
        value = as_real("ncp(a, b)", ncp(a, b))
        if value.ndim:
            raise ValueError(f"`ncp` must return a scalar, got shape {value.shape}.")
        return value.astype(a.dtype)

    return jax.vmap(checked)(a, b)


class AbstractFromNCP(AbstractCFunction):
    """A C-function that is built on a scalar one."""

    ncp: NCPFunction

    def __check_init__(self):
        as_ncp(self.ncp)


class Entrywise(AbstractFromNCP):
    """A scalar NCP function on each entry: the C-function of an orthant.

    It is defined for all pairs. With a semismooth function such as the natural residual
    or Fischer and Burmeister's, expect quadratic convergence at a regular solution.

    Example:
        >>> phi = jc.cfunctions.Entrywise(jnp.minimum)
        >>> phi(jc.Orthant(2), [1.0, 0.0], [2.0, 3.0]).tolist()
        [1.0, 0.0]
    """

    def _block(self, cone: AbstractCone, x: Vector, y: Vector) -> Vector:
        if cone._algebra is None or cone.dim > 1:
            raise TypeError(
                "`cone` must be an orthant for a scalar NCP function, got a "
                f"{type(cone).__name__} block. LorentzForm, MatrixForm and FramePairs "
                "extend one to other cones."
            )
        return apply_ncp(self.ncp, x, y)


class _Custom(AbstractCFunction):
    """A user's `function(cone, x, y)`, which sees one block at a time."""

    function: Callable[[AbstractCone, Vector, Vector], Vector]

    def _block(self, cone: AbstractCone, x: Vector, y: Vector) -> Vector:
        value = as_vector("cfunction(cone, x, y)", self.function(cone, x, y), x.size)
        return value.astype(x.dtype)

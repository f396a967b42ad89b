"""What every cone offers: a projection and an element of its generalized Jacobian."""

import abc
import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import wadler_lindig as wl
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from .._arrays import (
    Flag,
    LinearMap,
    Scalar,
    Vector,
    as_count,
    as_real,
    as_vector,
    is_traced,
)
from .._backend.sharding import auto_sharded
from .algebra import AbstractAlgebra


class AbstractCone(eqx.Module):
    """A closed convex cone in the space of flat vectors of length `dim`.

    Methods with a leading underscore are the interface to the rest of the package.
    They take one vector and check nothing.
    """

    _separable: ClassVar[bool] = False
    """Whether `Cone(n)` is the product of n copies of `Cone(1)`."""

    def __repr__(self) -> str:
        arguments = ", ".join(map(eqx.tree_pformat, self._contents()))
        return f"{type(self).__name__}({arguments})"

    def __pdoc__(self, **_: Any) -> wl.AbstractDoc:
        """What Equinox prints for a cone inside a problem or a model."""
        return wl.TextDoc(repr(self))

    def __eq__(self, other: object) -> Any:
        if is_traced((self, other)):
            return eqx.tree_equal(self, other)
        return isinstance(other, AbstractCone) and _identity(self) == _identity(other)

    def __hash__(self) -> int:
        return hash(_identity(self))

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The length of the vectors that the cone acts on."""

    @property
    @abc.abstractmethod
    def dual(self) -> "AbstractCone":
        """The cone of all y with `<x, y> >= 0` for every x in this cone."""

    def project(self, x: Float[ArrayLike, "*batch dim"]) -> Float[Array, "*batch dim"]:
        """The point of the cone nearest to `x`, along the last axis.

        JAX differentiates it by the element that `jacobian` returns.

        Example:
            >>> jc.Lorentz(3).project(jnp.array([0.0, 3.0, 4.0])).round(6).tolist()
            [2.5, 1.5, 2.0]
        """
        return _project_batch(self, as_points("x", x, self))

    def jacobian(
        self, x: Float[ArrayLike, " dim"], selection: "AbstractSelection | None" = None
    ) -> lx.AbstractLinearOperator:
        """An element V of the B-subdifferential of the projection at `x`.

        V is symmetric, `0 <= V <= I` and `V x = project(x)`. At a kink it is the limit
        from inside the cone: a zero eigenvalue counts as positive. A `selection` from
        `jaxcone.clarke` picks any other element of Clarke's generalized Jacobian. The
        operator keeps the cone's structure, so `mv` never forms the matrix, except on a
        `LinearImage`.

        Example:
            >>> V = jc.Orthant(2).jacobian(jnp.array([1.0, -1.0]))
            >>> V.as_matrix().tolist()
            [[1.0, 0.0], [0.0, 0.0]]
        """
        x = as_vector("x", x, self.dim)
        if selection is None:
            jacobian = _jacobian(self, x)
        elif not isinstance(selection, AbstractSelection):
            raise TypeError(
                "`selection` must be None or one such as jaxcone.clarke.Outside(), "
                f"got {selection!r}."
            )
        else:
            jacobian = _jacobian(selection._attach(self), x)
            spoilt = _is_spoilt(jacobian, x)
            if not is_traced(spoilt) and spoilt:
                raise ValueError(
                    "The frame of `selection` is not a Jordan frame of `x`."
                )
        return as_operator(jacobian, x, lx.positive_semidefinite_tag)

    @abc.abstractmethod
    def _project(self, x: Vector, smoothing: Scalar | None = None) -> Vector:
        """The projection, differentiable to any order; smoothed if the cone can be."""

    def _jacobian(self, x: Vector) -> LinearMap:
        """The map h -> V h as a PyTree, differentiable in x."""
        return Partial(_push_forward, self, x)

    def _inner(self, dtype: DTypeLike) -> Vector:
        """A point inside the cone: the projection of 0, smoothed by 1."""
        return self._project(jnp.zeros(self.dim, dtype), jnp.ones((), dtype))

    def _linearise(
        self, x: Vector, smoothing: Scalar | None = None
    ) -> tuple[Vector, LinearMap]:
        """The projection and h -> V h as a PyTree, for loops: not differentiable."""
        return jax.linearize(lambda x: self._project(x, smoothing), x)

    def _contents(self) -> tuple:
        """The fields that define the set."""
        return tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    @property
    def _paddable(self) -> bool:
        """Whether this cone is any longer one of its class, on vectors ending in zeros."""
        return False

    @property
    def _algebra(self) -> AbstractAlgebra | None:
        """The Jordan algebra whose squares form the cone, if there is one."""
        return None


class AbstractSeparableCone(AbstractCone):
    """The product of n copies of a cone in one dimension."""

    n: int = eqx.field(static=True)
    _separable: ClassVar[bool] = True

    def __init__(self, n: int):
        self.n = as_count("n", n, least=0)

    @property
    def dim(self) -> int:
        return self.n


class AbstractSelection(eqx.Module):
    """A choice among the elements of a generalized Jacobian; see `jaxcone.clarke`."""

    @abc.abstractmethod
    def _attach(self, cone: AbstractCone) -> AbstractCone:
        """The cone with this element as the derivative of its projection."""


def as_cone(name: str, value: Any) -> AbstractCone:
    """Check that an argument is a cone."""
    if not isinstance(value, AbstractCone):
        raise TypeError(
            f"`{name}` must be a cone such as jaxcone.Lorentz(3), got {value!r}."
        )
    return value


def as_points(name: str, value: Any, cone: AbstractCone) -> Float[Array, "*batch dim"]:
    """Check that an argument is a vector of the cone's length, or a batch of them."""
    dim, points = as_cone("cone", cone).dim, as_real(name, value)
    if points.shape[-1:] != (dim,):
        raise ValueError(
            f"`{name}` must have shape (..., {dim}) for {cone}, got {points.shape}."
        )
    return points


def as_operator(
    function: LinearMap, like: Vector | jax.ShapeDtypeStruct, *tags: object
) -> lx.AbstractLinearOperator:
    """A symmetric linear map, given as a PyTree, as a Lineax operator."""
    return lx.FunctionLinearOperator(
        function,
        jax.ShapeDtypeStruct(like.shape, like.dtype),
        tags=(lx.symmetric_tag, *tags),
        closure_convert=False,
    )


def _identity(cone: AbstractCone) -> tuple:
    """A hashable value that equal cones share. Only a tracer counts by its address."""

    def of_leaf(leaf: Any) -> Any:
        if isinstance(leaf, AbstractCone):
            return _identity(leaf)
        if is_traced(leaf):
            return id(leaf)
        if not eqx.is_array(leaf):
            return leaf
        # Adding zero turns -0 into 0.
        return leaf.shape, leaf.dtype, (np.asarray(leaf) + 0).tobytes()

    leaves, structure = jax.tree.flatten(
        cone._contents(), is_leaf=lambda node: isinstance(node, AbstractCone)
    )
    return type(cone), structure, *map(of_leaf, leaves)


def _push_forward(cone: AbstractCone, x: Vector, direction: Vector) -> Vector:
    return jax.jvp(cone._project, (x,), (direction,))[1]


@jax.jit
def _jacobian(cone: AbstractCone, x: Vector) -> LinearMap:
    return cone._jacobian(x)


@jax.jit
def _is_spoilt(jacobian: LinearMap, x: Vector) -> Flag:
    return jnp.all(jnp.isfinite(x)) & jnp.any(jnp.isnan(jacobian(jnp.zeros_like(x))))


@jax.jit
def _project_batch(cone: AbstractCone, x: Array) -> Array:
    project = auto_sharded(type(cone)._project)
    for _ in x.shape[:-1]:
        project = jax.vmap(project, (None, 0))
    return project(cone, x)

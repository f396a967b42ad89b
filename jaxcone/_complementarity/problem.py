"""The complementarity problems: on a cone, and between bounds."""

import abc
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, PyTree

from .._arrays import (
    Flag,
    Scalar,
    Vector,
    as_real,
    as_vector,
    common_dtype,
    is_traced,
    stop_gradient,
)
from .._cones.base import AbstractCone, as_cone
from .._newton.implicit import AbstractEquation
from .._newton.solution import Answer, Start
from .._problem.base import AbstractMethod, AbstractProblem, fit_start
from .._problem.functions import as_function, lift
from .._problem.matrices import as_linear
from .normal_map import NormalMap
from .residual import (
    Errors,
    Expansion,
    Scalings,
    errors_at,
    expand,
    resolved,
    scalings_at,
)
from .scales import LARGEST_DENSE, Units
from .sets import AbstractSet, Box, ConeSet


class AbstractComplementarity(AbstractProblem):
    """Find x in a convex set with `x = project(x - fn(x, args))`."""

    fn: eqx.AbstractVar[Callable[[Vector, Any], Vector]]
    args: eqx.AbstractVar[PyTree]

    @property
    @abc.abstractmethod
    def _set(self) -> AbstractSet:
        """Where x lies, once the problem is prepared."""

    def _function(self, x: Vector) -> Vector:
        return self.fn(x, self.args)

    def _centred(self) -> "AbstractComplementarity":
        """The problem in variables that are small where its set is narrow."""
        return self

    def _enter(self, x: Vector) -> Vector:
        """The caller's x in this problem's variables."""
        return x

    def _leave(self, x: Vector) -> Vector:
        """The inverse of `_enter`."""
        return x

    def _lift(
        self, n: int, start: Start | None, *data: Array
    ) -> tuple[Callable, Start | None, np.dtype]:
        """`fn` with all its arrays as leaves, the start, and the dtype of both."""

        def checked(x: Vector, args: PyTree) -> Vector:
            value = self.fn(x, args)
            if isinstance(value, tuple | list):
                value = jnp.concatenate([jnp.ravel(jnp.asarray(v)) for v in value])
            return as_vector("fn(x, args)", value, n)

        def lifted_to(dtype: DTypeLike) -> Callable:
            return lift(checked, jax.ShapeDtypeStruct((n,), dtype), self.args)

        # The arrays that `fn` closes over show only once it has been traced.
        given = _strong((self.fn, self.args, start, data))
        dtype = common_dtype(given)
        lifted = lifted_to(dtype)
        wanted = common_dtype(given, _strong(lifted))
        if wanted != dtype:
            dtype, lifted = wanted, lifted_to(wanted)
        start = Start(jnp.zeros(n, dtype)) if start is None else start
        return Partial(_evaluate, lifted), fit_start(start, n, n, dtype), dtype

    # With `jit`, each of these three is traced once however often a solve calls it.
    @eqx.filter_jit
    def _expand(self, x: Vector) -> Expansion:
        return expand(self._function, self._set, x)

    @eqx.filter_jit
    def _errors(self, at: Expansion, anywhere: Flag) -> Errors:
        return errors_at(self._function, self._set, at, self._hidden_error, anywhere)

    @eqx.filter_jit
    def _scalings(self, at: Expansion) -> Scalings:
        return scalings_at(self._set, at)

    def _units(self, x: Vector) -> Units:
        """The units that suit x."""
        return self._scalings(self._expand(x)).usual

    def _hidden_error(self, u: Vector, y: Vector, sizes: Vector) -> Vector:
        """Errors in the model behind the problem that the largest term of a block hides."""
        return jnp.zeros_like(u)

    def _residual(self, answer: Answer) -> Scalar:
        centred = self._centred()
        at = centred._expand(centred._enter(answer.x))
        return centred._errors(at, jnp.array(False)).residual

    def _equation(
        self, answer: Answer, method: AbstractMethod
    ) -> tuple[AbstractEquation, Vector]:
        return self._normal_map(answer, smoothing=None, matrix_free=False)

    def _normal_map(
        self, answer: Answer, smoothing: Scalar | None, matrix_free: bool
    ) -> tuple[NormalMap, Vector]:
        """The equation for the derivatives, and its root."""
        centred = self._centred()
        frozen = stop_gradient(centred)
        at = frozen._expand(frozen._enter(answer.x))
        y, units = answer.y, frozen._scalings(at).usual
        if smoothing is None:
            y, units = resolved(frozen._set, at, units)
        function = Partial(type(centred)._function, centred)
        equation = NormalMap(function, centred._set, units, smoothing, matrix_free)
        return equation, equation.root(at.x, y)


class Complementarity(AbstractComplementarity):
    """Find x in K with `y = fn(x, args)` in the dual cone K* and `<x, y> = 0`.

    A `Free` block makes its part of y an equation. The solution has `s = x` and
    `value = <x, y>`, and is differentiable in `args`, in arrays that `fn` closes over,
    and in the cone. Its `residual` measures each block of the cone against its own terms.

    Args:
        fn: A function from a vector of length `cone.dim` and `args` to another such
            vector, or to a tuple of arrays that are laid end to end. The default method
            evaluates it only on K.
        cone: The cone K.
        args: Any PyTree. A SciPy sparse matrix in it reaches `fn` as a JAX `BCOO`.

    Example:
        >>> M, q = jnp.array([[2.0, 1.0], [1.0, 2.0]]), jnp.array([-2.0, 1.0])
        >>> problem = jc.Complementarity(lambda x, q: M @ x + q, jc.Orthant(2), q)
        >>> jc.solve(problem).x.round(6).tolist()
        [1.0, 0.0]
    """

    fn: Callable[[Vector, Any], Vector]
    cone: AbstractCone
    args: PyTree

    def __init__(
        self, fn: Callable[[Vector, Any], Any], cone: AbstractCone, args: PyTree = None
    ):
        self.fn, self.cone = as_function("fn", fn), as_cone("cone", cone)
        self.args = _as_args(args)
        if not cone.dim:
            raise ValueError(f"`cone` must have dimension at least 1, got {cone}.")

    def __repr__(self) -> str:
        return f"Complementarity(variables={self.cone.dim}, cone={self.cone!r})"

    @property
    def _set(self) -> ConeSet:
        return ConeSet(self.cone)

    def _prepare(self, start: Start | None) -> tuple[Self, Start | None, np.dtype]:
        fn, start, dtype = self._lift(self.cone.dim, start)
        return type(self)(fn, self.cone), start, dtype


class MixedComplementarity(AbstractComplementarity):
    """Find x with `x = clip(x - y, lower, upper)`, where `y = fn(x, args)`.

    So each entry of y is zero between the bounds, nonnegative at the lower one and
    nonpositive at the upper one. The solution has `s = x` and `value = <x, y>`, and is
    differentiable in `args`, in arrays that `fn` closes over, and in both bounds.

    Args:
        fn: A function from x and `args` to a vector of the same length, or to a tuple of
            arrays that are laid end to end. It is evaluated only within the bounds.
        lower: A vector, or a number for all entries. Entries may be `-inf`.
        upper: Likewise, and entries may be `inf` or equal to the lower bound. If both
            bounds are numbers, `solve` needs a `start`, which gives the length of x.
            Crossed bounds raise an error, or if traced give the status `infeasible`.
        args: Any PyTree. A SciPy sparse matrix in it reaches `fn` as a JAX `BCOO`.

    Example:
        >>> target = jnp.array([-1.0, 0.5, 3.0])
        >>> upper = jnp.array([1.0, jnp.inf, 2.0])
        >>> problem = jc.MixedComplementarity(lambda x, t: x - t, 0, upper, target)
        >>> jc.solve(problem).x.round(6).tolist()
        [0.0, 0.5, 2.0]
    """

    fn: Callable[[Vector, Any], Vector]
    lower: Array
    upper: Array
    args: PyTree

    def __init__(
        self,
        fn: Callable[[Vector, Any], Any],
        lower: ArrayLike,
        upper: ArrayLike,
        args: PyTree = None,
    ):
        self.fn, self.args = as_function("fn", fn), _as_args(args)
        self.lower, self.upper = _as_bound("lower", lower), _as_bound("upper", upper)
        if self.lower.ndim == self.upper.ndim and self.lower.size != self.upper.size:
            raise ValueError(
                "`lower` and `upper` must have the same length, got shapes "
                f"{self.lower.shape} and {self.upper.shape}."
            )
        if not is_traced((lower, upper)):
            _check_order(np.asarray(lower, float), np.asarray(upper, float))

    def __repr__(self) -> str:
        shape = np.broadcast_shapes(np.shape(self.lower), np.shape(self.upper))
        size = f"variables={shape[-1]}, " if shape else ""
        bounds = f"lower={_show(self.lower)}, upper={_show(self.upper)}"
        return f"MixedComplementarity({size}{bounds})"

    @property
    def _set(self) -> Box:
        return Box(self.lower, self.upper)

    def _centred(self) -> "_Centred":
        origin = stop_gradient(self._set.project(jnp.zeros_like(self.lower)))
        return _Centred(
            self.fn, self.args, self._set, jnp.where(jnp.isfinite(origin), origin, 0)
        )

    def _prepare(self, start: Start | None) -> tuple[Self, Start | None, np.dtype]:
        shape = self.lower.shape or self.upper.shape
        if not shape:
            if start is None:
                raise ValueError(
                    "`lower` and `upper` are both numbers, so the length of x is unknown. "
                    "Make one of them a vector, or pass a `start`."
                )
            shape = as_vector("start.x", start.x).shape
        bounds = self.lower, self.upper
        fn, start, dtype = self._lift(shape[0], start, *bounds)
        bounds = (jnp.broadcast_to(b.astype(dtype), shape) for b in bounds)
        return type(self)(fn, *bounds), start, dtype


class _Centred(AbstractComplementarity):
    """A prepared problem between bounds, in `x - origin`.

    An error relative to x itself could span the whole of a box that lies far from 0.
    """

    fn: Callable[[Vector, Any], Vector]
    args: PyTree
    box: Box
    origin: Vector

    @property
    def _set(self) -> Box:
        return Box(
            self.box.lower - self.origin, self.box.upper - self.origin, self.origin
        )

    def _prepare(self, start: Start | None) -> tuple[Self, Start | None, np.dtype]:
        return self, start, self.origin.dtype

    def _function(self, x: Vector) -> Vector:
        return self.fn(self._leave(x), self.args)

    def _enter(self, x: Vector) -> Vector:
        return x - self.origin

    def _leave(self, x: Vector) -> Vector:
        """A bound maps to the bound itself, whatever the rounding."""
        box, own, still = stop_gradient((self.box, self._set, x))
        exact = box.project(still + self.origin)
        exact = jnp.where(still == own.upper, box.upper, exact)
        return jnp.where(still == own.lower, box.lower, exact) + (x - still)


def is_matrix_free(choice: bool | None, x: Vector) -> bool:
    """The caller's choice, or else whether x is too long for a dense Jacobian."""
    return x.size > LARGEST_DENSE if choice is None else choice


def _as_args(args: PyTree) -> PyTree:
    return jax.tree.map(
        lambda a: as_linear("args", a) if scipy.sparse.issparse(a) else a, args
    )


def _as_bound(name: str, value: Any) -> Array:
    """A number or a vector. A Python number has no say in the dtype."""
    if type(value) in (int, float):
        return jnp.asarray(float(value))
    bound = as_real(name, value)
    if bound.ndim > 1 or not bound.size:
        raise ValueError(
            f"`{name}` must be a number or a vector, got shape {bound.shape}."
        )
    return (
        value
        if getattr(value, "weak_type", False) and value.dtype == bound.dtype
        else bound
    )


def _check_order(lower: np.ndarray, upper: np.ndarray) -> None:
    lower, upper = np.broadcast_arrays(np.atleast_1d(lower), upper)
    wrong = np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))
    if wrong.size:
        i = wrong[0]
        raise ValueError(
            "`lower` and `upper` must leave a finite value for each entry, got "
            f"{lower[i]:g} <= x[{i}] <= {upper[i]:g}."
        )


def _show(bound: Any) -> str:
    if is_traced(bound) or not eqx.is_array(bound):
        return "..."
    return np.array2string(np.asarray(bound), separator=", ", threshold=8, edgeitems=2)


def _strong(tree: PyTree) -> list:
    """The leaves that have a say in the dtype."""
    return [a for a in jax.tree.leaves(tree) if not getattr(a, "weak_type", False)]


def _evaluate(lifted: Callable[[Vector], Vector], x: Vector, _: None) -> Vector:
    return lifted(x).astype(x.dtype)

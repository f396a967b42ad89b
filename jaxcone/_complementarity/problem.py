"""The complementarity problem: its data, and the measure of an answer's error."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import PyTree

from .._arrays import (
    Scalar,
    Vector,
    as_vector,
    common_dtype,
    divide,
    stop_gradient,
)
from .._cones.base import AbstractCone, as_cone
from .._newton.implicit import AbstractEquation
from .._newton.solution import Answer, Start
from .._problem.base import AbstractMethod, AbstractProblem, fit_start
from .._problem.functions import as_function, lift
from .._problem.matrices import as_linear
from .._problem.sizes import probes
from .scaled import NormalMap, Units, finite, norms

_LARGEST_DENSE = 2000


class Complementarity(AbstractProblem):
    """Find x in K with `y = fn(x, args)` in the dual cone K* and `<x, y> = 0`.

    A `Free` block makes its part of y an equation, which gives mixed problems. The
    solution has `s = x` and `value = <x, y>`, and is differentiable in `args`, in arrays
    that `fn` closes over, and in the cone.

    `residual` is the natural residual `norm(r x - project(r x - y))`, where r converts
    the units of x to those of y, relative to the constant term of `fn`. For
    `M x + q` that is the part of q on which the constraints are active. So neither a
    change of units nor a huge x changes the verdict.

    Args:
        fn: A function from a vector of length `cone.dim` and `args` to another such
            vector. The default method evaluates it only on K.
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
        self.args = jax.tree.map(
            lambda a: as_linear("args", a) if scipy.sparse.issparse(a) else a, args
        )
        if not cone.dim:
            raise ValueError(f"`cone` must have dimension at least 1, got {cone}.")

    def _function(self, x: Vector) -> Vector:
        return self.fn(x, self.args)

    def _prepare(self, start: Start | None) -> tuple[Self, Start | None, np.dtype]:
        n = self.cone.dim

        def checked(x: Vector, args: PyTree) -> Vector:
            return as_vector("fn(x, args)", self.fn(x, args), n)

        def lifted_to(dtype: DTypeLike) -> Callable:
            return lift(checked, jax.ShapeDtypeStruct((n,), dtype), self.args)

        # The arrays that `fn` closes over show only once it has been traced.
        given = _strong((self.fn, self.args, start))
        dtype = common_dtype(given)
        lifted = lifted_to(dtype)
        wanted = common_dtype(given, _strong(lifted))
        if wanted != dtype:
            dtype, lifted = wanted, lifted_to(wanted)
        prepared = type(self)(Partial(_evaluate, lifted), self.cone)
        start = Start(jnp.zeros(n, dtype)) if start is None else start
        return prepared, fit_start(start, n, n, dtype), dtype

    @eqx.filter_jit
    def _error(self, x: Vector) -> Scalar:
        """The natural residual at x, relative to the data.

        The yardstick is the constant term `F(x) - J x` of the tangent, which for an affine
        F ignores x. F(0) caps it, since the tangents of a curved F can be arbitrarily
        steep. A homogeneous F has no constant term, and the size of the terms of J x,
        which sets the rounding error, takes its place.
        """
        cone, eps = self.cone, float(jnp.finfo(x.dtype).eps)
        # Irregular factors keep sums from cancelling.
        probe = probes(1, x)[0]
        y, slope = jax.linearize(self._function, x)
        along, terms, typical = finite(
            jax.vmap(slope)(jnp.stack([x, probe * x, probe]))
        )
        at_origin = self._function(jnp.zeros_like(x))
        x_size, y_size, origin, gain, unit = norms(x, y, at_origin, typical, probe)
        ratio = gain / unit

        # A slack constraint, however far away, sets no scale.
        _, V = cone._linearise(ratio * x - y)
        parts = jnp.stack(
            [jnp.abs(probe) * (y - along), terms, jnp.abs(probe) * at_origin]
        )
        constant, terms, cap = norms(*jax.vmap(V)(parts))
        # Float32 cannot resolve the constant term once J x is much larger.
        cap = jnp.where(cap > 0, cap, origin) * (1 if eps < 1e-10 else 30)
        scale = jnp.maximum(constant, min(1, 1e12 * eps) * terms)
        scale = jnp.where(cap > 0, jnp.minimum(scale, cap), scale)
        scale = jnp.maximum(scale, eps**4 * y_size)

        x = jnp.maximum(ratio * x_size, scale) * divide(x, x_size)
        near, violation = jax.vmap(cone._project)(jnp.stack([x - y, -y]))
        error = divide(jnp.max(norms(x - near, violation)), scale)
        # Where the terms of F swamp its constant, a zero may be an accident of rounding.
        return jnp.maximum(error, jnp.square(divide(eps * terms, scale))) + 0 * y_size

    def _residual(self, answer: Answer) -> Scalar:
        return self._error(answer.x)

    def _matrix_free(self, choice: bool | None) -> bool:
        return self.cone.dim > _LARGEST_DENSE if choice is None else choice

    def _equation(
        self, answer: Answer, method: AbstractMethod
    ) -> tuple[AbstractEquation, Vector]:
        matrix_free = self._matrix_free(getattr(method, "matrix_free", False))
        frozen = stop_gradient(self)
        units = Units.at(frozen._function, frozen.cone, answer.x, matrix_free)
        root = answer.x / units.columns - units.rows * answer.y
        function = Partial(type(self)._function, self)
        return NormalMap(function, self.cone, units, matrix_free), root


def _strong(tree: PyTree) -> list:
    """The leaves that have a say in the dtype."""
    return [a for a in jax.tree.leaves(tree) if not getattr(a, "weak_type", False)]


def _evaluate(lifted: Callable[[Vector], Vector], x: Vector, _: None) -> Vector:
    return lifted(x).astype(x.dtype)

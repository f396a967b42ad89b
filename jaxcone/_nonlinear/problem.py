"""The nonlinear conic program: its functions, its start and its conditions."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._arrays import Scalar, Vector, as_vector, common_dtype
from .._cones import Free, Zero
from .._cones.base import AbstractCone, as_cone
from .._newton.implicit import AbstractEquation
from .._newton.solution import Answer, Start
from .._problem.base import AbstractMethod, AbstractProblem, fit_start
from .._problem.functions import as_function, lift
from .equations import scaled_equations
from .model import LocalModel
from .residual import kkt_errors
from .smooth import AbstractProgram


class NonlinearProgram(AbstractProblem):
    """Minimise `f(x, args)` subject to `s = g(x, args)` in `cone` and x in `domain`.

    A solution satisfies the KKT conditions: `y` lies in the dual of `cone` and is
    orthogonal to `s`, and `grad f - Dg' y` lies in the dual of `domain` and is
    orthogonal to `x`. It is differentiable in `args`, in arrays that the functions
    close over, and in the parameters of the cones.

    Args:
        objective: f, from x and `args` to a scalar. JAX must be able to differentiate it
            twice. x is a vector, or any PyTree of arrays that has the form of the start.
        constraint: g, which returns a vector of length `cone.dim`, or a tuple of
            scalars and vectors to be laid end to end. None if there is no constraint.
        cone: Where g must lie: `Zero` for equalities, `Orthant` for inequalities.
        args: Any PyTree, passed to both functions.
        domain: A cone of dimension n in which x must lie, with its leaves laid end to
            end. Without one, `solve` needs a `start`, which gives n.

    Example:
        >>> problem = jc.NonlinearProgram(
        ...     lambda x, _: -x[0] ** 2,
        ...     lambda x, _: (x + 1, 2 - x),
        ...     jc.Orthant(2),
        ... )
        >>> jc.solve(problem, start=jnp.array([0.3])).x.round(6).tolist()
        [2.0]
    """

    objective: Callable
    constraint: Callable | None
    cone: AbstractCone
    args: PyTree
    domain: AbstractCone | None

    def __init__(
        self,
        objective: Callable[[Vector, Any], Any],
        constraint: Callable[[Vector, Any], Any] | None = None,
        cone: AbstractCone | None = None,
        args: PyTree = None,
        *,
        domain: AbstractCone | None = None,
    ):
        self.objective = as_function("objective", objective)
        if constraint is None:
            self.constraint = None
            self.cone = Zero(0) if cone is None else as_cone("cone", cone)
            if self.cone.dim:
                raise ValueError(
                    f"`constraint` is None, so `cone` must be None too, got {cone}. To "
                    "keep x itself in a cone, pass it as `domain`."
                )
        else:
            self.constraint = as_function("constraint", constraint)
            self.cone = as_cone("cone", cone)
        self.args = args
        self.domain = None if domain is None else as_cone("domain", domain)
        if self.domain is not None and not self.domain.dim:
            raise ValueError(f"`domain` must have dimension 1 or more, got {domain}.")

    def __repr__(self) -> str:
        parts = [f"constraints={self.cone.dim}", f"cone={self.cone!r}"]
        if self.domain is not None:
            parts = [f"variables={self.domain.dim}", *parts, f"domain={self.domain!r}"]
        return f"NonlinearProgram({', '.join(parts)})"

    def _prepare(self, start: Start | None) -> tuple[Self, Start | None, np.dtype]:
        if self.domain is not None:
            domain = self.domain
        elif start is None or not as_vector("start.x", start.x).size:
            raise ValueError(
                "`start` must be a vector with at least one entry: a NonlinearProgram "
                "without a `domain` takes the size of x from it."
            )
        else:
            domain = Free(start.x.size)

        def lifted(dtype: np.dtype) -> tuple[Callable, Callable]:
            like = jax.ShapeDtypeStruct((domain.dim,), dtype)
            f, g = self._checked_objective, self._checked_constraint
            return lift(f, like, self.args), lift(g, like, self.args)

        # The start sets the dtype, or else the data; wider results widen it.
        functions = lifted(dtype := common_dtype(start))
        wanted = common_dtype(functions) if start is None else dtype
        if wanted != dtype:
            functions = lifted(dtype := wanted)
        results = [f(jnp.zeros(domain.dim, dtype)).dtype for f in functions]
        wanted = np.result_type(dtype, *results)
        if wanted != dtype:
            functions = lifted(dtype := wanted)

        if start is None:
            start = Start(_centre(domain, dtype))
        prepared = eqx.tree_at(
            lambda p: (p.objective, p.constraint, p.args, p.domain),
            self,
            (*functions, None, domain),
            is_leaf=lambda node: node is None,
        )
        return prepared, fit_start(start, domain.dim, self.cone.dim, dtype), dtype

    def _checked_objective(self, x: Vector, args: PyTree) -> Scalar:
        value = _real("objective", self.objective(x, args), x)
        if value.size != 1:
            raise ValueError(
                f"`objective` must return a scalar, got shape {value.shape}."
            )
        return value.reshape(())

    def _checked_constraint(self, x: Vector, args: PyTree) -> Vector:
        result = () if self.constraint is None else self.constraint(x, args)
        parts = result if isinstance(result, tuple | list) else [result]
        parts = [jnp.atleast_1d(_real("constraint", part, x)) for part in parts]
        shapes = [part.shape for part in parts]
        if any(len(shape) > 1 for shape in shapes):
            raise ValueError(
                f"`constraint` must return scalars or vectors, got shapes {shapes}. "
                "jaxcone.svec turns a symmetric matrix into a vector."
            )
        value = jnp.concatenate([x[:0], *parts])
        if value.size != self.cone.dim:
            raise ValueError(
                f"`constraint` returns {value.size} entries, but {self.cone} has "
                f"dimension {self.cone.dim}."
            )
        return value

    def _residual(self, answer: Answer) -> Scalar:
        return kkt_errors(LocalModel(PreparedProgram(self), answer)).residual

    def _equation(
        self, answer: Answer, method: AbstractMethod
    ) -> tuple[AbstractEquation, Vector]:
        matrix_free = getattr(method, "matrix_free", None)
        return scaled_equations(PreparedProgram(self), answer, matrix_free)


class PreparedProgram(AbstractProgram):
    """A `NonlinearProgram` whose functions `_prepare` has lifted."""

    problem: NonlinearProgram

    @property
    def domain(self) -> AbstractCone:
        return as_cone("domain", self.problem.domain)

    def f(self, x: Vector) -> Scalar:
        return self.problem.objective(x)

    def g(self, x: Vector) -> Vector:
        return self.problem.constraint(x)  # pyright: ignore[reportOptionalCall]

    def answer(self, x: Vector, y: Vector, s: Vector) -> Answer:
        return Answer(x, y, s, self.f(x))


@eqx.filter_jit
def _centre(cone: AbstractCone, dtype: np.dtype) -> Vector:
    """The smoothed projection of 0. `jit` spares each eager solve tracing it again."""
    return cone._inner(dtype)


def _real(name: str, value: Any, x: Vector) -> jax.Array:
    """What a user's function returned, in at least the precision of x."""
    if not eqx.is_array_like(value) or jnp.iscomplexobj(value):
        got = getattr(value, "dtype", type(value).__name__)
        raise TypeError(f"`{name}` must return real numbers, got {got}.")
    return jnp.asarray(value, jnp.result_type(value, x))

"""The convex conic program: its data and its optimality conditions."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._arrays import Scalar, Vector, as_real, as_vector, stop_gradient
from .._cones.base import AbstractCone, as_cone
from .._newton.implicit import AbstractEquation
from .._newton.solution import Answer, Start
from .._problem.base import AbstractMethod, AbstractProblem, fit_start
from .._problem.matrices import Linear, as_linear, cast, dtype_of, shape_of, times
from .conditions import Products, optimality_error
from .derivative import equation_at
from .units import Units


class ConicProgram(AbstractProblem):
    """Minimise `x'Px / 2 + q'x + offset` subject to `s = b - A x` in the cone K.

    The multiplier y lies in K*, with `P x + q + A'y = 0` and `<s, y> = 0`.

    Args:
        q: The linear cost, of length n.
        A: The constraint matrix, `cone.dim` by n: dense, SciPy sparse, BCOO, a Lineax
            operator or a linear function.
        b: The right-hand side. On `Orthant` rows, `inf` switches a row off.
        cone: The cone K.
        P: A positive semidefinite matrix of order n in any of the forms of A, or None
            for a linear objective. Only its symmetric part counts.
        offset: A constant in the objective.
        maximize: Maximise instead. P must then be negative semidefinite, and y is the
            multiplier for the negated objective.

    Example:
        >>> A, b = jnp.eye(2), jnp.array([1.0, jnp.inf])  # x <= b
        >>> problem = jc.ConicProgram(-3 * jnp.ones(2), A, b, jc.Orthant(2), jnp.eye(2))
        >>> jc.solve(problem).x.round(6).tolist()
        [1.0, 3.0]
    """

    q: Vector
    A: Linear
    b: Vector
    cone: AbstractCone
    P: Linear | None
    offset: Scalar
    maximize: bool = eqx.field(static=True)
    _known_units: Units | None = eqx.field(repr=False)

    def __init__(
        self,
        q: ArrayLike,
        A: Any,
        b: ArrayLike,
        cone: AbstractCone,
        P: Any = None,
        *,
        offset: ArrayLike = 0,
        maximize: bool = False,
    ):
        self.cone = as_cone("cone", cone)
        q, b = as_vector("q", q), as_vector("b", b)
        if not q.size:
            raise ValueError("`q` must have at least one entry, got none.")
        if b.size != cone.dim:
            raise ValueError(
                f"`b` has {b.size} entries, but {cone} has dimension {cone.dim}."
            )
        like = jax.ShapeDtypeStruct(q.shape, q.dtype)
        matrices = {"A": as_linear("A", A, like)}
        if P is not None:
            matrices["P"] = as_linear("P", P, like)
        for (name, matrix), rows in zip(
            matrices.items(), (b.size, q.size), strict=False
        ):
            if shape_of(matrix) != (rows, q.size):
                raise ValueError(
                    f"`{name}` must have shape {rows, q.size} to match `q` and `b`, "
                    f"got {shape_of(matrix)}."
                )
        offset = as_real("offset", offset)
        if offset.ndim:
            raise ValueError(f"`offset` must be a scalar, got shape {offset.shape}.")
        if not isinstance(maximize, bool | np.bool_):
            raise TypeError(f"`maximize` must be True or False, got {maximize!r}.")
        dtype = np.result_type(q.dtype, b.dtype, *map(dtype_of, matrices.values()))
        self.q, self.b, self.offset = (array.astype(dtype) for array in (q, b, offset))
        self.A = cast(matrices["A"], dtype)
        self.P = None if P is None else cast(matrices["P"], dtype)
        self.maximize = bool(maximize)
        self._known_units = None

    @property
    def _sign(self) -> int:
        """The factor that makes the objective one to minimise."""
        return -1 if self.maximize else 1

    def _times_P(self, x: Vector) -> Vector:
        """The symmetric part of P times x."""
        if self.P is None:
            return jnp.zeros_like(x)
        return (times(self.P, x) + times(self.P, x, transposed=True)) / 2

    def _answer(self, x: Vector, y: Vector, s: Vector) -> Answer:
        return Answer(
            x, y, s, jnp.sum(x * (self._times_P(x) / 2 + self.q)) + self.offset
        )

    def _prepare(self, start: Start | None) -> tuple[Self, Start | None, np.dtype]:
        dtype = self.q.dtype
        prepared = eqx.tree_at(
            lambda problem: problem._known_units,
            self,
            self._units,
            is_leaf=lambda node: node is None,
        )
        return prepared, fit_start(start, self.q.size, self.b.size, dtype), dtype

    @property
    def _units(self) -> Units:
        if self._known_units is not None:
            return self._known_units
        data = self.P, self._sign * self.q, self.A, self.b, self.cone
        return Units(*stop_gradient(data))

    def _residual(self, answer: Answer) -> Scalar:
        units = self._units
        point = units.scale(answer.x, answer.y, answer.s)
        _, y, s = point
        products = Products(
            Px=self._sign * self._times_P(answer.x) / units.gradient,
            Ax=times(self.A, answer.x) / units.slack,
            Ay=times(self.A, answer.y, transposed=True) / units.gradient,
        )
        # y is in the dual cone exactly if -y projects to 0.
        inside, polar = jax.vmap(self.cone._project)(jnp.stack([s, -y]))
        return optimality_error(units, point, products, (s - inside, polar))

    def _equation(
        self, answer: Answer, method: AbstractMethod
    ) -> tuple[AbstractEquation, Vector]:
        return equation_at(self, answer, getattr(method, "smoothing", None))

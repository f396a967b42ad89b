"""The convex conic program: its data and its optimality conditions."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ..._arrays import Scalar, Vector, as_real, as_vector, divide, largest
from ..._cones.base import AbstractCone, as_cone
from ..._newton.implicit import AbstractEquation
from ..._newton.solution import Answer, Start
from ..base import AbstractMethod, AbstractProblem, fit_start
from ..matrices import Linear, as_linear, cast, dtype_of, shape_of, times


class ConicProgram(AbstractProblem):
    """Minimise `x'Px / 2 + q'x + offset` subject to `s = b - A x` in the cone."""

    q: Vector
    A: Linear
    b: Vector
    cone: AbstractCone
    P: Linear | None
    offset: Scalar
    maximize: bool = eqx.field(static=True)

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
        return self, fit_start(start, self.q.size, self.b.size, dtype), dtype

    def _residual(self, answer: Answer) -> Scalar:
        x, y, s = answer.x, answer.y, answer.s
        Ax, Px, Ay = (
            times(self.A, x),
            self._times_P(x),
            times(self.A, y, transposed=True),
        )

        def relative(*terms: Vector) -> Scalar:
            return divide(largest(sum(terms)), largest(jnp.concatenate(terms)))  # pyright: ignore[reportArgumentType]

        errors = [
            relative(Ax, s, -self.b),
            relative(Px, self.q, self._sign * Ay),
            divide(largest(y - self.cone.dual._project(y - s)), largest(y - s)),
        ]
        return jnp.max(jnp.stack(errors))

    def _equation(
        self, answer: Answer, method: AbstractMethod
    ) -> tuple[AbstractEquation, Vector]:
        return _ProjectionEquations(self), jnp.concatenate(
            [answer.x, answer.y - answer.s]
        )


class _ProjectionEquations(AbstractEquation):
    problem: ConicProgram

    def residual(self, root: Vector) -> Vector:
        p, a = self.problem, self.answer(root)
        gradient = p._sign * (p._times_P(a.x) + p.q) + times(p.A, a.y, transposed=True)
        return jnp.concatenate([gradient, times(p.A, a.x) + a.s - p.b])

    def answer(self, root: Vector) -> Answer:
        x, z = jnp.split(root, [self.problem.q.size])
        y = self.problem.cone.dual._project(z)
        return self.problem._answer(x, y, y - z)

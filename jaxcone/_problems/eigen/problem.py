"""The eigenproblem relative to a cone: its data, its conditions and its equation."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from ..._arrays import Scalar, Vector, common_dtype, divide, norm
from ..._cones.base import AbstractCone, as_cone
from ..._newton.implicit import AbstractEquation
from ..._newton.solution import Answer, Start
from ..base import AbstractMethod, AbstractProblem, fit_start
from ..matrices import Linear, as_linear, cast, dtype_of, shape_of, times, to_dense


class Eigenproblem(AbstractProblem):
    """Find lambda and x != 0 with x in K, `y = A x - lambda B x` in K* and `<x, y> = 0`.

    Args:
        A: A real square matrix of order `cone.dim`.
        cone: The cone K.
        B: A matrix like A, or None for the identity.

    Example:
        >>> problem = jc.Eigenproblem(jnp.eye(3), jc.Lorentz(3))
        >>> round(float(jc.solve(problem).value), 4)
        1.0
    """

    A: Linear
    cone: AbstractCone
    B: Linear | None

    def __init__(self, A: Any, cone: AbstractCone, B: Any = None):
        self.cone = as_cone("cone", cone)
        like = jax.ShapeDtypeStruct((cone.dim,), common_dtype(A, B))
        given = {"A": A} if B is None else {"A": A, "B": B}
        matrices = {name: as_linear(name, M, like) for name, M in given.items()}
        for name, matrix in matrices.items():
            rows, columns = shape_of(matrix)
            if rows != columns or not rows:
                raise ValueError(
                    f"`{name}` must be square and not empty, got shape {rows, columns}."
                )
            if rows != cone.dim:
                raise ValueError(
                    f"`{name}` has order {rows}, but {cone} has dimension {cone.dim}."
                )
        dtype = np.result_type(*map(dtype_of, matrices.values()))
        self.A = cast(matrices["A"], dtype)
        self.B = None if B is None else cast(matrices["B"], dtype)

    def _times_B(self, x: Vector) -> Vector:
        return x if self.B is None else times(self.B, x)

    def _multiplier(self, x: Vector, value: Scalar) -> Vector:
        return times(self.A, x) - value * self._times_B(x)

    def _sizes(self) -> tuple[Scalar, Scalar]:
        """The scales of A and of B, never zero."""

        def size(matrix: Linear) -> Scalar:
            dense = to_dense(matrix)
            scale = norm(dense) / self.cone.dim**0.5
            return jax.lax.stop_gradient(jnp.where(scale == 0, 1, scale))

        a = size(self.A)
        return a, jnp.ones_like(a) if self.B is None else size(self.B)

    def _answer(self, x: Vector, value: Scalar) -> Answer:
        x = divide(x, norm(x))
        return Answer(x, self._multiplier(x, value), x, value)

    def _prepare(self, start: Start | None) -> tuple[Self, Start | None, np.dtype]:
        n, dtype = self.cone.dim, dtype_of(self.A)
        return self, fit_start(start, n, n, dtype), dtype

    def _residual(self, answer: Answer) -> Scalar:
        x, y = answer.x, answer.y / self._sizes()[0]
        return jnp.maximum(norm(x - self.cone._project(x - y)), jnp.abs(norm(x) - 1))

    def _equation(
        self, answer: Answer, method: AbstractMethod
    ) -> tuple[AbstractEquation, Vector]:
        a, b = self._sizes()
        root = jnp.append(answer.x - answer.y / a, answer.value * b / a)
        return NormalMap(self, a, b), root


class NormalMap(AbstractEquation):
    """`A x - lambda B x + z - x = 0` and `norm(x) = 1` in (z, lambda), x = project(z).

    A and B are divided by their sizes, so that z and lambda are of order 1.
    """

    problem: Eigenproblem
    a: Scalar
    b: Scalar

    def residual(self, root: Vector) -> Vector:
        z, value = root[:-1], root[-1]
        x = self.problem.cone._project(z)
        y = (
            times(self.problem.A, x) / self.a
            - value * self.problem._times_B(x) / self.b
        )
        return jnp.append(y + z - x, (jnp.sum(x * x) - 1) / 2)

    def answer(self, root: Vector) -> Answer:
        x = self.problem.cone._project(root[:-1])
        return self.problem._answer(x, root[-1] * self.a / self.b)

"""The eigenproblem relative to a cone: its data, its conditions and its equation."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Scalar, Vector, common_dtype, divide, norm, stop_gradient
from .._cones.base import AbstractCone, as_cone
from .._linalg.dense import AbstractInverse
from .._newton.implicit import AbstractEquation
from .._newton.solution import Answer, Start
from .._problem.base import AbstractMethod, AbstractProblem, fit_start
from .._problem.matrices import (
    Linear,
    as_linear,
    cast,
    dtype_of,
    is_dense,
    shape_of,
    times,
)
from .iterative import Rows, StabilisedInverse, row_scales, rows_of
from .sizes import measure

Square = Float[Array, "n n"]

_DENSE_LIMIT = 1000


class Eigenproblem(AbstractProblem):
    """Find lambda and x != 0 with x in K, `y = A x - lambda B x` in K* and `<x, y> = 0`.

    `solve` finds one eigenpair, `search` many, and `spectrum` all. An eigenvector has
    norm 1, and both it and its eigenvalue are differentiable in A and B.

    Args:
        A: A real square matrix of order `cone.dim`: an array, a SciPy or JAX sparse
            matrix, a Lineax operator, or a linear function of a vector.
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

    def _check_finite(self) -> None:
        """Outside `jit`: raise if the data hold NaN or infinity."""
        for name, matrix in ("A", self.A), ("B", self.B):
            # An operator may rightly hold infinite parameters; its products are judged.
            with jax.ensure_compile_time_eval():
                if isinstance(matrix, lx.AbstractLinearOperator):
                    entries = [times(matrix, jnp.ones(self.cone.dim, dtype_of(matrix)))]
                else:
                    entries = jax.tree.leaves(matrix)
            if not all(np.isfinite(part).all() for part in entries):
                raise ValueError(
                    f"`{name}` must be finite, got NaN or infinite entries."
                )

    def _times_B(self, x: Vector) -> Vector:
        return x if self.B is None else times(self.B, x)

    def _multiplier(self, x: Vector, value: Scalar) -> Vector:
        return times(self.A, x) - value * self._times_B(x)

    def _rayleigh(self, x: Vector) -> Scalar:
        return divide(jnp.sum(x * times(self.A, x)), jnp.sum(x * self._times_B(x)))

    def _sizes(self) -> tuple[Scalar, Scalar]:
        """The scales of A and of B, never zero."""
        return measure(self.A, self.B)[:2]

    def _rows(self, a: Scalar, b: Scalar) -> tuple[Rows | None, Rows | None]:
        """What a preconditioner may know of A / a and B / b."""
        return rows_of(self.A, a, self.cone.dim), rows_of(self.B, b, self.cone.dim)

    def _scale(self, answer: Answer) -> Scalar:
        """The size of the terms in `A x - lambda B x`, which errors are relative to."""
        sizes = measure(self.A, self.B)
        shifted = norm(answer.value * self._times_B(answer.x)) / sizes.a
        return sizes.a * sizes.terms(answer.x, shifted)

    def _answer(self, x: Vector, value: Scalar) -> Answer:
        x = divide(x, norm(x))
        return Answer(x, self._multiplier(x, value), x, value)

    def _prepare(self, start: Start | None) -> tuple[Self, Start | None, np.dtype]:
        n, dtype = self.cone.dim, dtype_of(self.A)
        return self, fit_start(start, n, n, dtype), dtype

    def _residual(self, answer: Answer) -> Scalar:
        x, y = answer.x, answer.y / self._scale(answer)
        return jnp.maximum(norm(x - self.cone._project(x - y)), jnp.abs(norm(x) - 1))

    def _equation(
        self, answer: Answer, method: AbstractMethod
    ) -> tuple[AbstractEquation, Vector]:
        return self._normal_map(answer)

    def _normal_map(self, answer: Answer) -> tuple["NormalMap", Vector]:
        """The equation, scaled for an answer, and the root that stands for it."""
        frozen = stop_gradient(self)
        a, b = frozen._scale(answer), norm(frozen._times_B(answer.x))
        b = jnp.where(b > 0, b, 1)
        root = jnp.append(answer.x - answer.y / a, answer.value * b / a)
        return NormalMap(self, a, b, self._is_matrix_free(None)), root

    def _is_matrix_free(self, choice: bool | None) -> bool:
        """The caller's choice, or else whether the data are large and not dense."""
        if choice is not None:
            return choice
        return self.cone.dim > _DENSE_LIMIT and not is_dense(self.A)


class NormalMap(AbstractEquation):
    """`A x - lambda B x + z - x = 0` and `norm(x) = 1` in (z, lambda), x = project(z).

    A and B are divided by their sizes, so that z and lambda are of order 1.
    """

    problem: Eigenproblem
    a: Scalar
    b: Scalar
    matrix_free: bool = eqx.field(static=True, default=False)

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

    def inverse(self, root: Vector) -> AbstractInverse:
        if not self.matrix_free:
            return super().inverse(root)
        x, jacobian = self.problem.cone._linearise(root[:-1])
        rows = self.problem._rows(self.a, self.b)
        scales = jnp.append(row_scales(*rows, x, jacobian, root[-1], 0, 1), 1)
        return StabilisedInverse(
            jax.linearize(self.residual, root)[1], lambda u: u / scales
        )

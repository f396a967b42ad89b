"""The eigenproblem relative to a cone: its data, its conditions and its equation."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np

from .._arrays import Scalar, Vector, common_dtype, divide, norm, stop_gradient
from .._cones.base import AbstractCone, as_cone
from .._cones.lorentz import Lorentz
from .._linalg.dense import AbstractInverse
from .._linalg.sparse import Pattern
from .._newton.driver import code
from .._newton.implicit import AbstractEquation, differentiable
from .._newton.solution import Answer, Solution, Start
from .._newton.status import Status, StatusArray
from .._problem.base import AbstractMethod, AbstractProblem, Outcome, fit_start
from .._problem.matrices import (
    Linear,
    as_linear,
    cast,
    dtype_of,
    is_dense,
    pattern_of,
    shape_of,
    times,
)
from .iterative import StabilisedInverse, row_scales, split_rows
from .scaling import Balanced, Products, balance, length

_DENSE_LIMIT = 1000
"""Above this order, a dense factorisation costs more than Krylov steps on sparse data."""
_LEAST_FACTORED = 200
"""From this order a sparse factorisation repays compiling a program for each pattern."""


class Eigenproblem(AbstractProblem):
    """Find lambda and x != 0 with x in K, `y = A x - lambda B x` in K* and `<x, y> = 0`.

    With C the problem is quadratic, and `y = A x - lambda B x - lambda^2 C x`. `solve`
    finds one eigenpair, `search` many, `spectrum` all, and `lowest` the least. An
    eigenvector has norm 1, and both it and its eigenvalue are differentiable in the
    matrices.

    Args:
        A: A real square matrix of order `cone.dim`: an array, a SciPy or JAX sparse
            matrix, a Lineax operator, or a linear function of a vector.
        cone: The cone K.
        B: A matrix like A, or None for the identity.
        C: A matrix like A, or None for a linear problem.

    Example:
        >>> problem = jc.Eigenproblem(jnp.eye(3), jc.Lorentz(3))
        >>> round(float(jc.solve(problem).value), 4)
        1.0
    """

    A: Linear
    cone: AbstractCone
    B: Linear | None
    C: Linear | None = None
    _patterns: tuple[Pattern | None, ...] = eqx.field(
        static=True, init=False, repr=False
    )
    """Those of large sparse matrices, since `jit` hides their indices."""

    def __init__(self, A: Any, cone: AbstractCone, B: Any = None, *, C: Any = None):
        self.cone = as_cone("cone", cone)
        like = jax.ShapeDtypeStruct((cone.dim,), common_dtype(A, B, C))
        given = {"A": A} | {k: M for k, M in {"B": B, "C": C}.items() if M is not None}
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
        self.C = None if C is None else cast(matrices["C"], dtype)
        large = cone.dim >= _LEAST_FACTORED
        self._patterns = tuple(
            pattern_of(M) if large else None for M in (self.A, self.B, self.C)
        )

    def _matrices(self) -> dict[str, Linear]:
        """Those that were given, by name."""
        named = {"A": self.A, "B": self.B, "C": self.C}
        return {name: M for name, M in named.items() if M is not None}

    def _check_finite(self) -> None:
        """Outside `jit`: raise if the data hold NaN or infinity."""
        for name, matrix in self._matrices().items():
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

    def _products(self, x: Vector) -> Products:
        return Products(
            times(self.A, x),
            x if self.B is None else times(self.B, x),
            None if self.C is None else times(self.C, x),
        )

    def _multiplier(self, x: Vector, value: Scalar) -> Vector:
        return self._products(x).multiplier(value)

    def _rayleigh(self, x: Vector) -> Scalar:
        """A root of `<x, y> = 0` in lambda, or 0 if there is none."""
        value = self._products(x).rayleigh(x, jnp.ones((), x.dtype))
        return jnp.where(jnp.isfinite(value), value, 0)

    def _balanced(self) -> Balanced:
        return balance(self.cone, self.A, self.B, self.C)

    def _sizes(self) -> tuple[Scalar, Scalar]:
        """The typical row of A, and that over the typical eigenvalue. Neither is zero."""
        whole = balance(Lorentz(self.cone.dim), self.A, self.B, self.C)

        def typical(sizes: Vector) -> Scalar:
            size = length(sizes) / sizes.size**0.5
            return jnp.where(size == 0, 1, size)

        a, linear = typical(whole.A.row_sizes), whole.C is None
        b = typical(whole.B.row_sizes) if whole.B is not None and linear else 1
        return a / whole.rows[0], b / (whole.rows[0] * whole.unit)

    def _answer(self, x: Vector, value: Scalar) -> Answer:
        x = divide(x, norm(x))
        return Answer(x, self._multiplier(x, value), x, value)

    def _prepare(self, start: Start | None) -> tuple[Self, Start | None, np.dtype]:
        n, dtype = self.cone.dim, dtype_of(self.A)
        return self, fit_start(start, n, n, dtype), dtype

    def _residual(self, answer: Answer) -> Scalar:
        balanced = self._balanced()
        x, y = balanced.enter(answer.x, answer.y)
        error = balanced.residual(x, y, answer.value / balanced.unit)
        return jnp.where(jnp.any(x != 0), error, 1)

    def _equation(
        self, answer: Answer, method: AbstractMethod
    ) -> tuple[AbstractEquation, Vector]:
        return NormalMap.at(self, answer, self._is_matrix_free(None))

    def _is_matrix_free(self, choice: bool | None) -> bool:
        """The caller's choice, or else whether the data are large and not dense."""
        if choice is not None:
            return choice
        return self.cone.dim > _DENSE_LIMIT and not is_dense(self.A)


class NormalMap(AbstractEquation):
    """`y(x, lambda) / penalty + z - x = 0` and `norm(x) = 1`, where x = project(z).

    The root is (z, lambda / unit) in balanced variables, and both are of order 1.
    """

    problem: Eigenproblem
    balanced: Balanced
    penalty: Vector | Scalar
    unit: Scalar
    matrix_free: bool = eqx.field(static=True)

    @classmethod
    def at(
        cls, problem: Eigenproblem, answer: Answer, matrix_free: bool = False
    ) -> tuple[Self, Vector]:
        """The equation, scaled for an answer, and the root that stands for it."""
        balanced, answer = problem._balanced(), stop_gradient(answer)
        x, _ = balanced.enter(answer.x, answer.y)
        value = answer.value / balanced.unit
        terms = balanced.terms(x, value)
        # A Krylov method judges its solve by a norm, so its rows keep their proportions.
        penalty = terms.overall if matrix_free else terms.y
        unit = divide(terms.overall, length(balanced.products(x).slope(value)), 1)
        equation = cls(problem, balanced, penalty, unit, matrix_free)
        return equation, equation.root(answer)

    def root(self, answer: Answer) -> Vector:
        """The unknowns that stand for an answer."""
        x, y = self.balanced.enter(answer.x, answer.y)
        return jnp.append(
            x - y / self.penalty, answer.value / self.balanced.unit / self.unit
        )

    def solution(self, root: Vector, outcome: Outcome, tol: float) -> Solution:
        """The outcome with derivatives. A claim to be solved is verified on the data."""
        residual = stop_gradient(self.problem)._residual(outcome.answer)
        missed = jnp.where(
            residual <= tol**0.5, code(Status.inaccurate), code(Status.stalled)
        )
        refuted = (outcome.status == int(Status.solved)) & ~(residual <= tol)
        status = jnp.where(refuted, missed, outcome.status)
        residual = jnp.where(status == int(Status.unbounded), jnp.inf, residual)
        usable = (status == int(Status.solved)) | (status == int(Status.inaccurate))
        pair = differentiable(self, root, outcome.answer, usable)
        return Solution(
            pair.x,
            pair.y,
            pair.s,
            pair.value,
            StatusArray(status),
            outcome.steps,
            residual,
            None,
        )

    def residual(self, root: Vector) -> Vector:
        z, balanced = root[:-1], self.balanced
        x = self.problem.cone._project(z)
        y = self.problem._multiplier(balanced.columns * x, self.value(root))
        gaps = balanced.rows * y / self.penalty + (z - x)
        return jnp.append(gaps, (jnp.sum(x * x) - 1) / 2)

    def value(self, root: Vector) -> Scalar:
        """The eigenvalue in the caller's units."""
        return root[-1] * self.unit * self.balanced.unit

    def answer(self, root: Vector) -> Answer:
        x = self.balanced.columns * self.problem.cone._project(root[:-1])
        return self.problem._answer(x, self.value(root))

    def inverse(self, root: Vector) -> AbstractInverse:
        if not self.matrix_free:
            return super().inverse(root)
        x, jacobian = self.problem.cone._linearise(root[:-1])
        parts, value = split_rows(self.balanced), root[-1] * self.unit
        scales = row_scales(parts, x, jacobian, value, 0, self.penalty) / self.penalty
        scales = jnp.append(scales, jnp.ones_like(value))
        return StabilisedInverse(
            jax.linearize(self.residual, root)[1], lambda u: u / scales
        )

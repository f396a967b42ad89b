"""The convex conic program: its data and its optimality conditions."""

import copy
import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from .._arrays import Scalar, Vector, as_real, as_vector, is_traced, stop_gradient
from .._cones.base import AbstractCone, as_cone
from .._cones.product import as_product
from .._cones.psd import PSD
from .._cones.rows import Rows
from .._linalg.sparse import Pattern
from .._newton.driver import code
from .._newton.implicit import AbstractEquation
from .._newton.solution import Answer, Start
from .._newton.status import Status
from .._problem.base import AbstractMethod, AbstractProblem, fit_start
from .._problem.matrices import (
    Linear,
    Sparse,
    as_linear,
    cast,
    dtype_of,
    is_triangular,
    pattern_of,
    shape_of,
    symmetric_part,
    times,
    with_pattern,
)
from .blocks import diagonal, stacked
from .convexity import is_saddle
from .derivative import Factoring, ProjectionEquation, equilibrated, rooted
from .equilibration import Scales, scales_of
from .form import Form, Triple, is_tiny
from .residuals import Balance, verify


class ConicProgram(AbstractProblem):
    """Minimise `x'Px / 2 + q'x + offset` subject to `s = b - A x` in the cone K.

    The multiplier y lies in K*, with `P x + q + A'y = 0` and `<s, y> = 0`.

    Args:
        q: The linear cost, of length n.
        A: The constraint matrix, `cone.dim` by n: dense, SciPy sparse, BCOO, a Lineax
            operator or a linear function.
        b: The right-hand side. On `Orthant` rows, `inf` switches a row off, and in
            the first row of a `Lorentz` block it switches the block off.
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
    _patterns: tuple[Pattern | None, ...] = eqx.field(static=True, repr=False)
    """Those of P and A, and that of b where a semidefinite block has no entry of A. They
    are recorded while they are concrete."""
    _known_scales: Scales | None = eqx.field(repr=False)
    _balance: Balance | None = eqx.field(repr=False)
    """That of the solution, once there is one."""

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
        given, q, b = b, as_vector("q", q), as_vector("b", b)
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
        self._patterns = self._read_patterns((None, None, None), given)
        self._known_scales = self._balance = None
        if P is not None and is_triangular(P):
            warnings.warn(
                "`P` is triangular, but only its symmetric part counts, so the entries "
                "off the diagonal are halved. If it is one triangle of the matrix, pass "
                "`P + P.T - diag(P)`.",
                stacklevel=3,
            )

    @classmethod
    def from_blocks(
        cls,
        P: Any,
        q: ArrayLike,
        G: Any = None,
        h: ArrayLike | None = None,
        A: Any = None,
        b: ArrayLike | None = None,
        lb: ArrayLike | None = None,
        ub: ArrayLike | None = None,
        *,
        cones: Sequence[tuple[Any, ArrayLike, AbstractCone]] = (),
    ) -> Self:
        """Minimise `x'Px / 2 + q'x` with `G x <= h`, `A x = b` and `lb <= x <= ub`.

        `problem.cone.split(sol.y)` gives one multiplier for each block that was given, in
        the order G, A, lb, ub and then `cones`. All lie in their dual cones, and

            P x + q + G'y_G + A'y_A - y_lb + y_ub - sum(F'y_F) = 0.

        The solution is differentiable in every block. An infinite entry of h, lb or ub
        switches its row off, and an infinite `g[0]` a whole `Lorentz` block.

        Args:
            P: A semidefinite matrix, its diagonal as a vector, or None for zero.
            q: The linear cost.
            G: A matrix, dense or sparse, as are A and each F.
            h: A vector, or a number for every row, as are b, lb, ub and each g.
            A: The matrix of the equalities.
            b: Their right-hand side.
            lb: The lower bounds.
            ub: The upper bounds.
            cones: Triples (F, g, K), each for the constraint `F x + g` in K.

        Example:
            >>> q, G = -jnp.array([3.0, 1.0]), jnp.ones((1, 2))
            >>> problem = jc.ConicProgram.from_blocks(jnp.ones(2), q, G, 1.0, lb=0)
            >>> sol = jc.solve(problem)
            >>> sol.x.round(6).tolist(), problem.cone.split(sol.y)[0].round(6).tolist()
            ([1.0, 0.0], [2.0])
        """
        q = as_vector("q", q)
        if P is not None and len(getattr(P, "shape", None) or np.shape(P)) == 1:
            P = diagonal(as_vector("P", P, q.size))
        return cls(q, *stacked(q, G, h, A, b, lb, ub, cones), P)

    def _read_patterns(
        self, known: tuple[Pattern | None, ...], b: Any
    ) -> tuple[Pattern | None, ...]:
        # Tiny programs are dense in any case, and so share compilations across patterns.
        if is_tiny(self.q.size, self.b.size):
            return known
        P, A = pattern_of(self.P) or known[0], pattern_of(self.A) or known[1]
        stored = self.A.pattern if isinstance(self.A, Sparse) else A
        matrices = any(
            isinstance(group, PSD) for group in as_product(self.cone)._groups
        )
        if stored is None or not matrices or is_traced(b) or np.ndim(b) != 1:
            return P, A, known[2]
        rows = np.flatnonzero(np.asarray(b).astype(bool) & Rows(self.cone).semidefinite)
        rows = np.setdiff1d(rows, stored.rows)
        return P, A, Pattern(rows, 0 * rows, (self.b.size, 1))

    def _current(self, b: Any = None) -> Self:
        """`b` may stand in for a traced b, with the same zeros."""
        patterns = self._read_patterns(self._patterns, self.b if b is None else b)
        if patterns == self._patterns:
            return self
        # The matrices have been replaced, or were traced when the problem was made.
        problem = copy.copy(self)
        object.__setattr__(problem, "_patterns", patterns)
        return problem

    @property
    def _sign(self) -> int:
        """The factor that makes the objective one to minimise."""
        return -1 if self.maximize else 1

    def _times_P(self, x: Vector) -> Vector:
        """The symmetric part of P times x."""
        if self.P is None:
            return jnp.zeros_like(x)
        return (times(self.P, x) + times(self.P, x, transposed=True)) / 2

    def _prepare(self, start: Start | None) -> tuple[Self, Start | None, np.dtype]:
        dtype = self.q.dtype
        return self, fit_start(start, self.q.size, self.b.size, dtype), dtype

    def _equilibrated(self, precision: np.dtype | None = None) -> Self:
        """With its scales, for data that were rounded to `precision`."""
        if self._known_scales is not None:
            return self
        form = stop_gradient(self)._minimisation().for_products()
        return self._given(scales_of(form, precision or self.q.dtype))

    def _given(self, scales: Scales, balance: Balance | None = None) -> Self:
        problem = copy.copy(self)
        object.__setattr__(problem, "_known_scales", scales)
        object.__setattr__(problem, "_balance", balance)
        return problem

    def _minimisation(self) -> Form:
        """The data with the objective to minimise, and no row switched off."""
        P = None
        if self.P is not None:
            P = symmetric_part(with_pattern(self.P, self._patterns[0]), self._sign)
        A, off = with_pattern(self.A, self._patterns[1]), jnp.zeros(self.b.shape, bool)
        return Form(P, -self.q if self.maximize else self.q, A, self.b, self.cone, off)

    @property
    def _scales(self) -> Scales:
        scales = self._equilibrated()._known_scales
        assert scales is not None
        return scales

    @property
    def _form(self) -> Form:
        """What the stages work on."""
        off = self._scales.off
        return dataclasses.replace(
            self._minimisation(), b=self._at_rest(self.b), off=off
        )

    def _triple(self, answer: Answer) -> Triple:
        """An answer as a point of the form."""
        return Triple(answer.x, answer.y, self._at_rest(answer.s))

    def _at_rest(self, slack: Vector) -> Vector:
        """A slack with a point inside the cone on the rows that are off."""
        inside = (~Rows(self.cone).tails).astype(slack.dtype)
        return jnp.where(self._scales.off, inside, slack)

    def _reported(
        self, point: Triple, status: Int[Array, ""] | int = Status.solved
    ) -> Answer:
        """The answer for a point of the form, or for the certificate of that status."""
        (x, y, s), off = point, self._scales.off
        unbounded = jnp.equal(status, int(Status.unbounded))
        s = jnp.where(off, jnp.where(unbounded, 0, self.b) - times(self.A, x), s)
        value = self.offset + jnp.vdot(
            x, self.q if self.P is None else times(self.P, x) / 2 + self.q
        )
        value = jnp.where(status == int(Status.infeasible), self._sign * jnp.inf, value)
        value = jnp.where(unbounded, -self._sign * jnp.inf, value)
        return Answer(x, jnp.where(off, 0, y), s, value)

    def _verify(self, answer: Answer, verified: Any = None) -> tuple[Scalar, Balance]:
        """The residual, and the units that balance the answer."""
        form = self._form.for_products()
        residual, balance = verified or verify(form, self._scales, self._triple(answer))
        # A row that is off must hold all the same, and carry no multiplier.
        roles = Rows(self.cone)
        holds = (roles.free | roles.tails | (answer.s >= 0)) & (answer.y == 0)
        return jnp.where(jnp.any(form.off & ~holds), residual + 1, residual), balance

    def _unless_saddle(self, answer: Answer, status: Array, tol: float) -> Array:
        """`nonconvex` at a saddle, which a P within the tolerated margin may have."""
        (residual, balance), point = self._verify(answer), self._triple(answer)
        form, near = self._form.for_products(), residual <= tol**0.5
        saddle = is_saddle(form, self._scales, balance, point, near)
        return jnp.where(saddle, code(Status.nonconvex), status)

    def _residual(self, answer: Answer) -> Scalar:
        return self._equilibrated()._verify(answer)[0]

    def _equation(
        self, answer: Answer, method: AbstractMethod
    ) -> tuple[AbstractEquation, Vector]:
        smoothing = getattr(method, "smoothing", None)
        if smoothing is not None:
            smoothing = smoothing.astype(self.q.dtype)
        # Rounded data have the derivative that the same numbers would have in float64.
        scales = dataclasses.replace(self._scales, precision=self.q.dtype)
        form, sparse = self._form, getattr(method, "sparse", None)
        roles = Rows(self.cone)
        active = roles.layout.spread(jnp.abs(answer.y)) > 0
        active |= roles.equal | (smoothing is not None)
        assert self._balance is not None
        balance = equilibrated(self._balance, stop_gradient(form), active)
        equation = ProjectionEquation(
            form.for_products(),
            self.b,
            self.offset,
            self._sign,
            balance,
            Factoring(*stop_gradient((form, scales)), sparse),
            smoothing,
            self._scales.precision,
        )
        return rooted(equation, self._triple(answer))

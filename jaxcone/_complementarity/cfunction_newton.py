"""Newton's method on a complementarity function, for problems and for eigenproblems."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from .._arrays import Scalar, Vector, divide, norm
from .._backend.lanes import when
from .._backend.platforms import pool_width
from .._eigen.merge import Pairs
from .._eigen.method import AbstractEigenMethod, AbstractSampler
from .._eigen.problem import Eigenproblem
from .._eigen.pseudo_transient import polish
from .._newton.driver import Limits, iterate
from .._newton.least_squares import LeastSquares
from .._newton.pool import iterate_many
from .._newton.solution import Answer, Start
from .._problem.base import Outcome
from .._problem.sizes import noise
from ..cfunctions._base import AbstractCFunction, as_cfunction, current
from .normal_map import answer_at
from .problem import Complementarity
from .residual import natural_residual, regular_point, snap
from .scales import Units

_NEAR = 30
"""The residual costs a Jacobian, so it waits for the natural one to be this near `tol`."""


class CFunctionNewton(AbstractEigenMethod):
    """Solve `cfunction(cone, x, y) = 0`, for a `Complementarity` or an `Eigenproblem`.

    y is `fn(x, args)`, or `A x - lambda B x` with `norm(x) = 1` as one more equation. The
    data are scaled first. A step is Newton's with a line search, or a least-squares step
    where the Jacobian is singular or Newton's direction is poor. The Jacobian is dense,
    `fn` is also evaluated outside the cone, and there are no restarts: this is for trying
    a function, and the default method is more reliable.

    Args:
        cfunction: An object from `jaxcone.cfunctions`, a JAX function of `(cone, x, y)`
            on one indivisible block, or a scalar function of `(a, b)` for an orthant. It
            must be defined for all pairs.

    Example:
        >>> method = jc.CFunctionNewton(jc.cfunctions.FischerBurmeister())
        >>> q = jnp.array([0.0, -2.0])
        >>> problem = jc.Complementarity(lambda x, _: x + q, jc.Lorentz(2))
        >>> jc.solve(problem, method).x.round(6).tolist()
        [1.0, 1.0]
    """

    cfunction: AbstractCFunction

    _solves: ClassVar = (Complementarity, Eigenproblem)
    _max_steps: ClassVar[int] = 200

    def __init__(self, cfunction: Callable):
        self.cfunction = as_cfunction(cfunction)
        if where := self.cfunction._restriction:
            raise ValueError(
                "`cfunction` must be defined for all pairs, since the iterates are not "
                f"complementary. This {type(cfunction).__name__} is defined only {where}, "
                "so it is for evaluation."
            )

    def _current(self, problem: Any, dtype: Callable[[], np.dtype]) -> Self:
        if not isinstance(problem, self._solves):
            return self
        cfunction = current(self.cfunction, problem.cone, dtype())  # pyright: ignore[reportAttributeAccessIssue]
        return eqx.tree_at(lambda method: method.cfunction, self, cfunction)

    def _run(
        self,
        problem: Complementarity | Eigenproblem,
        start: Start | None,
        limits: Limits,
    ) -> Outcome:
        if isinstance(problem, Eigenproblem):
            system = _EigenSystem(self.cfunction, problem, *problem._sizes())
            point = system.point(start)
        else:
            assert start is not None
            x = regular_point(problem._function, problem._set, start.x)
            units = problem._units(x)
            system = _System(self.cfunction, problem, units, limits.tol)
            point = x / units.columns
        run = iterate(LeastSquares(system.equations, system.error), point, limits)
        return Outcome(
            system.answer(run.point), run.status(limits), run.steps, run.history
        )

    def _sampler(self, problem: Eigenproblem, limits: Limits) -> AbstractSampler:
        return _Sampler(
            _EigenSystem(self.cfunction, problem, *problem._sizes()), limits
        )


class _System(eqx.Module):
    """`phi(x, F(x)) = 0` in balanced units."""

    phi: AbstractCFunction
    problem: Complementarity
    units: Units
    tol: float = eqx.field(static=True)

    def _function(self, x: Vector) -> Vector:
        return self.units.apply(self.problem._function)(x)

    def equations(self, x: Vector) -> Vector:
        return self.phi._evaluate(self.problem.cone, x, self._function(x))

    def _in_cone(self, x: Vector) -> Vector:
        near = self.problem.cone._project(x - self._function(x))
        return snap(self.problem._set, self.units.columns * near, self.units)

    def answer(self, x: Vector) -> Answer:
        return answer_at(self.problem._function, self._in_cone(x))

    def error(self, x: Vector) -> Scalar:
        problem, x = self.problem, self._in_cone(x)
        natural = natural_residual(problem._function, problem._set, x, self.units)
        return when(
            natural <= _NEAR * self.tol,
            lambda pair: (
                pair[0],
                problem._residual(answer_at(problem._function, pair[0])),
            ),
            (x, natural),
        )[1]


class _EigenSystem(eqx.Module):
    """`phi(x, A x / a - lambda B x / b) = 0` and `norm(x) = 1`, in (x, lambda)."""

    phi: AbstractCFunction
    problem: Eigenproblem
    a: Scalar
    b: Scalar

    def point(self, start: Start | None) -> Vector:
        """The unknowns at a start, with the Rayleigh quotient if it has no value."""
        problem = self.problem
        if start is None:
            z = noise(0, jnp.zeros(problem.cone.dim, self.a.dtype))
            start = Start(self.draw(z))
        x = divide(start.x, norm(start.x))
        value = problem._rayleigh(x) if start.value is None else start.value
        return jnp.append(x, value * self.b / self.a)

    def draw(self, z: Vector) -> Vector:
        """The projection of z, or of -z should that be zero."""
        x, mirrored = jax.vmap(self.problem.cone._project)(jnp.stack([z, -z]))
        return jnp.where(norm(x) > 0, x, mirrored)

    def equations(self, point: Vector) -> Vector:
        x, value = point[:-1], point[-1] * self.a / self.b
        y = self.problem._multiplier(x, value) / self.a
        gaps = self.phi._evaluate(self.problem.cone, x, y)
        return jnp.append(gaps, (jnp.sum(x * x) - 1) / 2)

    def answer(self, point: Vector) -> Answer:
        return self.problem._answer(point[:-1], point[-1] * self.a / self.b)

    def error(self, point: Vector) -> Scalar:
        return self.problem._residual(self.answer(point))


class _Sampler(AbstractSampler):
    system: _EigenSystem
    limits: Limits

    @property
    def work(self) -> float:
        return 10 * self.system.problem.cone.dim**3

    def __call__(self, keys: PRNGKeyArray, count: Int[Array, ""]) -> Pairs:
        system, tol = self.system, self.limits.tol
        n = system.problem.cone.dim

        def draw(key: PRNGKeyArray) -> Vector:
            z = jax.random.normal(key, (n,), system.a.dtype)
            return system.point(Start(system.draw(z)))

        points, solved = iterate_many(
            LeastSquares(system.equations, system.error),
            jax.vmap(draw)(keys),
            self.limits,
            lambda run: (run.point, run.residual <= tol),
            width=lambda size: pool_width(self.work, size),
            count=count,
        )
        answers = jax.vmap(system.answer)(points)
        # Polishing bounds the error of each value, which merging needs.
        values = jnp.where(solved, answers.value, jnp.nan)
        return polish(system.problem, answers.x, values, Limits(tol, 50))

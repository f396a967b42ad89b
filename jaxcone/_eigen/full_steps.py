"""The two semismooth Newton methods of Chen and Pan, which take full steps."""

import abc
from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from .._arrays import Flag, Scalar, Vector
from .._backend.platforms import pool_width
from .._cones.base import AbstractCone
from .._cones.product import as_product
from .._cones.spectral import trace_product
from .._newton.driver import AbstractStrategy, Limits, State, iterate
from .._newton.pool import iterate_many
from .._newton.solution import Answer, Start
from .._newton.steps import FullSteps
from .._problem.base import Outcome
from .._problem.matrices import dtype_of
from .merge import Pairs
from .method import AbstractEigenMethod, AbstractSampler
from .problem import Eigenproblem
from .pseudo_transient import polish


class _AbstractFullSteps(AbstractEigenMethod):
    """Full Newton steps on the data as given, until `norm(F) <= tol`."""

    spread: eqx.AbstractVar[float]

    def __check_init__(self):
        if not isinstance(self.spread, int | float) or not 0 < self.spread < jnp.inf:
            raise ValueError(
                f"`spread` must be a positive number, got {self.spread!r}."
            )

    @abc.abstractmethod
    def _function(self, problem: Eigenproblem, root: Vector) -> Vector:
        """The left side of the equation."""

    @abc.abstractmethod
    def _root(self, problem: Eigenproblem, start: Start) -> Vector:
        """The unknowns at a start, completed by the paper's rules."""

    @abc.abstractmethod
    def _vector(self, problem: Eigenproblem, root: Vector) -> Vector:
        """The eigenvector in a root, whose last entry is the eigenvalue."""

    def _draw(self, problem: Eigenproblem, key: PRNGKeyArray) -> Start:
        shape, dtype = (problem.cone.dim,), dtype_of(problem.A)
        return Start(jax.random.uniform(key, shape, dtype, -self.spread, self.spread))

    def _steps(self, problem: Eigenproblem) -> FullSteps:
        return FullSteps(lambda root: self._function(problem, root))

    def _run(
        self, problem: Eigenproblem, start: Start | None, limits: Limits
    ) -> Outcome:
        if start is None:
            start = self._draw(problem, jax.random.key(0))

        def answer(root: Vector) -> Answer:
            return problem._answer(self._vector(problem, root), root[-1])

        steps = _UntilVerified(
            self._steps(problem),
            lambda root: problem._residual(answer(root)) <= limits.tol,
        )
        run = iterate(steps, self._root(problem, start), limits)
        return Outcome(answer(run.point), run.status(limits), run.steps, run.history)

    def _sampler(self, problem: Eigenproblem, limits: Limits) -> AbstractSampler:
        return _Sampler(self, problem, limits)


class _UntilVerified(AbstractStrategy):
    """Steps that go on while they halve `norm(F)`, if the relative residual asks for it."""

    steps: FullSteps
    verified: Callable[[Vector], Flag]

    def init(self, start: Vector) -> State:
        return self.steps.init(start)

    def step(self, state: State) -> State:
        new = self.steps.step(state)
        unfinished = (2 * new.residual < state.residual) & ~self.verified(new.point)
        return eqx.tree_at(lambda state: state.provisional, new, unfinished)


class _Sampler(AbstractSampler):
    method: _AbstractFullSteps
    problem: Eigenproblem
    limits: Limits

    @property
    def work(self) -> float:
        return 10 * self.problem.cone.dim**3

    def __call__(self, keys: PRNGKeyArray, count: Int[Array, ""]) -> Pairs:
        method, problem, tol = self.method, self.problem, self.limits.tol
        roots = jax.vmap(lambda key: method._root(problem, method._draw(problem, key)))(
            keys
        )
        roots, solved = iterate_many(
            method._steps(problem),
            roots,
            self.limits,
            lambda run: (run.point, run.residual <= tol),
            width=lambda size: pool_width(self.work, size),
            count=count,
        )
        vectors = jax.vmap(lambda root: method._vector(problem, root))(roots)
        # Polishing bounds the error of each value, which merging needs.
        values = jnp.where(solved, roots[:, -1], jnp.nan)
        return polish(problem, vectors, values, Limits(tol, 100))


class NaturalEquation(_AbstractFullSteps):
    """Chen and Pan's first method (SNM1): full Newton steps in (x, y, lambda) on

        x - project(x - y) = 0,    A x - lambda B x - y = 0,    tr(x) = 1.

    What a start lacks is filled in by `lambda = <A x, x> / <B x, x>` and
    `y = A x - lambda B x`. The data are not scaled, and nothing guards a step.

    Args:
        spread: Random starts have entries uniform in [-spread, spread]. The paper uses 1
            for its rates of convergence and 100 for its counts of eigenvalues.
        as_printed: Has no effect, as this method needs no correction.

    Example:
        >>> problem = jc.Eigenproblem(jnp.diag(jnp.array([5.0, 1, 3])), jc.Lorentz(3))
        >>> sol = jc.solve(problem, jc.NaturalEquation(), start=jnp.array([1, 0.9, 0.1]))
        >>> round(float(sol.value), 6)
        3.0
    """

    spread: float = eqx.field(static=True, default=1.0, kw_only=True)
    as_printed: bool = eqx.field(static=True, default=False, kw_only=True)

    def _function(self, problem: Eigenproblem, root: Vector) -> Vector:
        (x, y), value = jnp.split(root[:-1], 2), root[-1]
        return jnp.concatenate(
            [
                x - problem.cone._project(x - y),
                problem._multiplier(x, value) - y,
                _trace(problem.cone, x)[None] - 1,
            ]
        )

    def _root(self, problem: Eigenproblem, start: Start) -> Vector:
        value = problem._rayleigh(start.x) if start.value is None else start.value
        y = problem._multiplier(start.x, value) if start.y is None else start.y
        return jnp.concatenate([start.x, y, value[None]])

    def _vector(self, problem: Eigenproblem, root: Vector) -> Vector:
        return root[: problem.cone.dim]


class NormalEquation(_AbstractFullSteps):
    """Chen and Pan's second method (SNM2): full Newton steps in (z, lambda) on

        A x - lambda B x + z - x = 0,    tr(x) = 1,    where x = project(z).

    It starts from z = x - y. The data are not scaled, and nothing guards a step.

    Args:
        spread: Random starts have entries uniform in [-spread, spread].
        quotient: Without a given eigenvalue, start from the Rayleigh quotient of
            `"projection"`, project(z), or of `"point"`, z itself. The paper uses the
            first with spread 1 and the second with spread 100. Where project(z) is 0,
            the second is used.
        as_printed: Normalise by tr(z) = 1, as the paper does. That excludes every
            eigenpair with tr(y) >= tr(x).

    Example:
        >>> problem = jc.Eigenproblem(jnp.diag(jnp.array([5.0, 1, 3])), jc.Lorentz(3))
        >>> sol = jc.solve(problem, jc.NormalEquation(), start=jnp.array([1, 0.1, 0.1]))
        >>> round(float(sol.value), 6)
        5.0
    """

    spread: float = eqx.field(static=True, default=1.0, kw_only=True)
    quotient: Literal["projection", "point"] = eqx.field(
        static=True, default="projection", kw_only=True
    )
    as_printed: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self):
        if self.quotient not in ("projection", "point"):
            raise ValueError(
                f"`quotient` must be 'projection' or 'point', got {self.quotient!r}."
            )

    def _function(self, problem: Eigenproblem, root: Vector) -> Vector:
        z, value = root[:-1], root[-1]
        x = problem.cone._project(z)
        trace = _trace(problem.cone, z if self.as_printed else x)
        return jnp.append(problem._multiplier(x, value) + z - x, trace - 1)

    def _root(self, problem: Eigenproblem, start: Start) -> Vector:
        z = start.x if start.y is None else start.x - start.y
        if start.value is not None:
            return jnp.append(z, start.value)
        x = problem.cone._project(z) if self.quotient == "projection" else z
        return jnp.append(z, problem._rayleigh(jnp.where(jnp.any(x != 0), x, z)))

    def _vector(self, problem: Eigenproblem, root: Vector) -> Vector:
        return problem.cone._project(root[:-1])


def _trace(cone: AbstractCone, x: Vector) -> Scalar:
    """The sum of the Jordan eigenvalues: `2 x[0]` on a Lorentz cone."""
    if cone._algebra is None:
        raise ValueError(
            f"This `method` normalises by a trace, which {cone} lacks. Use the default."
        )

    def block(cone: AbstractCone, x: Vector) -> Scalar:
        algebra = cone._algebra
        assert algebra is not None
        return trace_product(algebra, algebra._identity(x.dtype), x)

    return jnp.sum(jnp.concatenate(as_product(cone)._map(block, x)))

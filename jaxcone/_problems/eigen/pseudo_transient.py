"""The default method for eigenproblems."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from ..._arrays import Vector, norm
from ..._newton.driver import AbstractStrategy, Limits, State, iterate
from ..._newton.linear import LU
from ..._newton.pool import iterate_many
from ..._newton.solution import Start
from ..._newton.status import StepKind
from ..base import Outcome, default_method
from .merge import Pairs
from .method import AbstractEigenMethod
from .problem import Eigenproblem, NormalMap


class PseudoTransient(AbstractEigenMethod):
    """Newton's method on the normal equation, with `norm(F) V` added to the Jacobian."""

    def _run(
        self, problem: Eigenproblem, start: Start | None, limits: Limits
    ) -> Outcome:
        equation = NormalMap(problem, *problem._sizes())
        z = jnp.ones(problem.cone.dim, equation.a.dtype) if start is None else start.x
        run = iterate(_Steps(equation), (jnp.append(z / norm(z), 0), 0), limits)
        answer = equation.answer(run.point)
        return Outcome(answer, run.status(limits), run.steps, run.history)

    def _sample(
        self,
        problem: Eigenproblem,
        key: PRNGKeyArray,
        indices: Int[Array, " rows"],
        count: ArrayLike,
        limits: Limits,
    ) -> Pairs:
        equation = NormalMap(problem, *problem._sizes())
        n, dtype = problem.cone.dim, equation.a.dtype
        roots = jax.vmap(
            lambda i: jax.random.normal(jax.random.fold_in(key, i), (n + 1,), dtype)
        )(indices)
        return _converge(equation, roots, indices % 3 * 5, count, limits)


default_method.register(Eigenproblem, lambda _: PseudoTransient())


def polish(
    problem: Eigenproblem,
    vectors: Float[Array, "rows n"],
    values: Float[Array, " rows"],
    limits: Limits,
) -> Pairs:
    """Newton's method from each approximate pair, with one hit where it converges."""
    a, b = problem._sizes()
    answers = jax.vmap(problem._answer)(vectors, values)
    roots = jnp.column_stack([answers.x - answers.y / a, values * b / a])
    undamped = jnp.zeros(len(values), jnp.int32)
    return _converge(NormalMap(problem, a, b), roots, undamped, len(values), limits)


def _converge(
    equation: NormalMap, roots: Array, undamped: Array, count: ArrayLike, limits: Limits
) -> Pairs:
    roots, errors, hits = iterate_many(
        _Steps(equation),
        (roots, undamped),
        limits,
        lambda run: (run.point, run.residual, run.residual <= limits.tol),
        width=4,
        count=count,
    )
    answers = jax.vmap(equation.answer)(roots)
    values, radius = answers.value, 100 * limits.tol * equation.a / equation.b
    hits = hits.astype(jnp.int32)
    return Pairs(values, answers.x, values - radius, values + radius, errors, hits)


class _Steps(AbstractStrategy):
    equation: NormalMap

    def init(self, start: tuple) -> State:
        return self._state(*start, StepKind.start)

    def step(self, state: State) -> State:
        z, (residual, undamped) = state.point[:-1], state.memory
        _, jacobian = self.equation.problem.cone._linearise(z)
        shift = jnp.where(undamped > 0, 0, state.residual)
        shift *= jax.vmap(jacobian)(jnp.eye(z.size, dtype=z.dtype))
        matrix = jax.jacfwd(self.equation.residual)(state.point).at[:-1, :-1].add(shift)
        root = state.point - LU(matrix).solve(residual)
        return self._state(root, undamped - 1, StepKind.regularised)

    def _state(self, root: Vector, undamped: ArrayLike, kind: StepKind) -> State:
        residual = self.equation.residual(root)
        memory = residual, jnp.asarray(undamped, jnp.int32)
        return State(root, norm(residual), memory, kind=kind)

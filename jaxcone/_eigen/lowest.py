"""`lowest`: the least eigenvalue of a symmetric problem."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._arrays import Scalar, Vector, as_count, is_traced, select, stop_gradient
from .._backend.platforms import pool_width
from .._backend.sharding import auto_sharded
from .._backend.tracing import jit
from .._linalg.sparse import fits
from .._linalg.tolerances import growth_limit, half_precision
from .._newton.driver import Limits, Run, code
from .._newton.pool import iterate_many
from .._newton.solution import Solution, Start, as_start
from .._newton.status import Status
from .._problem.base import Outcome, choose_limits
from .._problem.functions import with_current_operators
from .._problem.matrices import Sparse, dtype_of, is_dense, times, with_pattern
from .._problem.sizes import noise
from .arguments import as_eigenproblem, as_key
from .descent import Descent
from .flow import Flow
from .penalised import (
    WIDEST_BLOCK,
    AbstractDefiniteSolver,
    Cholesky,
    ConjugateGradients,
    FactoredNormalMap,
    FactoredPencil,
    SparseCholesky,
    block_offsets,
    lower_triangle,
)
from .pencils import DensePencil, MatrixFreePencil
from .problem import Eigenproblem, NormalMap
from .pseudo_transient import PseudoTransient, run_flow
from .scaling import Balanced, length
from .starts import Starts

_MAX_STEPS = 500
"""A descent takes about 60 steps, and a few more for each saddle that it passes."""
_NEWTON_STEPS = 100
"""Newton's method starts on the right face or next to it, and rarely needs five."""
_PERTURBATION = 1e-2
"""The noise on a given start. From a saddle itself, no step would move."""


def lowest(
    problem: Eigenproblem,
    key: PRNGKeyArray | None = None,
    starts: int | None = None,
    start: ArrayLike | Start | Solution | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
) -> Solution:
    """The lowest eigenvalue of a symmetric problem: the least `x'Ax / x'Bx` on the cone.

    It descends from several starts to local minima, leaving saddles on the way, and
    refines the best by Newton's method. `solved` means a verified eigenpair. That no
    lower one exists is in general as hard to prove as copositivity; the manual lists the
    cases where it is certain. If B is singular, the quotient may fall without limit
    towards an x of the cone with `x'Bx = 0`. The status is then `unbounded`, with that x.

    It works under `jit` and `vmap`, and has derivatives as `solve` does. Large sparse
    matrices are factored as such.

    Args:
        problem: A linear eigenproblem on any cone, with a symmetric A and a symmetric
            positive semidefinite B. Outside `jit`, asymmetry is an error.
        key: The random key of the starts; by default a fixed one.
        starts: The number of descents. By default 64 up to order 100, 16 up to order
            1000, and 2 above; and 1 if `start` is given.
        start: A vector, a `Start` or a `Solution`, from which the first descent begins.
        tol: The error allowed, as in `solve`.
        max_steps: The limit on steps for each descent, by default 500.

    Example:
        >>> A = jnp.array([[2.0, 3.0], [3.0, 1.0]])
        >>> sol = jc.lowest(jc.Eigenproblem(A, jc.Orthant(2)))
        >>> round(float(sol.value), 4), sol.x.round(4).tolist()
        (1.0, [0.0, 1.0])
    """
    problem = with_current_operators(as_eigenproblem("problem", problem))
    if problem.C is not None:
        raise ValueError("`problem` must be linear, got one with `C`. Use `search`.")
    _check_symmetric(problem)
    n = problem.cone.dim
    if starts is None:
        starts = 1 if start is not None else 64 if n <= 100 else 16 if n <= 1000 else 2
    limits = choose_limits(
        PseudoTransient(),
        dtype_of(problem.A),
        tol.item() if isinstance(tol, np.generic) else tol,
        _MAX_STEPS if max_steps is None else max_steps,
    )
    key = None if key is None else as_key(key)
    return _lowest(problem, key, as_count("starts", starts, 1), as_start(start), limits)


def _check_symmetric(problem: Eigenproblem) -> None:
    """Raise if a concrete matrix differs from its transpose on a probe."""
    for name, matrix in problem._matrices().items():
        if is_traced(matrix):
            continue
        with jax.ensure_compile_time_eval():
            left, right = map(np.asarray, _both_products(matrix, problem.cone.dim))
        if np.abs(left - right).max() > half_precision(left.dtype) * np.abs(left).max():
            raise ValueError(
                f"`{name}` must be symmetric for `lowest`. Pass ({name} + {name}') / 2 to "
                "minimise its quadratic form, or use `search` for its eigenvalues."
            )


@jit
def _both_products(matrix: Any, n: int) -> tuple[Vector, Vector]:
    probe = noise(0, jnp.zeros(n, dtype_of(matrix)))
    return times(matrix, probe), times(matrix, probe, transposed=True)


@jit
@auto_sharded
@jax.default_matmul_precision("highest")
def _lowest(
    problem: Eigenproblem,
    key: PRNGKeyArray | None,
    starts: int,
    start: Start | None,
    limits: Limits,
) -> Solution:
    problem, start, _ = problem._prepare(start)
    frozen = stop_gradient(problem)
    descent = Descent(_choose_solver(frozen))
    points = _first_points(
        descent.solver.pencil.balanced, key, starts, stop_gradient(start)
    )
    outcome = _refine(frozen, descent, *_descend(descent, points, limits), limits)

    kind = (
        FactoredNormalMap if isinstance(descent.solver, SparseCholesky) else NormalMap
    )
    equation, root = kind.at(
        problem, outcome.answer, not isinstance(descent.solver, Cholesky)
    )
    return equation.solution(root, outcome, limits.tol)


def _can_be_factored(problem: Eigenproblem) -> bool:
    """Whether the matrices keep the patterns that they came with, and the factor fits."""
    pairs = zip(problem._matrices().values(), problem._patterns, strict=False)
    known = all(isinstance(with_pattern(*pair), Sparse) for pair in pairs)
    narrow = block_offsets(problem.cone).max() < WIDEST_BLOCK
    return known and narrow and fits(lower_triangle(problem._patterns, problem.cone))


def _choose_solver(problem: Eigenproblem) -> AbstractDefiniteSolver:
    balanced, matrices = problem._balanced(), problem._matrices().values()
    if _can_be_factored(problem):
        return SparseCholesky(FactoredPencil(balanced, problem._patterns))
    if problem._is_matrix_free(None) and not any(map(is_dense, matrices)):
        return ConjugateGradients(MatrixFreePencil(balanced))
    return Cholesky(DensePencil(balanced))


def _first_points(
    balanced: Balanced, key: PRNGKeyArray | None, count: int, start: Start | None
) -> tuple[Array, Array]:
    """A vector and a first penalty for each descent.

    Two begin with no penalty, from opposite vectors. They find the lowest mode without
    the cone, in either sign, and are then drawn into it. The others begin in the cone
    with a penalty that keeps them near it, so that they end in different minima.
    """
    seed = jnp.uint32(0) if key is None else jax.random.bits(key, dtype=jnp.uint32)
    drawn = Starts(balanced.cone, balanced.unit.dtype)
    ripple = noise(seed, drawn.centre) / balanced.cone.dim**0.5

    def point(index: Array) -> tuple[Vector, Scalar]:
        z = drawn.draw(seed + 1 + index.astype(jnp.uint32)).z
        x = balanced.cone._linearise(z)[0]
        x = jnp.where(jnp.any(x != 0), x, z)
        if start is not None:
            given = (index < 0) & jnp.any(start.x != 0)
            x = jnp.where(given, balanced.enter(start.x, start.x)[0], x)
        x /= length(x)
        products = balanced.products(x)
        value = products.rayleigh(x, balanced.unit)
        y = products.multiplier(jnp.where(jnp.isfinite(value), value, 0))
        # With this penalty the multiplier pushes x a quarter of its length out of the cone.
        held = x + _PERTURBATION * ripple, 4 * length(y)
        free = jnp.where(index == 0, ripple, -ripple), jnp.zeros_like(value)
        return select((index == 0) | (index == 1), free, held)

    return jax.vmap(point)(jnp.arange(count, dtype=jnp.int32) - int(start is not None))


def _descend(
    descent: Descent, points: tuple[Array, Array], limits: Limits
) -> tuple[Vector, Scalar, Array, Array]:
    """The point, penalty, status and steps of the descent that ends lowest."""

    def report(run: Run) -> tuple:
        memory = run.state.memory
        return memory.x, memory.penalty, run.status(limits), run.steps

    width = partial(pool_width, descent.solver.pencil.work)
    ends = iterate_many(descent, points, limits, report, width=width)
    quotients = jax.vmap(descent.quotient)(*ends[:2])
    estimates = quotients.value + quotients.excess
    if (balanced := descent.solver.pencil.balanced).B is not None:
        # Where x'Bx nearly vanishes, R can be huge and negative just outside the cone.
        inside = jax.vmap(descent.quotient)(balanced.cone.project(ends[0]), ends[1])
        huge = estimates < -growth_limit(estimates.dtype)
        estimates = jnp.where(huge, inside.value, estimates)
    estimates = jnp.where(ends[2] == int(Status.unbounded), -jnp.inf, estimates)
    best = jnp.argmin(jnp.where(jnp.isnan(estimates), jnp.inf, estimates))
    return jax.tree.map(lambda column: column[best], ends)


def _refine(
    problem: Eigenproblem,
    descent: Descent,
    x: Vector,
    penalty: Scalar,
    status: Array,
    steps: Array,
    limits: Limits,
) -> Outcome:
    """Newton's method from the end of a descent, whose status stands if it failed."""
    pencil, end = descent.solver.pencil, descent.quotient(x, penalty)
    balanced, estimate = pencil.balanced, end.value + end.excess
    near = Start(
        pencil.restore(x + end.y / penalty),
        end.y / balanced.rows,
        estimate * balanced.unit,
    )
    flow = Flow(pencil, None, limits.tol)
    newton = run_flow(
        problem, flow, flow.attempt_at(near), Limits(limits.tol, _NEWTON_STEPS)
    )
    # An eigenvalue above a quotient that has been reached is not the lowest.
    scale = length(balanced.A.column_sizes * x) / end.mass + jnp.min(balanced.weights)
    ceiling = estimate + end.excess + limits.tol**0.5 * scale
    higher = ~(newton.answer.value / balanced.unit <= ceiling)
    status = jnp.where(
        (status == int(Status.solved)) & higher, code(Status.stalled), status
    )
    ray = problem._answer(pencil.restore(descent.ray(x)), jnp.zeros_like(estimate))
    ray = dataclasses.replace(ray, value=ray.value - jnp.inf)
    answer = select(status == int(Status.unbounded), ray, newton.answer)
    return Outcome(answer, status, steps + newton.steps, None)

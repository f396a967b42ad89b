"""From what a method claims to a `Solution`, whose status the residual decides."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._arrays import Scalar
from .._newton.driver import code
from .._newton.implicit import differentiable
from .._newton.solution import Answer, Solution
from .._newton.status import Status, StatusArray
from .base import AbstractMethod, AbstractProblem, Outcome


def judged(outcome: Outcome, residual: Scalar, tol: float) -> Solution:
    """The solution, given the residual of the outcome on the caller's data."""
    answer = outcome.answer
    return Solution(
        x=answer.x,
        y=answer.y,
        s=answer.s,
        value=answer.value,
        status=StatusArray(_verdict(outcome.status, residual, tol)),
        steps=outcome.steps,
        residual=residual,
        history=outcome.history,
    )


def _verdict(claim: Int[Array, ""], residual: Scalar, tol: float) -> Int[Array, ""]:
    def among(*statuses: Status) -> Array:
        return jnp.any(claim == np.array(statuses, np.int32))

    ended = among(Status.solved, Status.stalled, Status.linear_solve_failed)
    status = jnp.where(claim == int(Status.solved), code(Status.stalled), claim)
    status = jnp.where(ended & (residual <= tol**0.5), code(Status.inaccurate), status)
    met = (ended | among(Status.max_steps, Status.inaccurate)) & (residual <= tol)
    return jnp.where(met, code(Status.solved), status)


def with_derivatives(
    problem: AbstractProblem, method: AbstractMethod, solution: Solution
) -> Solution:
    """The same solution, differentiable in the problem unless it has failed."""
    answer = Answer(solution.x, solution.y, solution.s, solution.value)
    equation, root = method._equation(problem, answer)
    answer = differentiable(equation, root, answer, solution._usable)
    return dataclasses.replace(
        solution, x=answer.x, y=answer.y, s=answer.s, value=answer.value
    )

"""A program's solution and its derivative, each traced once in the solver's arithmetic.

That is float64 unless the method asks for less, whatever the data's dtype. A caller may
pass the maps that build the program and read its solution, which then run in it too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._arrays import stop_gradient
from .._backend.staging import staged
from .._newton.driver import Limits
from .._newton.solution import History, Solution, Start
from .._newton.status import StatusArray
from .._problem.base import AbstractMethod
from .._problem.matrices import is_operator
from .._problem.verdict import judged, with_derivatives
from .equilibration import Scales
from .problem import ConicProgram
from .residuals import Balance

_Result = TypeVar("_Result")


class Found(NamedTuple):
    """A verified solution, and the units in which to differentiate it."""

    solution: Solution
    scales: Scales
    balance: Balance


class Posed(NamedTuple):
    """A program in the data's dtype, which is `build(data)`, and its method."""

    program: ConicProgram
    method: AbstractMethod
    data: PyTree
    build: Callable[[PyTree], ConicProgram] = lambda program: program

    @property
    def arithmetic(self) -> np.dtype | None:
        """None if the program holds a function, whose own dtype then decides."""
        if any(map(is_operator, (self.program.A, self.program.P))):  # pyright: ignore[reportArgumentType]
            return None
        return getattr(self.method, "dtype", None) or np.dtype(np.float64)

    @property
    def precision(self) -> np.dtype:
        """The narrower of the data's dtype and the arithmetic."""
        own = self.program.q.dtype
        return min(own, self.arithmetic or own, key=lambda dtype: dtype.itemsize)

    def find(self, start: Start | None, limits: Limits) -> Found:
        """The solution, without a derivative."""
        build, precision, q, b = (
            self.build,
            self.precision,
            self.program.q,
            self.program.b,
        )

        def run(data: PyTree, method: AbstractMethod, start: Start | None) -> Found:
            program = build(data)._equilibrated(precision)
            outcome = method._run(program, start, limits)
            residual, balance = program._verify(outcome.answer, outcome.verified)
            return Found(
                judged(outcome, residual, limits.tol), program._scales, balance
            )

        def like(dtype: Any, *shape: int) -> Any:
            return jax.ShapeDtypeStruct(shape, dtype)

        real, count, length = like(q.dtype), like(jnp.int32), limits.max_steps + 1
        history = History(like(q.dtype, length), like(jnp.int32, length))
        history = history if limits.history else None
        solution = Solution(q, b, b, real, StatusArray(count), count, real, history)
        found = Found(solution, Scales.like(q, b, precision), Balance(q, b))
        arguments = stop_gradient((self.data, self.method, start))
        return staged(run, found, *arguments, dtype=self.arithmetic)

    def attach(
        self,
        found: Found,
        read: Callable[[PyTree, Solution], _Result] = lambda _, solution: solution,
    ) -> _Result:
        """`read(data, solution)`, with the derivatives of the solution in the data."""
        build = self.build

        def value(data: PyTree, method: AbstractMethod, found: Found) -> _Result:
            return read(data, found.solution)

        def derivative(data: PyTree, method: AbstractMethod, found: Found) -> _Result:
            program = build(data)._given(found.scales, found.balance)
            return read(data, with_derivatives(program, method, found.solution))

        arguments = self.data, stop_gradient(self.method), found
        like, dtype = value(*stop_gradient(arguments)), self.arithmetic
        return staged(value, like, *arguments, dtype=dtype, derivative=derivative)

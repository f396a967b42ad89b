"""The default method for a conic program, which depends on its size."""

from .base import AbstractMethod, default_method
from .conic import ConicProgram, PathFollowing
from .matrices import is_dense
from .nonlinear import AugmentedLagrangian

_DENSE_ENTRIES = 5e7
"""Sparse and operator data is made dense if A and the Newton matrix stay below this."""


@default_method.register
def _(problem: ConicProgram) -> AbstractMethod:
    n, m = problem.q.size, problem.b.size
    if is_dense(problem.A) and (problem.P is None or is_dense(problem.P)):
        return PathFollowing()
    if n * (n + m) <= _DENSE_ENTRIES:
        return PathFollowing()
    return AugmentedLagrangian(matrix_free=True)

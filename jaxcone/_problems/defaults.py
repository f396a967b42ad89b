"""The default method for a conic program, which depends on its size."""

from .base import AbstractMethod, default_method
from .conic import ConicProgram, PathFollowing
from .matrices import is_dense
from .nonlinear import AugmentedLagrangian

_DENSE_ENTRIES = 5e7
"""The steps use dense matrices if A and the Newton matrix stay below this together."""
_GROWTH = 10
"""Or below so many times the size of the data, if those are dense already."""


@default_method.register
def _(problem: ConicProgram) -> AbstractMethod:
    n, m = problem.q.size, problem.b.size
    matrices = [problem.A] if problem.P is None else [problem.A, problem.P]
    stored = n * (m if problem.P is None else m + n) * all(map(is_dense, matrices))
    if n * (n + m) <= max(_DENSE_ENTRIES, _GROWTH * stored):
        return PathFollowing()
    return AugmentedLagrangian(matrix_free=True)

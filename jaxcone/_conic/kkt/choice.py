"""Which factorisation a program gets, from the predicted cost of each."""

import dataclasses

import numpy as np

from ..._cones.rows import Rows
from ..._linalg.sparse import Pattern
from ..._linalg.sparse.analysis import dense_seconds
from ..._problem.matrices import Linear, Sparse, is_dense, shape_of, to_dense
from ..equilibration import Scales
from ..form import Form
from .blocks import kind_of
from .dense import NullSpaceKKT, ReducedKKT
from .interface import AbstractKKT
from .sparse import Plan, SparseKKT, plan_of

_MEMORY = 5e7
"""The numbers that a factorisation may store, unless the data have a tenth as many."""
_WORTH_ANALYSING = 3e-5
"""The seconds of a dense step below which a sparse one cannot repay its compilation."""
_NULL_SPACE_FROM = 1000
"""Below this n + p, finding the null space costs more than the steps save."""


def choose_kkt(
    form: Form, scales: Scales, sparse: bool | None
) -> tuple[Form, AbstractKKT]:
    """The form to work on and its factorisation: sparse, dense, or for None the cheaper."""
    if sparse:
        form = dataclasses.replace(form, A=_as_sparse(form.A))
    plan = None if sparse is False else _plan(form, forced=bool(sparse))
    if plan is not None and (sparse or _is_cheaper(plan, form)):
        P = None if form.P is None else _as_sparse(form.P)
        return dataclasses.replace(form, P=P), SparseKKT(plan)
    form, n, p = form.densified(), form.q.size, int(Rows(form.cone).equal.sum())
    if n + p >= _NULL_SPACE_FROM and n / 4 <= p < n:
        equilibrated = form.with_all_rows().scaled(scales.columns, scales.rows)
        return form, NullSpaceKKT(equilibrated, scales.precision)
    return form, ReducedKKT(scales.precision)


def fits_in_memory(form: Form) -> bool:
    """Whether some factorisation does. Nothing large is allocated to find out."""
    if _dense_fits(form):
        return True
    plan = _plan(form)
    if plan is None or plan.size > _MEMORY:
        return False
    return plan.analysis.entries <= _MEMORY and plan.analysis.indices <= 6 * _MEMORY


def always_fits(n: int, m: int) -> bool:
    """Whether a program of n variables and m rows does, whatever its matrices are."""
    return n * (n + m) <= _MEMORY


def _dense_fits(form: Form) -> bool:
    n, m = form.q.size, form.b.size
    matrices = [form.A] if form.P is None else [form.A, form.P]
    stored = n * (m if form.P is None else m + n) * all(map(is_dense, matrices))
    return always_fits(n, m) or n * (n + m) <= 10 * stored


def _plan(form: Form, forced: bool = False) -> Plan | None:
    """None unless A is `Sparse`, and P is `Sparse`, dense or absent."""
    if not isinstance(form.A, Sparse):
        return None
    if not (forced or form.P is None or isinstance(form.P, Sparse) or is_dense(form.P)):
        return None
    P = form.P if form.P is None else _pattern(form.P)
    roles = Rows(form.cone)
    return plan_of(
        P, form.A.pattern, roles.layout, tuple(kind_of(c) for c, _ in roles.groups)
    )


def _is_cheaper(plan: Plan, form: Form) -> bool:
    """Whether a sparse step takes less time: a factorisation and about 20 products."""
    n, m, p = form.q.size, form.b.size, int(Rows(form.cone).equal.sum())
    dense = float(dense_seconds(np.array(n + p, float)))
    dense += 4e-11 * (m - p) * n * n + 8e-9 * m * n
    if dense < _WORTH_ANALYSING or plan.size > _MEMORY:
        return False
    assert isinstance(form.A, Sparse)
    products = 2e-8 * form.A.values.size
    return not _dense_fits(form) or (
        products < dense and plan.analysis.cost + products < dense
    )


def _pattern(matrix: Linear) -> Pattern:
    if isinstance(matrix, Sparse):
        return matrix.pattern
    shape = shape_of(matrix)
    rows, columns = np.indices(shape).reshape(2, -1)
    return Pattern(rows, columns, shape)


def _as_sparse(matrix: Linear) -> Sparse:
    """Where no pattern is known, every entry counts as stored."""
    if isinstance(matrix, Sparse):
        return matrix
    return Sparse(_pattern(matrix), to_dense(matrix).ravel())

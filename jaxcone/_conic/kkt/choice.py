"""Which factorisation a program gets, from the predicted cost of each."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

from ..._cones.rows import Rows
from ..._linalg.sparse import Costs, analyse, fits, with_costs
from ..._linalg.sparse.analysis import MEMORY
from ..._problem.matrices import Sparse, as_sparse, is_dense, stored_pattern
from ..equilibration import Scales
from ..form import Form, is_tiny
from .blocks import kind_of
from .dense import NullSpaceKKT, ReducedKKT
from .interface import AbstractKKT
from .sparse import Plan, SparseKKT, plan_of

_Result = TypeVar("_Result")

_PRODUCTS = 20
"""Those with A or its transpose in one step."""
_NULL_SPACE_FROM = 1000
"""Below this n + p, finding the null space costs more than the steps save."""


def with_kkt(
    function: Callable[[Form, AbstractKKT], _Result],
    form: Form,
    scales: Scales,
    sparse: bool | None,
) -> _Result:
    """A function of the form to work on and its factorisation.

    That is sparse or dense as asked, and for None the cheaper on the platform.
    """
    if sparse:
        form = dataclasses.replace(form, A=as_sparse(form.A))
    wanted = sparse or (sparse is None and not is_tiny(form.q.size, form.b.size))
    plan = _plan(form, forced=bool(sparse)) if wanted else None

    def on_platform(costs: Costs) -> _Result:
        assert plan is not None
        if not (sparse or _is_cheaper(plan, form, costs)):
            return function(*_dense(form, scales))
        P = None if form.P is None else as_sparse(form.P)
        return function(dataclasses.replace(form, P=P), SparseKKT(plan, costs))

    return function(*_dense(form, scales)) if plan is None else with_costs(on_platform)


def _dense(form: Form, scales: Scales) -> tuple[Form, AbstractKKT]:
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
    return plan is not None and plan.size <= MEMORY and fits(plan.pattern)


def always_fits(n: int, m: int) -> bool:
    """Whether a program of n variables and m rows does, whatever its matrices are."""
    return n * (n + m) <= MEMORY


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
    P = form.P if form.P is None else stored_pattern(form.P)
    roles = Rows(form.cone)
    return plan_of(
        P, form.A.pattern, roles.layout, tuple(kind_of(c) for c, _ in roles.groups)
    )


def _is_cheaper(plan: Plan, form: Form, costs: Costs) -> bool:
    """Whether a sparse step takes less time: a factorisation, and its products."""
    assert isinstance(form.A, Sparse)
    n, m, p = form.q.size, form.b.size, int(Rows(form.cone).equal.sum())
    dense = costs.root(n + p) + costs.dense[-1] * (m - p) * n * n
    dense += _PRODUCTS * 0.8 * costs.term * m * n
    # A sparse step must repay its larger program.
    sparse = _PRODUCTS * 2 * costs.term * form.A.values.size + costs.stage / 2
    if plan.size > MEMORY or not _dense_fits(form):
        return plan.size <= MEMORY
    return sparse < dense and sparse + analyse(plan.pattern, costs).seconds < dense

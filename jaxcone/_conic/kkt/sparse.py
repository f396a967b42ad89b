"""The KKT system by a sparse LDL', which is quasi-definite once it is shifted."""

import functools
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from ..._arrays import Vector
from ..._cones.product import Layout
from ..._cones.scaling import Scaling, dual_shift
from ..._linalg.sparse import LDL, Costs, Pattern, analyse, factor, gather
from ..._problem.matrices import Linear, Sparse, rescaled
from ..form import Form
from .blocks import AbstractGroup, EliminatedBlocks, Entries
from .interface import AbstractKKT, Factors


class Plan:
    """Where the entries of the matrix lie: the variables, then each group's nodes."""

    def __init__(
        self,
        P: Pattern | None,
        A: Pattern,
        layout: Layout,
        kinds: tuple[type[AbstractGroup], ...],
    ):
        m, n = A.shape
        group, block, row = np.zeros((3, m + 1), np.int32)  # the last takes the padding
        for number, rows in enumerate(layout.rows()):
            group[rows], (block[rows], row[rows]) = number, np.indices(rows.shape)
        self.groups: list[AbstractGroup] = []
        self.order = n
        for number, rows in enumerate(layout.rows()):
            slots = np.flatnonzero(group[A.rows] == number)
            own = A.rows[slots]
            entries = Entries(slots, block[own], row[own], A.columns[slots])
            count, width = rows.shape
            self.groups.append(kinds[number](entries, count, width, n, self.order))
            self.order += self.groups[-1].signs.size
        whole = [k for k, kind in enumerate(kinds) if kind is EliminatedBlocks]
        self.eliminated = np.isin(group[:-1], whole)
        """The rows that have no node."""
        self.signs = np.concatenate([np.ones(n), *(g.signs for g in self.groups)])
        self._P = Pattern([], [], (n, n)) if P is None else P
        self.lower = np.flatnonzero(self._P.rows >= self._P.columns)
        """The entries of P that one triangle takes."""
        self.size = self.lower.size + sum(group.size for group in self.groups)

    @functools.cached_property
    def pattern(self) -> Pattern:
        """That of one triangle."""
        places = [(self._P.rows[self.lower], self._P.columns[self.lower])]
        places += [group.places() for group in self.groups]
        rows, columns = map(np.concatenate, zip(*places, strict=True))
        return Pattern(rows, columns, (self.order, self.order))


plan_of = functools.lru_cache(maxsize=16)(Plan)


class SparseKKT(AbstractKKT):
    """For a form whose matrices are `Sparse`."""

    plan: Plan = eqx.field(static=True)
    costs: Costs = eqx.field(static=True)
    dense: ClassVar[bool] = False
    lanes: ClassVar[int] = 32
    memory: ClassVar[int] = 1

    def factor(self, form: Form, scaling: Scaling) -> Factors:
        plan, shift = self.plan, dual_shift(form.q.dtype)
        columns = form.by_column(jnp.ones_like(form.q))
        A = _values(rescaled(form.A, form.by_row(jnp.ones_like(form.b)), columns))
        P = (
            A[:0]
            if form.P is None
            else _values(rescaled(form.P, form.weighted(columns), columns))
        )
        parts = [
            (
                gather(P, plan.lower),
                jnp.full_like(columns, shift) + form.proximal_term(),
            )
        ]
        for group, blocks in zip(plan.groups, scaling.blocks, strict=True):
            parts.append(group.values(gather(A, group.entries.slots), blocks, shift))
        values, diagonal = map(jnp.concatenate, zip(*parts, strict=True))
        ldl = factor(analyse(plan.pattern, self.costs), values, diagonal, plan.signs)
        solve = Partial(_Inverse.solve, _Inverse(form, scaling, ldl, plan, shift))
        return Factors(form, scaling, solve)


def _values(matrix: Linear) -> Vector:
    assert isinstance(matrix, Sparse)
    return matrix.values


class _Inverse(eqx.Module):
    form: Form
    scaling: Scaling
    ldl: LDL
    plan: Plan = eqx.field(static=True)
    shift: float = eqx.field(static=True)

    def solve(self, rhs: Vector) -> Vector:
        form, scaling, groups = self.form, self.scaling, self.plan.groups
        top, bottom = jnp.split(rhs, [form.q.size])
        eliminated = self.plan.eliminated
        if eliminated.any():
            top += form.times_At(scaling.transposed(jnp.where(eliminated, bottom, 0)))
        parts = zip(groups, scaling.blocks, scaling.layout.split(bottom), strict=True)
        nodes = [group.enter(blocks, part, self.shift) for group, blocks, part in parts]
        nodes = self.ldl.solve(jnp.concatenate([top, *nodes]))
        dx, *nodes = jnp.split(nodes, [group.first for group in groups])
        parts = zip(groups, scaling.blocks, nodes, strict=True)
        u = [group.leave(blocks, part, self.shift) for group, blocks, part in parts]
        u = scaling.layout.join(u, bottom)
        if eliminated.any():
            u = jnp.where(eliminated, scaling.scale(form.times_A(dx)) - bottom, u)
        return jnp.append(dx, u)

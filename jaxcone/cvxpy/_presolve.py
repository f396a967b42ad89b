"""Removing the variables that only name a residual.

CVXPY writes `sum_squares(R @ x - r)` with a new variable t and an equality for it, which
makes P singular and the program larger. If t appears only in the row `t + R x = r` and
in the terms `w t^2 / 2 + g t`, substitution leaves

    P + R' diag(w) R,    q - R'(w r + g),    offset + sum(w r^2 / 2 + g r),

and the row's multiplier is `-(w t + g)`.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .._arrays import Flag, select, stop_gradient
from .._cones import AbstractCone
from .._conic import ConicProgram
from .._linalg.sparse import Pattern, product
from .._newton.solution import Solution
from .._newton.status import Status
from .._problem.matrices import Sparse
from ._affine import Affine, AffineMatrix, ConicData, Inputs, multiply

_CONDITION = 1000
"""The largest condition number accepted for R'R, which then costs three digits."""
_LARGEST_GRAM = 1000
"""The largest order at which that number is worth computing."""


class Presolve:
    """The smaller program, and the way back from its solution.

    A residual of one variable is always removed. One of several variables is removed if
    its matrix R is constant and well conditioned, and R'R is about as sparse as R.

    Attributes:
        rows: The rows that remain, and `columns` the variables.
    """

    def __init__(self, data: ConicData, equalities: int, owners: np.ndarray):
        """`owners` tells which of CVXPY's variables each column belongs to."""
        m, n = data.A.pattern.shape
        rows, columns, signs, diagonals = _named_residuals(data, equalities)
        w, others = data.P.entries[diagonals], np.setdiff1d(np.arange(n), columns)
        chosen = _worth_removing(data.A.part(rows, others), w, owners[columns])
        chosen &= chosen.sum() < n
        rows, columns, self._signs = rows[chosen], columns[chosen], signs[chosen]
        self.rows = np.setdiff1d(np.arange(m), rows).astype(np.int32)
        self.columns = np.setdiff1d(np.arange(n), columns).astype(np.int32)
        self._row_places = np.argsort(np.r_[self.rows, rows]).astype(np.int32)
        self._column_places = np.argsort(np.r_[self.columns, columns]).astype(np.int32)

        self._kept = ConicData(
            P=data.P.part(self.columns, self.columns),
            q=data.q[self.columns],
            offset=data.offset,
            A=data.A.part(self.rows, self.columns),
            b=data.b[self.rows],
        )
        # Where the row has -t, the variable is taken to be -t.
        self._R = R = data.A.part(rows, self.columns)
        self._maps = w[chosen], data.q[columns] * self._signs, R.entries, data.b[rows]
        lengths = np.bincount(R.pattern.rows, minlength=rows.size)
        self._single = np.flatnonzero(lengths[R.pattern.rows] == 1).astype(np.int32)
        self._pattern, self._sums = self._new_P(owners[columns], lengths > 1)

    def program(
        self, inputs: Inputs, cone: AbstractCone, maximize: bool, valid: Flag
    ) -> ConicProgram:
        """The smaller program, which has NaN in it unless the inputs are valid."""
        kept, R = self._kept, self._R.pattern
        P, q, offset = kept.P.entries(inputs), kept.q(inputs), kept.offset(inputs)[0]
        if R.shape[0]:
            parts = [part(inputs) for part in self._maps]
            # Through these products, one lane's NaN would reach a shared gradient.
            valid &= jnp.all(jnp.array([jnp.isfinite(part).all() for part in parts]))
            w, g, entries, r = (
                jnp.where(jnp.isfinite(part), part, 0) for part in parts
            )
            squares = w[R.rows[self._single]] * entries[self._single] ** 2
            P = multiply(self._sums, jnp.concatenate([P, squares, w]))
            q -= product(R.T, entries, w * r + g)
            offset += jnp.sum((w * r / 2 + g) * r)
        sign = -1 if maximize else 1
        return ConicProgram(
            jnp.where(valid, sign * q, jnp.nan),
            Sparse(kept.A.pattern, kept.A.entries(inputs)),
            kept.b(inputs),
            cone,
            Sparse(self._pattern, sign * P) if P.size else None,
            offset=sign * offset,
            maximize=maximize,
        )._current(np.diff(kept.b.matrix.indptr))

    def restore(self, inputs: Inputs, solution: Solution, maximize: bool) -> Solution:
        """The solution, ray or certificate of the whole program."""
        if not self._signs.size:
            return solution
        kept, x, solved = self._kept, solution.x, solution._usable
        maps = *self._maps, kept.P.entries, kept.q, kept.offset
        parts = [part(inputs) for part in maps]
        w, g, R, r, P, q, offset = select(solved, parts, stop_gradient(parts))
        is_ray = solution.status == Status.unbounded
        t = jnp.where(is_ray, 0, r) - product(self._R.pattern, R, x)
        y = jnp.where(solution.status == Status.infeasible, 0, -(w * t + g))
        # The smaller program's value is a difference of terms that may be far larger.
        value = jnp.sum(x * (product(kept.P.pattern, P, x) / 2 + q))
        value += jnp.sum((w * t / 2 + g) * t) + offset[0]
        return dataclasses.replace(
            solution,
            x=jnp.concatenate([x, self._signs.astype(t.dtype) * t])[
                self._column_places
            ],
            y=jnp.concatenate([solution.y, y])[self._row_places],
            s=jnp.concatenate([solution.s, jnp.zeros_like(y)])[self._row_places],
            value=jnp.where(solved, -value if maximize else value, solution.value),
        )

    def _new_P(self, owners: np.ndarray, coupled: np.ndarray) -> tuple[Pattern, Any]:
        """Its pattern, and the matrix to its entries from those of [P, w R^2, w]."""
        P, R = self._kept.P.pattern, self._R
        single = R.pattern.columns[self._single]
        count = P.rows.size + single.size
        ends = np.r_[P.rows, single], np.r_[P.columns, single]
        terms = [(*ends, np.arange(count), np.ones(count))]
        for rows in _groups(owners, coupled):
            block = _constant(R.part(rows, np.arange(P.shape[1])))
            gram = (block.T @ block).tocoo()
            terms.append((*gram.coords, np.full(gram.nnz, count + rows[0]), gram.data))
        i, j, sources, factors = map(np.concatenate, zip(*terms, strict=True))
        n = P.shape[1]
        stored, slots = np.unique(i.astype(np.int64) * n + j, return_inverse=True)
        shape = stored.size, count + owners.size
        sums = scipy.sparse.csr_array((factors, (slots, sources)), shape)
        return Pattern(*np.divmod(stored, n), P.shape), sums


def _named_residuals(data: ConicData, equalities: int) -> tuple[np.ndarray, ...]:
    """For each t: its row, its column, its coefficient of 1 or -1, and its entry of P."""
    P, A, n = data.P.pattern, data.A.pattern, data.A.pattern.shape[1]
    diagonals = np.full(n, -1)
    diagonals[P.rows[P.rows == P.columns]] = np.flatnonzero(P.rows == P.columns)
    alone = (diagonals >= 0) & (np.bincount(np.r_[P.rows, P.columns], minlength=n) == 2)
    alone &= np.bincount(A.columns, minlength=n) == 1
    coefficients = np.where(data.A.entries.varies, 0, data.A.entries.constant)
    found = alone[A.columns] & (A.rows < equalities) & (np.abs(coefficients) == 1)
    rows, first = np.unique(A.rows[found], return_index=True)
    columns = A.columns[found][first]
    return rows, columns, coefficients[found][first], diagonals[columns]


def _worth_removing(R: AffineMatrix, w: Affine, owners: np.ndarray) -> np.ndarray:
    """Whether to remove each row's variable."""
    chosen = np.bincount(R.pattern.rows, minlength=owners.size) <= 1
    for rows in _groups(owners, ~chosen):
        columns = np.unique(R.pattern.columns[np.isin(R.pattern.rows, rows)])
        block = R.part(rows, columns)
        one_weight = not (w[rows].matrix != w[np.full_like(rows, rows[0])].matrix).nnz
        small = columns.size <= min(rows.size, _LARGEST_GRAM)
        if one_weight and small and not block.entries.varies.any():
            matrix = _constant(block)
            gram = (matrix.T @ matrix).toarray()
            sizes = np.sqrt(np.diag(gram))
            values = np.linalg.eigvalsh(gram / np.outer(sizes, sizes))
            sparse = np.count_nonzero(gram) <= 2 * matrix.nnz
            chosen[rows] = sparse and values[-1] <= _CONDITION * values[0]
    return chosen


def _groups(owners: np.ndarray, wanted: np.ndarray) -> list[np.ndarray]:
    return [
        np.flatnonzero(wanted & (owners == key)) for key in np.unique(owners[wanted])
    ]


def _constant(matrix: AffineMatrix) -> Any:
    ends = matrix.pattern.rows, matrix.pattern.columns
    return scipy.sparse.csr_array((matrix.entries.constant, ends), matrix.pattern.shape)

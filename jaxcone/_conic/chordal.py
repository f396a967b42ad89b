"""A program whose sparse semidefinite blocks are split along the cliques of their patterns.

A matrix with a chordal pattern is semidefinite exactly if it is a sum of semidefinite
matrices S_k on its cliques (Agler, Helton, McCullough and Rodman). Each entry is a row of
the clique that owns it. Where a child shares an entry, a new variable u moves part of it:

    S_child = u + ...,        S_parent = ... - u.

The multiplier is then known on the cliques, and is completed along their tree. See
Garstka, Cannon and Goulart, "COSMO: a conic operator splitting method".
"""

import functools
import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Vector, largest, matmul
from .._backend import lapack
from .._backend.lanes import when
from .._cones import PSD, Product, smat, svec
from .._cones.product import as_product
from .._linalg.dense import Matrix
from .._linalg.sparse import Pattern
from .._linalg.sparse.cliques import Clique, cliques_of, cost, padded_orders
from .._linalg.sparse.pattern import Indices
from .._linalg.tolerances import epsilon
from .._newton.solution import Answer, Start
from .._problem.matrices import Sparse, as_sparse, symmetric_part, times
from .form import Triple
from .problem import ConicProgram

SOLVES = 8
"""Those that refine each step. The variables u are seldom unique, which costs the factors
some directions near a solution."""
_GAIN = 4
"""The factor that decomposition must be predicted to gain, as it may take more steps."""


def _entries(order: int) -> tuple[Indices, Indices]:
    """The row and column of each entry of `svec`."""
    return np.tril_indices(order)  # pyright: ignore[reportReturnType]


def _place(i: Indices, j: Indices) -> Indices:
    high, low = np.maximum(i, j), np.minimum(i, j)
    return high * (high + 1) // 2 + low


class _Block(NamedTuple):
    """The tables of one decomposed block, with a row per clique, padded to the widest."""

    first: int
    """Its first row in the caller's program."""
    order: int
    nodes: Indices
    """`order` pads them."""
    own: np.ndarray
    """Whether each node is the clique's own, and so not in its separator."""
    rows: Indices
    """For each entry of the clique's `svec`, its row in the new program."""
    moved: Indices
    """The entry's variable u, if it is shared with the parent."""
    onwards: Indices
    """The parent's variable for the same entry, if it passes that on too."""


class _Plan:
    """Where each row and variable of the new program comes from. -1 stands for none."""

    def __init__(self, m: int, chosen: list[tuple[int, int, list[Clique]]]):
        cliques = [clique for _, _, each in chosen for clique in each]
        orders = padded_orders(np.array([clique.nodes.size for clique in cliques]))
        kept = np.ones(m, bool)
        for first, order, _ in chosen:
            kept[first : first + PSD(order).dim] = False
        dims, by_order = orders * (orders + 1) // 2, np.argsort(orders, kind="stable")
        ends = (kept.sum() + np.cumsum(dims[by_order]))[np.argsort(by_order)]
        self.orders, self.extra = orders[by_order].tolist(), 0
        self.sources = np.r_[np.flatnonzero(kept), np.full(dims.sum(), -1)]
        """The caller's row for each new one."""
        self.padding = np.zeros(self.sources.size, bool)
        """The diagonal entries that fill a clique up to its order."""
        self.links: list[np.ndarray] = []
        """For each u, its row in the child and that in the parent."""
        spans = iter(zip(ends - dims, orders, strict=True))
        self.blocks = [
            self._block(first, order, each, [*itertools.islice(spans, len(each))])
            for first, order, each in chosen
        ]

    def _block(
        self, first: int, order: int, cliques: list[Clique], spans: list
    ) -> _Block:
        widest = max(clique.nodes.size for clique in cliques)
        nodes = np.full((len(cliques), widest), order)
        rows, moved, onwards = np.full((3, len(cliques), PSD(widest).dim), -1)
        for k, (own, count, parent) in reversed([*enumerate(cliques)]):
            (start, padded), (i, j) = spans[k], _entries(own.size)
            nodes[k, : own.size], rows[k, : i.size] = own, start + np.arange(i.size)
            filler = np.arange(own.size, padded)
            self.padding[start + _place(filler, filler)] = True
            self.sources[rows[k, : i.size][j < count]] = (
                first + _place(own[i], own[j])[j < count]
            )
            if (shared := np.flatnonzero(j >= count)).size:
                above = np.argmax(own[:, None] == cliques[parent].nodes[None], axis=1)
                there = _place(above[i[shared]], above[j[shared]])
                moved[k, shared] = self.extra + np.arange(shared.size)
                onwards[k, shared] = moved[parent, there]
                self.links.append(np.stack([rows[k, shared], rows[parent, there]]))
                self.extra += shared.size
        own = np.arange(widest) < np.array([clique.own for clique in cliques])[:, None]
        return _Block(first, order, nodes, own, rows, moved, onwards)


@functools.lru_cache(maxsize=8)
def _plan(A: Pattern, b: Pattern, blocks: tuple, forced: bool) -> _Plan | None:
    """For the semidefinite blocks, given by first row and order, that are worth it."""
    chosen, used = [], np.union1d(A.rows, b.rows)
    for first, order in blocks:
        span = slice(*np.searchsorted(used, [first, first + PSD(order).dim]))
        touched = np.unique(A.columns[np.isin(A.rows, used[span])]).size
        # A step decomposes the block a few times, and multiplies for each variable.
        whole = 4e-9 * order**3 + 2e-8 * touched**2
        whole += min(2e-8 * used[span].size ** 2, 2e-10 * touched * order**3)
        if not forced and (whole < 1e-3 or _GAIN * used[span].size > PSD(order).dim):
            continue
        i, j = (side[used[span] - first] for side in _entries(order))
        cliques = cliques_of(Pattern(i, j, (order, order)))
        orders = padded_orders(np.array([clique.nodes.size for clique in cliques]))
        if len(cliques) > 1 and (forced or _GAIN * cost(orders).sum() < whole):
            chosen.append((first, order, cliques))
    return _Plan(A.shape[0], chosen) if chosen else None


def decomposed(problem: ConicProgram, chordal: bool | None) -> "Decomposed | None":
    """The decomposition, if the pattern is known and it is asked for or would gain."""
    A, b, product = problem._form.A, problem._patterns[2], as_product(problem.cone)
    # The completion needs more digits than float32 has.
    wanted = problem.q.dtype == np.float64 if chordal is None else chordal
    if not wanted or b is None or not isinstance(A, Sparse):
        return None
    blocks = tuple(
        (int(first), group.order)
        for group, rows in zip(product._groups, product._layout.rows(), strict=True)
        if isinstance(group, PSD)
        for first in rows[:, 0]
    )
    plan = _plan(A.pattern, b, blocks, bool(chordal))
    return plan and Decomposed(problem, plan)


class Decomposed(eqx.Module):
    """The program in (x, u), with a block for each clique."""

    original: ConicProgram
    plan: _Plan = eqx.field(static=True)

    def program(self) -> ConicProgram:
        old, plan, form = self.original, self.plan, self.original._form
        A, P, n, k = form.A, form.P, old.q.size, plan.extra
        assert isinstance(A, Sparse)
        places = np.zeros(old.b.size + 1, int)
        places[plan.sources] = np.arange(plan.sources.size)
        rows = np.r_[
            places[A.pattern.rows],
            np.hstack([np.zeros((2, 0), int), *plan.links]).ravel(),
        ]
        columns = np.r_[A.pattern.columns, n + np.tile(np.arange(k), 2)]
        signs = np.repeat([-1, 1], k).astype(old.q.dtype)
        A = Sparse(
            Pattern(rows, columns, (plan.sources.size, n + k)),
            jnp.append(A.values, signs),
        )
        if P is not None:
            P = as_sparse(symmetric_part(P, old._sign))
            P = Sparse(
                Pattern(P.pattern.rows, P.pattern.columns, (n + k,) * 2), P.values
            )
        b = _take(old.b, plan.sources)
        size = largest(
            _take(b, np.concatenate([block.rows.ravel() for block in plan.blocks]))
        )
        return ConicProgram(
            jnp.pad(old.q, (0, k)),
            A,
            jnp.where(plan.padding, jnp.where(size > 0, size, 1), b),
            self._cone(),
            P,
            offset=old.offset,
            maximize=old.maximize,
        )

    def _cone(self) -> Product:
        gone, cones, first = {block.first for block in self.plan.blocks}, [], 0
        for cone, count in as_product(self.original.cone)._stretches():
            firsts = range(first, first := first + count * cone.dim, cone.dim)
            cones += [cone] * (count - len(gone.intersection(firsts)))
        return Product(*cones, *map(functools.cache(PSD), self.plan.orders))

    def start(self, start: Start) -> Start:
        """With the slack split among the cliques, and the multiplier cut up."""
        old, plan = self.original, self.plan

        def split(carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            x, u = carry
            s = old.b - times(old.A, x)
            for block in plan.blocks:
                u = _split(block, smat(s[block.first :][: PSD(block.order).dim]), u)
            return x, u

        blank = start.x, jnp.zeros(plan.extra + 1, start.x.dtype)
        x, u = when(jnp.isfinite(jnp.sum(start.x)), split, blank)
        if start.y is None:
            return Start(jnp.append(x, u[:-1]))
        sources = plan.sources.copy()
        for child, parent in plan.links:
            sources[child] = sources[parent]
        return Start(jnp.append(x, u[:-1]), _take(start.y, sources))

    def answer(self, lifted: Answer) -> Triple:
        """The point in the original variables, with a semidefinite multiplier."""
        old, sources = self.original, self.plan.sources
        x, known = lifted.x[: old.q.size], np.flatnonzero(sources >= 0)
        y = jnp.zeros_like(old.b).at[sources[known]].set(lifted.y[known])
        for block in self.plan.blocks:
            rows = slice(block.first, block.first + PSD(block.order).dim)
            y = y.at[rows].set(svec(_completed(block, smat(y[rows]))))
        return Triple(x, y, old.b - times(old.A, x))


def _take(vector: Vector, indices: Indices) -> Vector:
    """With 0 for the index -1."""
    return jnp.pad(vector, (0, 1))[indices]


def _solve_on(chosen: jax.Array, M: Matrix, rhs: Matrix) -> Matrix:
    """The solution with the rows and columns of M that are chosen, and 0 on the others."""
    M = jnp.where(chosen[:, None] & chosen[None], M, jnp.eye(len(M), dtype=M.dtype))
    return lapack.cho_solve(lapack.cholesky(M), jnp.where(chosen[:, None], rhs, 0))


def _shifted(M: Matrix, least: jax.Array) -> Matrix:
    """M, whose least eigenvalue is given, made definite; with a last row for padding.

    A step of elimination rounds by `eps / sqrt(shift)`, which must stay below the shift.
    """
    size = jnp.maximum(largest(M), float(jnp.finfo(M.dtype).tiny) ** 0.5)
    shift = epsilon(M.dtype) ** (2 / 3) * size + 1.25 * jnp.maximum(-least, 0)
    return jnp.pad(M + shift * jnp.eye(len(M), dtype=M.dtype), (0, 1))


def _completed(block: _Block, Y: Matrix) -> Matrix:
    """The completion of largest determinant of Y, shifted just enough to have one.

    From the root down, a clique's own rows are `Y[own, sep] inv(Y[sep, sep]) Y[sep, :]`.
    """
    grid = block.nodes[:, :, None], block.nodes[:, None, :]
    least = jnp.min(jax.vmap(lapack.eigh)(jnp.pad(Y, (0, 1))[grid])[0])
    known, separators = (
        _shifted(Y, least)[grid],
        ~block.own & (block.nodes < block.order),
    )
    weights = jax.vmap(_solve_on)(jnp.asarray(separators), known, known)

    def extend(Y: Matrix, clique: tuple) -> tuple[Matrix, None]:
        nodes, own, known, weights = clique
        rows = matmul(weights.T, Y[nodes]).at[:, nodes].set(known)
        own = jnp.where(own, nodes, len(Y))
        return Y.at[own].set(rows, mode="drop").at[:, own].set(
            rows.T, mode="drop"
        ), None

    blank, cliques = (
        jnp.zeros((len(Y) + 1,) * 2, Y.dtype),
        (block.nodes, block.own, known, weights),
    )
    whole = jax.lax.scan(extend, blank, cliques, reverse=True)[0][:-1, :-1]
    return jnp.where(jnp.eye(len(Y), dtype=bool), Y, whole)


def _split(block: _Block, S: Matrix, u: Vector) -> Vector:
    """With the u that give each clique the terms of S's Cholesky factor that it owns."""

    def eliminate(carry: tuple[Matrix, Vector], clique: tuple) -> tuple[tuple, None]:
        (S, u), (nodes, own, moved, onwards) = carry, clique
        M = S[jnp.ix_(nodes, nodes)]
        part = matmul(M, _solve_on(own, M, M))
        u = u.at[moved].add(svec(part))
        return (
            S.at[jnp.ix_(nodes, nodes)].add(-part),
            u.at[onwards].add(u[moved]).at[-1].set(0),
        ), None

    cliques = block.nodes, block.own, block.moved, block.onwards
    return jax.lax.scan(eliminate, (_shifted(S, lapack.eigh(S)[0][0]), u), cliques)[0][
        1
    ]

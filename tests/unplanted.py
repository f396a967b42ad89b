"""Small random integer LPs and QPs, with verdicts from HiGHS and Clarabel.

Each is `min x'Px / 2 + q'x` with `b - A x` in `Zero(equal) x Orthant(m - equal)`. Nothing
is planted, so many are infeasible, unbounded or degenerate. Every array has the batch as
its first axis.
"""

import functools
from typing import NamedTuple

import clarabel
import numpy as np
import scipy.optimize
import scipy.sparse


class Programs(NamedTuple):
    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    feasible: np.ndarray
    has_ray: np.ndarray
    """Whether the dual is infeasible: with a feasible point, the problem is unbounded."""
    value: np.ndarray
    """The least value, and NaN where there is none."""
    regular: np.ndarray
    """Whether x and y are unique and strictly complementary. The rest is NaN if not."""
    x: np.ndarray
    dx_dq: np.ndarray
    dx_db: np.ndarray

    @property
    def data(self):
        return self[:4]

    @property
    def solvable(self):
        return self.feasible & ~self.has_ray

    @property
    def unbounded(self):
        return self.feasible & self.has_ray

    def take(self, index):
        return Programs(*(part[index] for part in self))


@functools.cache
def programs(count, n=3, m=5, equal=1, seed=0):
    """Entries from -2 to 2, many of them zero. Every other problem is an LP."""
    rng = np.random.default_rng(seed)

    def integers(*shape):
        draws = rng.integers(-2, 3, (count, *shape))
        return (draws * (rng.random(draws.shape) < 0.8)).astype(float)

    q, A, b, root = integers(n), integers(m, n), integers(m), integers(n, n)
    root[::2] = 0
    root *= rng.random((count, n, 1)) < 0.7
    P = root.mT @ root
    feasible, has_ray = _feasible(A, b, equal), _has_ray(P, q, A, equal)
    value, regular = np.full(count, np.nan), np.zeros(count, bool)
    x, dx_dq, dx_db = (np.full((count, n, *s), np.nan) for s in [(), (n,), (m,)])
    for i in np.flatnonzero(feasible & ~has_ray):
        value[i], active = _clarabel(P[i], q[i], A[i], b[i], equal)
        if (exact := _on_active_set(P[i], q[i], A[i], b[i], equal, active)) is not None:
            regular[i], (x[i], dx_dq[i], dx_db[i]) = True, exact
    return Programs(P, q, A, b, feasible, has_ray, value, regular, x, dx_dq, dx_db)


@functools.cache
def opposite_rows(count):
    """LPs on `Zero(1) x Orthant(7)` with one or two equalities written as two inequalities.

    Returns q, A, b, whether each is feasible, whether it has a ray, and its value.
    """
    rng = np.random.default_rng(0)
    q, A, b = (
        rng.integers(-2, 3, (count, *shape)) * (rng.random((count, *shape)) < 0.8) * 1.0
        for shape in [(4,), (8, 4), (8,)]
    )
    for part in A, b:
        part[:, 2], part[::2, 4], part[::3, 0] = -part[:, 1], -part[::2, 3], 0
    pieces = np.array_split(np.arange(count), 20)
    feasible = np.concatenate([_feasible(A[k], b[k], 1) for k in pieces])
    has_ray = np.concatenate([_has_ray(0 * A[k, :4], q[k], A[k], 1) for k in pieces])
    solvable, value = feasible & ~has_ray, np.full(count, np.nan)
    value[solvable] = _highs(
        q[solvable], A[solvable], b[solvable], 1, [-np.inf, np.inf]
    )
    return q, A, b, feasible, has_ray, value


def _highs(cost, A, b, equal, bounds):
    """The least values of a batch of LPs, solved as one."""
    matrices = [scipy.sparse.block_diag(M) for M in (A[:, equal:], A[:, :equal])]
    result = scipy.optimize.linprog(
        cost.ravel(),
        matrices[0],
        b[:, equal:].ravel(),
        matrices[1],
        b[:, :equal].ravel(),
        np.broadcast_to(bounds, (*cost.shape, 2)).reshape(-1, 2),
    )
    assert result.success
    return np.sum(cost * result.x.reshape(cost.shape), axis=1)


def _feasible(A, b, equal):
    """Whether the least total violation is zero."""
    count, m, n = A.shape
    elastic = np.hstack([-np.eye(m), np.eye(m, equal)])
    A = np.concatenate([A, np.tile(elastic, (count, 1, 1))], axis=2)
    slack = np.arange(A.shape[2]) >= n
    bounds = np.where(slack[:, None], [0, np.inf], [-np.inf, np.inf])
    return _highs(np.tile(1.0 * slack, (count, 1)), A, b, equal, bounds) < 1e-6


def _has_ray(P, q, A, equal):
    """Whether some d has `P d = 0`, `-A d` in the cone and `q'd < 0`."""
    A = np.concatenate([P, A], axis=1)
    return _highs(q, A, np.zeros(A.shape[:2]), equal + q.shape[1], [-1, 1]) < -1e-6


def _clarabel(P, q, A, b, equal):
    """The least value, and which rows are active."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    cones = [clarabel.ZeroConeT(equal), clarabel.NonnegativeConeT(len(b) - equal)]
    P, A = scipy.sparse.csc_array(np.triu(P)), scipy.sparse.csc_array(A)
    solution = clarabel.DefaultSolver(P, q, A, b, cones, settings).solve()
    assert "Solved" in str(solution.status)
    active = (np.arange(len(b)) < equal) | np.greater(solution.z, solution.s)
    return solution.obj_val, active


def _on_active_set(P, q, A, b, equal, active):
    """x and its Jacobians from the KKT equations, or None if they are not regular."""
    n, rows = len(q), np.flatnonzero(active)
    kkt = np.block([[P, A[rows].T], [A[rows], np.zeros((rows.size, rows.size))]])
    if np.linalg.matrix_rank(kkt) < len(kkt):
        return None
    inverse = np.linalg.inv(kkt)
    x, y = np.split(inverse @ np.concatenate([-q, b[rows]]), [n])
    if min([*y[equal:], *(b - A @ x)[~active], 1]) < 1e-6:
        return None
    return x, -inverse[:n, :n], inverse[:n, n:] @ np.eye(len(b))[rows]

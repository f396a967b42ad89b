"""A cheap start for a strictly convex program, by the alternating direction method.

A sweep costs one projection and one solve with `P + A'A`, which depends on the matrices
alone, so a batch shares its factors. The start need only mark the active constraints.
"""

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Vector, divide
from .._cones.rows import Rows
from .._linalg.tolerances import growth_limit
from .._problem.matrices import (
    Linear,
    diagonal_of,
    entrywise,
    is_operator,
    largest_entries,
    times,
)
from .equilibration import Scales
from .form import Form
from .kkt import AbstractKKT

_PENALTY = 20.0
"""Relative to the mean curvature. It and the next two were tuned on planted programs."""
_EQUALITY_WEIGHT = 100.0
_RELAXATION = 1.7
_SWEEPS = {0: 10, 1: 100, 2: 40, 3: 30}
"""By the largest rank of a block, since that decides what a projection costs."""
_SPARSE_SWEEPS = 25
"""Sparse factors are cheap beside their solves, so Newton steps take over sooner."""


def admm_start(
    form: Form, scales: Scales, kkt: AbstractKKT, x: Vector, y: Vector
) -> tuple[Vector, Vector]:
    """x and y after a fixed number of sweeps from zero. The arguments give shapes."""
    roles, rows = Rows(form.cone), _penalties(form, scales)
    # A row that is off stays in the matrix, with a bound that no sweep reaches.
    b = rows * jnp.where(
        form.off, scales.slack * growth_limit(rows.dtype) * form.b, form.b
    )
    columns = scales.columns
    scaled = form.with_all_rows().scaled(columns, rows)
    inverse = kkt.proximal(scaled)

    def sweep(_: int, carry: tuple) -> tuple:
        z = carry[-1]
        y, s = form.split(z)
        image = b - s
        x = inverse(scaled.times_At(image - y) - scaled.q)
        return x, y, z + _RELAXATION * (scaled.times_A(x) - image)

    algebras = (cone._algebra for cone, _ in roles.groups if cone.dim > 1)
    ranks = [algebra._rank for algebra in algebras if algebra is not None]
    sweeps = _SWEEPS[min(max(ranks, default=int(roles.one_sided.any())), 3)]
    sweeps = sweeps if kkt.dense else min(sweeps, _SPARSE_SWEEPS)
    # XLA would move sweeps that depend on no argument out of the branch that they are in.
    x, y, _ = jax.lax.fori_loop(0, sweeps, sweep, (x, y, jnp.where(y == y, 0 * y, 0)))
    return columns * x, rows * y


def _penalties(form: Form, scales: Scales) -> Vector:
    """The square root of each row's penalty, which makes A'A some times as large as P."""
    assert form.P is not None
    curvature = jnp.sum(diagonal_of(form.P) * scales.columns**2)
    squares = scales.rows**2 * _squared_lengths(form.A, scales.columns)
    penalty = _PENALTY * divide(curvature, jnp.sum(squares))
    weights = np.where(Rows(form.cone).equal, _EQUALITY_WEIGHT, 1).astype(squares.dtype)
    return scales.rows * jnp.sqrt(penalty * weights)


def _squared_lengths(A: Linear, columns: Vector) -> Vector:
    if is_operator(A):
        return largest_entries(A, columns) ** 2
    return times(entrywise(jnp.square, A), columns**2)

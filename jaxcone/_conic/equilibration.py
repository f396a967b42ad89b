"""A scale for each variable and block of a conic program, from its data alone.

First A and P are equilibrated, which a batch that shares them does once. In those units
every nonzero entry of b and q suggests a size for the variables near it, and each
variable takes a mean of the suggestions that reach it through a few rows of A.
"""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._arrays import LinearMap, Vector, largest
from .._cones.rows import Rows
from .._linalg.ruiz import ruiz
from .._linalg.tolerances import epsilon, growth_limit
from .._problem.matrices import (
    Linear,
    absolute_times,
    diagonal_of,
    entrywise,
    is_operator,
    largest_entries,
    rescaled,
    times,
)
from .form import Form

_GEOMETRIC_PASSES = 8
_REACH = 3
"""The number of rows through which a suggested size spreads."""


class Scales(eqx.Module):
    """What the data suggest. The rows of a block share a scale, which keeps its cone."""

    columns: Vector
    rows: Vector
    """`diag(rows) A diag(columns)` is equilibrated. The rest is in the caller's units."""
    least_x: Vector
    """X, a cautious size of each variable, on which a huge bound has little effect."""
    least_gradient: Vector
    """G, the same for each entry of `P x + q + A'y`, and a heavy weight."""
    most_slack: Vector
    """The terms `abs(b) + abs(A) x` of each block, with x pushed to its bounds."""
    least_terms: Vector
    """`abs(q) + abs(P) X + G`, the terms of the gradient."""
    x: Vector
    """The size that the constraints call for, on which a tiny bound has little effect."""
    gradient: Vector
    slack: Vector
    multiplier: Vector
    """The size at which every entry of a block of y would matter; 0 if it has no terms."""
    off: Bool[Array, " m"]
    """The rows that cannot bind: free, empty, or with a bound as good as infinite."""
    precision: np.dtype = eqx.field(static=True)
    """The dtype that the data were rounded to, which the arithmetic may exceed."""

    @classmethod
    def like(cls, n: Any, m: Any, precision: np.dtype) -> Self:
        """The structure of the scales, given that of q and of b."""
        off: Any = jax.ShapeDtypeStruct(m.shape, bool)
        return cls(n, m, n, n, m, n, n, n, m, m, off, precision)


def scales_of(form: Form, precision: np.dtype) -> Scales:
    """The scales of a program that has no row switched off yet."""
    roles, A, costs = Rows(form.cone), form.A, jnp.abs(form.q)
    spread, eps = roles.layout.spread, epsilon(precision)
    curvature = (
        jnp.zeros_like(costs) if form.P is None else jnp.abs(diagonal_of(form.P))
    )
    curvature = curvature.astype(costs.dtype)
    rows, columns = _equilibrate(form, curvature, eps)

    def to_rows(v: Vector) -> Vector:
        return spread(absolute_times(A, v))

    def to_columns(v: Vector) -> Vector:
        return absolute_times(A, v, transposed=True)

    def neighbours(v: Vector) -> Vector:
        """v plus its mean over the rows of each variable, weighted by their entries."""
        return v + by_column * to_columns(by_row * to_rows(columns * v))

    row_sums = to_rows(columns)
    by_row = jnp.where(row_sums > 0, rows / row_sums, 0)
    by_column = _ratio(1, to_columns(rows))

    # A bound that x = 0 violates shows how large x must be. Any other only limits it.
    counted = (row_sums > 0) & ~roles.free & jnp.isfinite(spread(jnp.abs(form.b)))
    b = jnp.where(counted, rows * form.b, 0)
    violated, bound = spread(jnp.abs(b - roles.repaired(b, b)[0])), spread(jnp.abs(b))
    bounds = jnp.stack([violated, jnp.where(violated > 0, 0, bound)])
    bounds = rows[None, None] * _moments(bounds, largest(b), eps)
    bounds = columns[None, None] * jax.vmap(jax.vmap(to_columns))(bounds)
    unconstrained = jnp.where(curvature > 0, costs / (curvature * columns), 0)
    own = jnp.stack([unconstrained, columns * costs, columns**2 * curvature])
    own = _moments(own, jnp.max(own, axis=1, keepdims=True), eps)
    moments = jnp.pad(bounds, [(0, 0), (0, 2), (0, 0)]) + jnp.pad(
        own, [(0, 0), (1, 0), (0, 0)]
    )
    needs, limits, slopes, curvatures = jnp.unstack(
        _nearby(neighbours, moments), axis=1
    )

    needed = _generous(needs)
    least = jnp.maximum(_cautious(needs + limits), needed / growth_limit(costs.dtype))
    least_x, x = columns * least, columns * jnp.maximum(least, needed)
    # A bound far beyond that size is only a safeguard.
    most_x = jnp.clip(columns * _cautious(limits), x, eps ** (-1 / 3) * x)
    slopes += curvatures * _powers(least)
    least_gradient = _cautious(slopes) / columns
    least_terms, terms = (
        costs + least_gradient + form.times_P(size, absolute=True)
        for size in (least_x, x)
    )
    noticed, image = absolute_times(A, 1 / terms), to_rows(x)

    # 0 <= 0 always holds, but would leave the program no strictly feasible point.
    beyond = form.b >= image / epsilon(costs.dtype) ** 2
    off = (roles.one_sided & beyond) | (roles.free & ~jnp.isnan(form.b))
    if roles.tails.any():
        # So does a bound of infinity on a norm.
        endless = jnp.where(roles.heads & (form.b == jnp.inf), 1.0, 0.0)
        off |= spread(endless.astype(costs.dtype)) > 0
    bound = spread(jnp.abs(form.b))
    most_slack, slack = (
        jnp.where(off | (size == 0), 1, size)
        for size in (bound + to_rows(most_x), bound + image)
    )
    return Scales(
        columns=columns,
        rows=rows,
        least_x=least_x,
        least_gradient=least_gradient,
        most_slack=most_slack,
        least_terms=least_terms,
        x=x,
        gradient=terms + _generous(slopes) / columns,
        slack=slack,
        multiplier=spread(jnp.where(noticed > 0, 1 / noticed, 0)),
        off=jnp.asarray(off),
        precision=precision,
    )


def _equilibrate(form: Form, curvature: Vector, eps: float) -> tuple[Vector, Vector]:
    """Factors for A's rows and columns, with the root of P's diagonal as one more row."""
    spread, root = Rows(form.cone).layout.spread, jnp.sqrt(curvature)

    def sizes(rows: Vector, columns: Vector) -> tuple[Vector, Vector]:
        row_sizes = spread(rows * largest_entries(form.A, columns))
        column_sizes = columns * largest_entries(form.A, rows, transposed=True)
        last = root * columns
        return row_sizes, jnp.maximum(column_sizes, _ratio(last, jnp.max(last)))

    operator = is_operator(form.A)
    columns = jnp.ones_like(form.q) if operator else _geometric(form.A, root, eps)
    peaks = spread(largest_entries(form.A, columns))
    rows = jnp.where(peaks > 0, 1 / peaks, 1)
    # An operator shows only the sizes of its rows and columns.
    return ruiz(sizes, rows, columns) if operator else (rows, columns)


def _geometric(A: Linear, root: Vector, eps: float) -> Vector:
    """Column factors that make the logarithms of the entries small, after row scaling.

    This least-squares fit is the same in any units (Curtis and Reid, "On the automatic
    scaling of matrices for Gaussian elimination"). Ruiz's passes are not: they stop as
    soon as each column has one entry near 1, as a bound on the variable provides.
    """
    ones = jnp.ones_like(root)
    # An entry at the rounding level of its row stands for a zero.
    peaks = largest_entries(A, ones)
    A = rescaled(entrywise(jnp.abs, A), jnp.where(peaks > 0, 1 / peaks, 1), ones)
    # But a column of such entries alone, its own bounds apart, is in other units.
    shared = (times(entrywise(jnp.sign, A), ones) > 1).astype(root.dtype)
    peaks = largest_entries(A, shared, transposed=True)
    first = jnp.where((peaks > 0) & (peaks < eps**0.5), 1 / peaks, 1)
    A, root = rescaled(A, jnp.ones_like(shared), first), root * first
    stored = entrywise(lambda a: (a > eps).astype(a.dtype), A)
    logs = entrywise(lambda a: jnp.log(jnp.where(a > eps, a, 1)), A)
    curved, curved_logs = jnp.sign(root), jnp.log(jnp.where(root > 0, root, 1))
    row_counts, row_logs = times(stored, ones), times(logs, ones)
    # A row with one entry fits any factor.
    binding = (row_counts > 1).astype(root.dtype)
    counts = times(stored, binding, transposed=True) + curved
    column_logs = times(logs, binding, transposed=True) + curved_logs
    by_row, last = _ratio(binding, row_counts), _ratio(curved, jnp.sum(curved))

    def one_pass(_: int, columns: Vector) -> Vector:
        rows = by_row * (row_logs + times(stored, columns))
        fitted = times(stored, rows, transposed=True)
        fitted += curved * jnp.vdot(last, curved_logs + columns)
        return _ratio(fitted - column_logs, counts)

    start = -jnp.log(first)
    return jnp.exp(jax.lax.fori_loop(0, _GEOMETRIC_PASSES, one_pass, start) - start)


def _powers(sizes: Array) -> Float[Array, "3 ..."]:
    return jnp.stack([jnp.ones_like(sizes), jax.lax.rsqrt(jnp.sqrt(sizes)), sizes])


def _moments(
    sizes: Float[Array, "kinds size"], peak: Array, eps: float
) -> Float[Array, "3 kinds size"]:
    """1, `size^(-1/4)` and the size itself, and zeros for a size that suggests nothing."""
    # Far below the largest and below 1, a size is most likely a rounding error.
    counted = sizes > eps**0.75 * jnp.minimum(peak, 1)
    return jnp.where(counted[None], _powers(sizes), 0)


def _nearby(neighbours: LinearMap, moments: Float[Array, "3 4 n"]) -> Array:
    """Their sums near each variable, or overall for a pair of kinds with none near."""
    spread = jax.vmap(jax.vmap(neighbours))
    local = jax.lax.fori_loop(0, _REACH, lambda _, moments: spread(moments), moments)
    reached = jnp.max(local.reshape(3, 2, 2, -1), axis=(0, 2)) > 0
    overall = jnp.sum(moments, axis=2, keepdims=True)
    return jnp.where(jnp.repeat(reached, 2, axis=0)[None], local, overall)


def _cautious(moments: Array) -> Vector:
    """The mean of power -1/4, or 1. Huge sizes for half of its terms raise it 16-fold."""
    count, roots, _ = jnp.unstack(moments + _tiny(moments))
    return (count / roots) ** 4


def _generous(moments: Array) -> Vector:
    """The arithmetic mean, or 0."""
    count, _, total = jnp.unstack(moments)
    return _ratio(total, count)


def _tiny(like: Array) -> float:
    return 4 * float(jnp.finfo(like.dtype).tiny)


def _ratio(numerator: Array | float, denominator: Array) -> Array:
    """The quotient by a number >= 0, which is finite, and 0 for 0 / 0."""
    return numerator / (denominator + _tiny(denominator))

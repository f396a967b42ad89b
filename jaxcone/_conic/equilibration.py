"""A scale for each variable and block of a conic program, from its data alone.

First A and P are equilibrated, which a batch that shares them does once. In those units
every nonzero entry of b and q suggests a size for the variables near it, and each
variable takes a mean of the suggestions that reach it through a few rows of A.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._arrays import LinearMap, Vector, divide, largest, power_of_two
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
_BEYOND_NEED = 1.5
"""As a power of `growth_limit`: a bound further beyond x's size is only a safeguard."""
_REACH = 3
"""The number of rows through which a suggested size spreads."""


class Scales(NamedTuple):
    """What the data suggest. The rows of a block share a scale, which keeps its cone."""

    columns: Vector
    rows: Vector
    """`diag(rows) A diag(columns)` is equilibrated. The rest is in the caller's units."""
    least_x: Vector
    """A cautious size of each variable, on which a huge bound has little effect."""
    least_gradient: Vector
    """The same for each entry of `P x + q + A'y`, and a heavy weight."""
    x: Vector
    """The size that the constraints call for, on which a tiny bound has little effect."""
    gradient: Vector
    image: Vector
    """The size of each block of `A x`."""
    multiplier: Vector
    """The least size at which each block of y would matter; infinite if it has no terms."""
    most_image: Vector
    """The size of `A x` if the objective pushes x to its bounds."""
    most_gradient: Vector
    off: Bool[Array, " m"]
    """The rows that cannot bind: free, empty, or with a bound as good as infinite."""


def scales_of(form: Form) -> Scales:
    """The scales of a program that has no row switched off yet."""
    roles, A = Rows(form.cone), form.A
    spread = roles.layout.spread
    ones = jnp.ones_like(form.q)
    curvature = jnp.abs(0 * ones if form.P is None else diagonal_of(form.P))
    curvature = curvature.astype(ones.dtype)
    rows, columns = _equilibrate(form, curvature)

    def to_rows(v: Vector) -> Vector:
        return spread(rows * absolute_times(A, columns * v))

    def to_columns(v: Vector) -> Vector:
        return columns * absolute_times(A, rows * v, transposed=True)

    def neighbours(v: Vector) -> Vector:
        return v + divide(to_columns(divide(to_rows(v), row_sums)), column_sums)

    def from_rows(moments: Array) -> Array:
        return jax.vmap(to_columns)(moments)

    # A bound that x = 0 violates shows how large x must be. Any other only limits it.
    row_sums, column_sums = to_rows(ones), to_columns(jnp.ones_like(rows))
    b = rows * jnp.where((row_sums == 0) | roles.free | jnp.isinf(form.b), 0, form.b)
    violated = spread(jnp.abs(b - form.cone._project(b)))
    slack = jnp.where(violated > 0, 0, spread(jnp.abs(b)))
    unconstrained = divide(jnp.abs(form.q), curvature * columns)
    limits = from_rows(_moments(slack)) + _moments(unconstrained)
    needs, limits = _nearby(neighbours, from_rows(_moments(violated, beside=b)), limits)
    needed, limit = columns * _generous(needs), growth_limit(ones.dtype)
    least_x = jnp.maximum(columns * _cautious(needs + limits, 1), needed / limit)
    x = jnp.maximum(least_x, needed)
    most_x = jnp.clip(columns * _cautious(limits, 0), x, limit**_BEYOND_NEED * x)

    forces = columns * (jnp.abs(form.q) + curvature * least_x)
    (forces,) = _nearby(neighbours, _moments(forces))
    least_gradient = _cautious(forces, 1) / columns
    own, most_own = jax.vmap(
        lambda x: jnp.abs(form.q) + form.times_P(x, absolute=True) + least_gradient
    )(jnp.stack([x, most_x]))
    image, most_image, noticed = jax.vmap(lambda v: spread(absolute_times(A, v)))(
        jnp.stack([x, most_x, 1 / own])
    )
    # 0 <= 0 always holds, but would leave the program no strictly feasible point.
    beyond = form.b >= image / epsilon(x.dtype) ** 2
    return Scales(
        columns=columns,
        rows=rows,
        least_x=least_x,
        least_gradient=least_gradient,
        x=x,
        gradient=own + _generous(forces) / columns,
        image=image,
        multiplier=1 / noticed,
        most_image=most_image,
        most_gradient=most_own + _generous(forces) / columns,
        off=(roles.one_sided & beyond) | (roles.free & ~jnp.isnan(form.b)),
    )


def _equilibrate(form: Form, curvature: Vector) -> tuple[Vector, Vector]:
    """Ruiz's factors for A, with the square root of P's diagonal as one more row."""
    spread, root = Rows(form.cone).layout.spread, jnp.sqrt(curvature)

    def sizes(rows: Vector, columns: Vector) -> tuple[Vector, Vector]:
        row_sizes = spread(rows * largest_entries(form.A, columns))
        column_sizes = columns * largest_entries(form.A, rows, transposed=True)
        bent = divide(root * columns, largest(root * columns))
        return row_sizes, jnp.maximum(column_sizes, bent)

    columns = jnp.ones_like(form.q)
    if not is_operator(form.A):
        columns = power_of_two(_geometric(form.A, root))
    # Rows go first, so that the units in which one is written leave no trace.
    rows = 1 / power_of_two(spread(largest_entries(form.A, columns)))
    return ruiz(sizes, rows, columns)


def _geometric(A: Linear, root: Vector) -> Vector:
    """Column factors that make the logarithms of the entries small, after row scaling.

    Ruiz's passes stop as soon as each column has one entry near 1, as a bound on the
    variable provides. This least-squares fit is the same in any units (Curtis and Reid,
    "On the automatic scaling of matrices for Gaussian elimination").
    """
    A, ones = entrywise(jnp.abs, A), jnp.ones_like(root)
    peaks = divide(1, largest_entries(A, ones))
    # An entry at the rounding level of its row stands for a zero.
    A = rescaled(A, peaks, ones)
    stored = entrywise(lambda a: (a > epsilon(a.dtype)).astype(a.dtype), A)
    logs = entrywise(lambda a: jnp.log(jnp.where(a > epsilon(a.dtype), a, 1)), A)
    curved, curved_logs = jnp.sign(root), jnp.log(jnp.where(root > 0, root, 1))
    row_counts, row_logs = times(stored, ones), times(logs, ones)
    # A row with one entry fits any factor.
    binding = (row_counts > 1).astype(root.dtype)
    counts = times(stored, binding, transposed=True) + curved
    column_logs = times(logs, binding, transposed=True) + curved_logs

    def one_pass(_: int, columns: Vector) -> Vector:
        rows = binding * divide(row_logs + times(stored, columns), row_counts)
        last = divide(jnp.sum(curved_logs + curved * columns), jnp.sum(curved))
        fitted = times(stored, rows, transposed=True) + curved * last
        return divide(fitted - column_logs, counts)

    return jnp.exp(jax.lax.fori_loop(0, _GEOMETRIC_PASSES, one_pass, 0 * ones))


def _moments(sizes: Vector, beside: Vector | None = None) -> Float[Array, "3 size"]:
    """1, `size^(-1/4)` and the size itself, and zeros for a size that suggests nothing."""
    # Far below the largest and below 1, a size is most likely a rounding error.
    peak = jnp.minimum(largest(sizes if beside is None else beside), 1)
    counted = sizes > epsilon(sizes.dtype) ** 0.75 * peak
    moments = jnp.stack([jnp.ones_like(sizes), jax.lax.rsqrt(jnp.sqrt(sizes)), sizes])
    return jnp.where((counted & (sizes < jnp.inf))[None], moments, 0)


def _nearby(neighbours: LinearMap, *kinds: Array) -> Array:
    """Each kind's moments summed near each variable, or overall where none is near."""
    moments, spread = jnp.stack(kinds), jax.vmap(jax.vmap(neighbours))
    local = jax.lax.fori_loop(0, _REACH, lambda _, moments: spread(moments), moments)
    reached = jnp.any(local[:, :1] > 0, axis=0, keepdims=True)
    return jnp.where(reached, local, jnp.sum(moments, axis=2, keepdims=True))


def _cautious(moments: Array, otherwise: float) -> Vector:
    """The mean of power -1/4: huge sizes for half of the suggestions raise it 16-fold."""
    return divide(moments[0], moments[1], otherwise) ** 4


def _generous(moments: Array) -> Vector:
    return divide(moments[2], moments[0])

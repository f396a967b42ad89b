"""The units in which a conic program's data and solution are of order 1."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._arrays import Scalar, Vector, divide, largest, power_of_two
from .._cones.base import AbstractCone
from .._cones.rows import Rows
from .._problem.matrices import Linear, largest_entries

Triple = tuple[Vector, Vector, Vector]
"""x, y and s."""

_PASSES = 10
_OUTLIER = 1e7
"""A bound this far beyond the rest of the data says nothing about the size of x."""


class Units(eqx.Module):
    """Scales for x, y and s, with the cost and the bounds in those scales.

    Every scale is a power of two, so scaling rounds nothing. The rows of one cone block
    share a scale, which leaves the cone unchanged. The equilibration of A and P does
    not depend on q and b, so a batch that shares the matrices computes it once.
    """

    columns: Vector
    rows: Vector
    curvature: Scalar
    """The size of `columns * P * columns`, or 0 without P."""
    primal: Scalar
    dual: Scalar
    q: Vector
    b: Vector
    far: Bool[Array, " m"]
    """The rows that cannot bind: an infinite bound, or as good as. `b` is huge there."""
    bounds: Vector
    """The largest `abs(b)` in each row's block."""
    primal_floor: Scalar
    """The least scale that the data suggest for x, for measuring errors near x = 0."""
    dual_floor: Scalar

    def __init__(
        self, P: Linear | None, q: Vector, A: Linear, b: Vector, cone: AbstractCone
    ):
        roles = Rows(cone)
        self.columns, self.rows, self.curvature, used = _equilibrate(P, A, q, b, roles)
        # 0 <= 0 always holds, but would leave the program no strictly feasible point.
        vacuous = ~used & (b >= 0)
        used &= ~roles.mask(roles.free)
        q, b = self.columns * q, self.rows * b
        cost = largest(q)
        unconstrained = divide(cost, self.curvature, jnp.inf)
        unconstrained = jnp.where(cost == 0, jnp.inf, unconstrained)

        # x is at least as large as the violation at 0, and else as the typical bound.
        bounded = jnp.where(used & (b != jnp.inf), b, 0)
        violation = largest(bounded - cone._project(bounded))
        bounds = roles.layout.spread(jnp.abs(bounded))
        nearest = jnp.min(jnp.where(bounds > 0, bounds, jnp.inf), initial=jnp.inf)
        counted = (bounds > 0) & (bounds <= _OUTLIER * jnp.maximum(violation, 1))
        logs = jnp.sum(jnp.log(jnp.where(counted, bounds, 1)))
        count = jnp.sum(counted, dtype=b.dtype)
        typical = jnp.where(count > 0, jnp.exp(divide(logs, count)), nearest)
        typical = jnp.minimum(typical, unconstrained)
        typical = jnp.where(jnp.isfinite(typical), typical, 0)
        self.primal = power_of_two(jnp.maximum(violation, typical))
        self.dual = power_of_two(jnp.maximum(cost, self.curvature * self.primal))

        huge = float(jnp.finfo(b.dtype).eps) ** -2
        self.q, b = q / self.dual, b / self.primal
        self.far = ((b >= huge) | vacuous) & roles.one_sided
        self.b = jnp.where(self.far, huge, b)
        self.bounds = roles.layout.spread(jnp.abs(self.b))

        # A lone bound of 1e15 must not loosen the tolerance: hence the caller's own 1.
        least = jnp.minimum(
            jnp.minimum(nearest, unconstrained), 1 / largest(self.columns)
        )
        self.primal_floor = jnp.minimum(least / self.primal, 1)
        costs = jnp.append(jnp.abs(self.q), self.weight * self.primal_floor)
        self.dual_floor = jnp.min(jnp.where(costs > 0, costs, 1), initial=1)

    @property
    def weight(self) -> Scalar:
        """The size of P in these units."""
        return self.curvature * self.primal / self.dual

    @property
    def variable(self) -> Vector:
        """The unit of x."""
        return self.primal * self.columns

    @property
    def multiplier(self) -> Vector:
        """The unit of y."""
        return self.dual * self.rows

    @property
    def slack(self) -> Vector:
        """The unit of s, b and A x."""
        return self.primal / self.rows

    @property
    def gradient(self) -> Vector:
        """The unit of q, P x and A'y."""
        return self.dual / self.columns

    def scale(self, x: Vector, y: Vector, s: Vector) -> Triple:
        """The caller's point in these units."""
        s = jnp.where(self.far & (s >= 0), self.b, s / self.slack)
        return x / self.variable, y / self.multiplier, s

    def unscale(self, x: Vector, y: Vector, s: Vector) -> Triple:
        """A point in the caller's units; the slack of a far row is left finite."""
        return x * self.variable, y * self.multiplier, s * self.slack


def _equilibrate(
    P: Linear | None, A: Linear, q: Vector, b: Vector, roles: Rows
) -> tuple[Vector, Vector, Scalar, Bool[Array, " m"]]:
    """Ruiz's passes on [[P, A'], [A, 0]], with P kept at size 1; and the nonzero rows."""

    def one_pass(carry: tuple) -> tuple:
        columns, rows, curvature, _, index, _ = carry
        row_sizes = roles.layout.spread(rows * largest_entries(A, columns))
        column_sizes = columns * largest_entries(A, rows, transposed=True)
        if P is not None:
            curvatures = columns * largest_entries(P, columns)
            curvature = largest(curvatures)
            column_sizes = jnp.maximum(column_sizes, divide(curvatures, curvature))
        # The last pass only measures. The first scales rows alone, so that the units in
        # which a constraint is written leave no trace in the columns.
        measuring = index == _PASSES
        row_step = jnp.where(index == 0, row_sizes, jnp.sqrt(row_sizes))
        column_step = jnp.where(index == 0, 1, jnp.sqrt(column_sizes))
        steps = jnp.concatenate([column_step, row_step])
        steps = power_of_two(jnp.where(measuring, 1, steps))
        return (
            columns / steps[: q.size],
            rows / steps[q.size :],
            curvature,
            row_sizes > 0,
            index + 1,
            (index == 0) | jnp.any(steps != 1),
        )

    ones = jnp.ones(q.shape, q.dtype), jnp.ones(b.shape, b.dtype)
    start = *ones, jnp.zeros((), q.dtype), jnp.ones(b.shape, bool), 0, True
    columns, rows, curvature, used, *_ = jax.lax.while_loop(
        lambda carry: carry[-1], one_pass, start
    )
    return columns, rows, jnp.where(curvature > 0, power_of_two(curvature), 0), used

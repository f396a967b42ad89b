"""A large program on the null space of its equalities, where steps cost far less.

With the equality rows `E x = f` and `E' = [U N] [R; 0]`, the feasible x are `origin + N w`.
A step then factorises a matrix of order n - p and not n + p, for p equalities.
"""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._arrays import Flag, Vector
from .._backend import lapack
from .._cones.product import Product, as_product
from .._cones.rows import Rows
from .._cones.subspaces import Zero
from .._linalg.dense import Matrix
from .scaled import Point, Scaled

_LEAST_ORDER = 1000
"""Below this n + p, compiling the steps a second time costs more than it saves."""


def worth_reducing(data: Scaled) -> bool:
    """Whether the program is large and has many equalities, but fewer than variables."""
    n, p = data.A.shape[1], Rows(data.cone).equal.size
    return n + p >= _LEAST_ORDER and n / 4 <= p < n


class Reduction(eqx.Module):
    """The program in w, which has no equalities, with the maps to and from x."""

    whole: Scaled
    reduced: Scaled
    triangle: Matrix
    span: Matrix
    """U', whose rows span those of E."""
    null: Matrix
    """N'."""
    origin: Vector

    def __init__(self, data: Scaled):
        rows, units = Rows(data.cone), data.units
        p, rest = rows.equal.size, _rest(rows)
        basis, triangle = lapack.qr(rows.take(rows.equal, data.A).T, mode="complete")
        self.whole, self.triangle = data, triangle[:p]
        self.span, self.null = basis.T[:p], basis.T[p:]
        f, A = rows.take(rows.equal, units.b), rows.take(rest, data.A)
        self.origin = lapack.solve_triangular(self.triangle, f, trans=1) @ self.span
        blocks = [
            Product(*[block] * count)
            for block, count in as_product(data.cone)._stretches()
            if not isinstance(block, Zero)
        ]
        self.reduced = eqx.tree_at(
            lambda data: (
                data.P,
                data.A,
                data.cone,
                data.units.q,
                data.units.b,
                data.units.bounds,
            ),
            data,
            (
                None if data.P is None else self.null @ data.P @ self.null.T,
                A @ self.null.T,
                Product(*blocks),
                self.null @ (units.q + data.times_P(self.origin)),
                rows.take(rest, units.b) - A @ self.origin,
                rows.take(rest, units.bounds),
            ),
            is_leaf=lambda node: node is None,
        )

    @property
    def regular(self) -> Flag:
        """Whether the equalities are independent, so that N spans their null space."""
        pivots = jnp.abs(jnp.diagonal(self.triangle))
        return (
            jnp.min(pivots) > float(jnp.finfo(pivots.dtype).eps) ** 0.4 * pivots.max()
        )

    def step(self, take: Callable[[Scaled, Point], Point], point: Point) -> Point:
        """The point after a step on the reduced program."""
        data, rows = self.whole, Rows(self.whole.cone)
        rest = _rest(rows)
        x, y, s, tau, kappa = point.parts()
        point = Point(self.null @ x, rows.take(rest, y), rows.take(rest, s), tau, kappa)
        w, y_rest, s_rest, tau, kappa = take(self.reduced, point).parts()
        x = tau * self.origin + w @ self.null
        y, s = (jnp.zeros_like(y).at[rest].set(part) for part in (y_rest, s_rest))
        # The multipliers of the equalities absorb the gradient's part in their span.
        gradient = data.times_P(x) + tau * data.units.q + y @ data.A
        y = y.at[rows.equal].set(
            -lapack.solve_triangular(self.triangle, self.span @ gradient)
        )
        return Point(x, y, s, tau, kappa)


def _rest(rows: Rows) -> np.ndarray:
    return np.flatnonzero(~rows.mask(rows.equal))

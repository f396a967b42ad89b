"""A program on circular cones or linear images, rewritten on their base cones."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Vector
from .._cones.lifting import AbstractLifting
from .._cones.rows import Rows
from .._linalg.krylov import krylov_solve
from .._newton.solution import Answer, Start
from .._problem.matrices import times, to_dense
from .form import Triple
from .problem import ConicProgram


class Lifted(eqx.Module):
    """The program in (x, u) with the constraint `T (b - A x, u)` in the base cone.

    The original multiplier is the part of `T'y` that belongs to the slack.
    """

    original: ConicProgram
    lifting: AbstractLifting

    def program(self) -> ConicProgram:
        old, k = self.original, self.lifting.extra
        n, dtype = old.q.size, old.q.dtype
        slacks = jnp.pad(to_dense(old.A).astype(dtype), ((0, 0), (0, k)))
        extras = -jnp.eye(k, n + k, n, dtype=dtype)
        return ConicProgram(
            q=jnp.pad(old.q, (0, k)),
            A=jax.vmap(self.lifting.apply, 1, 1)(slacks, extras),
            b=self.lifting.apply(old.b, jnp.zeros(k, dtype)),
            cone=self.lifting.base,
            P=None if old.P is None else jnp.pad(to_dense(old.P), (0, k)),
            offset=old.offset,
            maximize=old.maximize,
        )

    def start(self, start: Start) -> Start:
        """The u and the base multiplier that fit a start, by least squares."""
        old, rows = self.original, Rows(self.lifting.base)
        m, k = old.b.size, self.lifting.extra
        slack = jnp.where(old.b == jnp.inf, 0, old.b - times(old.A, start.x))
        rtol = float(jnp.finfo(slack.dtype).eps) ** 0.7
        u = jnp.zeros(k, slack.dtype)
        if k:
            equal = rows.equal

            def pull(s: Vector, u: Vector) -> Vector:
                return self._transpose(jnp.where(equal, self.lifting.apply(s, u), 0))[1]

            rhs = -pull(slack, u)
            u, _ = krylov_solve(lambda u: pull(0 * slack, u), rhs, rtol, definite=True)

        # A circular cone's sign constraint is redundant, so it should carry nothing.
        weights = np.where(rows.one_sided, 1e-6, 1).astype(slack.dtype)

        def spread(w: Vector) -> Vector:
            return self.lifting.apply(w[:m], w[m:]) * weights

        y = jnp.zeros_like(slack) if start.y is None else start.y
        w, _ = krylov_solve(
            lambda w: jnp.concatenate(self._transpose(spread(w))),
            jnp.pad(y, (0, k)),
            rtol,
            definite=True,
        )
        return Start(jnp.concatenate([start.x, u]), spread(w))

    def answer(self, lifted: Answer) -> Triple:
        """The point in the original variables."""
        old = self.original
        x = lifted.x[: old.q.size]
        return Triple(x, self._transpose(lifted.y)[0], old.b - times(old.A, x))

    def _transpose(self, y: Vector) -> tuple[Vector, Vector]:
        like = self.original.b, jnp.zeros(self.lifting.extra, y.dtype)
        return jax.linear_transpose(self.lifting.apply, *like)(y)

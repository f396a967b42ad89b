"""A program on circular cones or linear images, rewritten on their base cones."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Vector
from .._cones.lifting import AbstractLifting, source_rows
from .._cones.rows import Rows
from .._linalg.krylov import krylov_solve
from .._linalg.sparse.pattern import Pattern, ragged
from .._newton.solution import Answer, Start
from .._problem.matrices import Linear, Sparse, symmetric_part, times, to_dense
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
        A, P = self._matrices()
        return ConicProgram(
            q=jnp.pad(old.q, (0, k)),
            A=A,
            b=self.lifting.apply(old.b, jnp.zeros(k, old.b.dtype)),
            cone=self.lifting.base,
            P=P,
            offset=old.offset,
            maximize=old.maximize,
        )

    def _matrices(self) -> tuple[Linear, Linear | None]:
        """A and P. They stay sparse where the lifting only scales and repeats rows."""
        old, k, form = self.original, self.lifting.extra, self.original._form
        A, sources, dtype = form.A, source_rows(old.cone), old.q.dtype
        if isinstance(A, Sparse) and sources is not None:
            order = np.argsort(A.pattern.rows, kind="stable")
            counts = np.bincount(A.pattern.rows, minlength=old.b.size)
            rows, ranks = ragged(counts[sources])
            slots = order[(np.cumsum(counts) - counts)[sources[rows]] + ranks]
            weights = self.lifting.apply(jnp.ones_like(old.b), old.b[:0])
            pattern = Pattern(
                rows, A.pattern.columns[slots], (sources.size, old.q.size)
            )
            P = None if form.P is None else symmetric_part(form.P, old._sign)
            return Sparse(pattern, weights[rows] * A.values[slots]), P
        slacks = jnp.pad(to_dense(A).astype(dtype), ((0, 0), (0, k)))
        extras = -jnp.eye(k, old.q.size + k, old.q.size, dtype=dtype)
        P = None if old.P is None else jnp.pad(to_dense(old.P), (0, k))
        return jax.vmap(self.lifting.apply, 1, 1)(slacks, extras), P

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

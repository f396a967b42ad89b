"""The spectrum of a symmetric matrix on a circular cone, by the secular equation.

In an eigenbasis of D the boundary equations read u_i = c_i / (mu - d_i). Between two
poles, 1 / norm(u) is a concave function of mu. So Newton's method from either pole
rises to the nearest root of 1 / norm(u) = 1, or passes the peak if there is none.
"""

import jax.numpy as jnp
from jax import lax
from jax.numpy.linalg import norm
from jaxtyping import Array

from .._arrays import Scalar, Vector, divide
from .._backend import lapack
from .._eigen.coefficients import Square
from .._newton.driver import RUNNING, AbstractStrategy, Limits, State, code, iterate
from .._newton.status import Status, StepKind
from .bordered import Bordered, onto_sphere
from .candidates import Candidates, for_each, or_zeros


def add_symmetric(A: Square, parts: Bordered, found: Candidates) -> Candidates:
    """With every eigenpair of the symmetric matrix A, whose blocks are `parts`."""
    poles, basis = lapack.eigh(parts.D)
    c, b, m = parts.c @ basis, parts.b @ basis, len(poles)
    active = jnp.abs(c) > parts.noise
    c = jnp.where(active, c, 0)
    limits = Limits(4 * float(jnp.finfo(c.dtype).eps), 100)

    def record(found: Candidates, wanted: Array, mu: Scalar, u: Vector) -> Candidates:
        wanted &= parts.a + b @ u - mu >= -2 * parts.slack
        return parts.record(found, wanted, mu, or_zeros(wanted, lambda: basis @ u))

    def at_pole(index: Array, found: Candidates) -> Candidates:
        # Here u may take any part along the eigenvector, which b does not see.
        gaps = poles[index] - poles
        u = divide(c, gaps)
        room = 1 - jnp.sum(u * u)
        unit, touches = onto_sphere(u, gaps, parts.noise)
        u = jnp.where(room > 0, u.at[index].set(jnp.sqrt(jnp.abs(room))), unit)
        solvable = ~jnp.any(active & (gaps == 0)) & ((room > 0) | touches)
        return record(found, solvable, poles[index], u)

    above = lax.cummin(jnp.where(active, poles, jnp.inf), reverse=True)
    below = lax.cummax(jnp.where(active, poles, -jnp.inf))
    above = jnp.pad(above[1:], (0, 1), constant_values=jnp.inf)
    below = jnp.pad(below[:-1], (1, 0), constant_values=-jnp.inf)
    widths = jnp.concatenate([above - poles, poles - below])

    def beside_pole(seed: Array, found: Candidates) -> Candidates:
        # Offsets from the pole keep their digits however near to it the root lies.
        index, side = seed % m, jnp.where(seed < m, 1, -1).astype(c.dtype)
        secular = _Secular(c, side * (poles[index] - poles), widths[seed])
        offset = iterate(secular, jnp.abs(c[index]), limits).point
        gaps = side * (secular.offsets + offset)
        u, solved = onto_sphere(divide(c, gaps), gaps, parts.noise)
        return record(found, solved, poles[index] + side * offset, u)

    found = for_each(~active, at_pole, found)
    found = for_each(
        jnp.tile(active, 2) & (jnp.tile(jnp.abs(c), 2) < widths), beside_pole, found
    )

    # Depending on the first decomposition keeps XLA from running both at once, which is
    # slower than one after the other, since each uses every core.
    converged = jnp.isfinite(jnp.sum(poles))
    values, vectors = lapack.eigh(jnp.where(converged, A, jnp.nan))
    # An eigenspace of several dimensions that meets the cone also meets its boundary.
    # Eigenvectors inside a wide cone may be orthogonal, so there can be several.
    inside = jnp.sum(vectors[1:] ** 2, axis=0) <= (parts.tangent * vectors[0]) ** 2

    def interior(index: Array, found: Candidates) -> Candidates:
        x = vectors[:, index] * jnp.sign(vectors[0, index])
        return found.add(True, values[index], x, parts.slack * parts.scale)

    converged &= jnp.isfinite(jnp.sum(values))
    return for_each(inside, interior, found.doubted(~converged))


class _Secular(AbstractStrategy):
    """Newton's method on 1 / norm(c / (offsets + offset)) = 1, for 0 < offset < width."""

    c: Vector
    offsets: Vector
    width: Scalar

    def init(self, start: Scalar) -> State:
        gaps = self.offsets + start
        u = divide(self.c, gaps)
        length = norm(u)
        slope = jnp.sum(divide((u / length) ** 2, gaps))
        ahead = start + (length - 1) / slope
        rising = (slope > 0) & (ahead > start) & (ahead < self.width)
        status = jnp.where(rising, RUNNING, code(Status.stalled))
        return State(
            start, jnp.abs(length - 1), ahead, kind=StepKind.newton, status=status
        )

    def step(self, state: State) -> State:
        return self.init(state.memory)

"""The real mu at which the solution of (D - mu I) u = -c has norm 1.

They are the real eigenvalues of H = [[D, c c'], [I, D']], because

    det(H - mu I) = det G(mu),    G(mu) = (D - mu I) (D - mu I)' - c c'.

H squares the data, so it gives a root near an eigenvalue of D only to sqrt(eps), and u
not at all. Its eigenvalues are therefore only seeds for Newton's method on (u, mu), and
a count: each one that may be real must be accounted for, or the list is in doubt.
"""

import jax
import jax.numpy as jnp
from jax.numpy.linalg import norm
from jaxtyping import Array, Bool, Complex, Float

from .._arrays import Flag, Scalar, Vector, divide
from .._backend import lapack
from .._eigen.coefficients import Square
from .._linalg.dense import LU
from .._newton.driver import RUNNING, AbstractStrategy, Limits, State, code, iterate
from .._newton.status import Status, StepKind
from .bordered import Bordered
from .candidates import Candidates, for_each, or_zeros
from .eigenspaces import Eigensystem, Mask, Roots, centre, cluster, shifted

FAR = 2.0
"""A point beyond every root: they lie within norm(D) + norm(c) <= sqrt(2)."""


def add_regular(
    parts: Bordered, D: Square, c: Vector, system: Eigensystem, found: Candidates
) -> Candidates:
    """With the regular solutions. `system` belongs to `parts.D`, before deflation."""
    noise, eps = parts.noise, float(jnp.finfo(D.dtype).eps)
    identity = jnp.eye(len(D), dtype=D.dtype)
    roots = lapack.eigvals(jnp.block([[D, jnp.outer(c, c)], [identity, D.T]]))
    newton = _Newton(D, c, noise)
    found = found.doubted(~(jnp.all(jnp.isfinite(roots)) & system.converged))

    # A double root splits by sqrt(eps) times the condition of the eigenvalues near it.
    distances = jnp.abs(roots.real[:, None] - system.values[None, :]) + eps
    condition = jnp.max(system.errors[None, :] / noise / distances, axis=1)
    split = 30 * eps**0.5 * condition * jnp.min(distances, axis=1)
    scatter = noise ** (1 / 6)
    highest = jnp.minimum(parts.a + norm(parts.b) + parts.slack, 1.5)
    margin = jnp.clip(split, scatter, 0.25)
    pending = (roots.imag >= 0) & (roots.imag <= jnp.maximum(split, scatter))
    pending &= roots.real - margin <= highest

    def step(state: tuple[Mask, Candidates]) -> tuple[Mask, Candidates]:
        pending, found = state
        index = jnp.argmax(pending)
        root, distances = roots[index], jnp.abs(roots - roots[index])
        members = cluster(roots, distances <= 2 * scatter, index, 4 * noise)
        mean, _ = centre(roots, members)
        multiple = (jnp.sum(members) > 1) & (jnp.abs(mean.imag) <= noise)
        gap = jnp.min(distances.at[index].set(jnp.inf))

        simple = ~multiple & (root.imag == 0)
        point, solved = or_zeros(simple, lambda: newton.from_root(root.real))
        solved &= jnp.abs(point[-1] - root.real) < gap / 2
        found = parts.record(found, solved, point[-1], point[:-1])

        # Three roots or more scatter further. Large matrices have many roots that close.
        suspect = ~multiple & (root.imag > 0)
        suspect &= root.imag <= jnp.maximum(split[index], scatter / len(D))
        blurred = or_zeros(suspect, lambda: _is_blurred(D, c, root, noise))
        unsettled = multiple | blurred | (simple & ~solved)
        members = jnp.where(multiple, members, distances <= gap)
        points, solved, doubt = or_zeros(
            unsettled, lambda: _resolve(parts, newton, roots, members)
        )
        found = for_each(
            solved,
            lambda i, found: parts.record(found, True, points[i, -1], points[i, :-1]),
            found.doubted(doubt),
        )
        return (pending & ~(members & unsettled)).at[index].set(False), found

    start = pending, found
    return jax.lax.while_loop(lambda state: jnp.any(state[0]), step, start)[1]


def _is_blurred(D: Square, c: Vector, root: Complex[Array, ""], noise: Scalar) -> Flag:
    """Whether G is singular, to rounding, between a complex root and the real axis."""
    # An irrational step avoids the other roots of a matrix of small integers.
    M = shifted(D.astype(root.dtype), root - 1j * root.imag * 0.5**0.5)
    factors = LU(M @ M.T - jnp.outer(c, c))
    x = factors.solve(jnp.cos(jnp.arange(len(D), dtype=D.dtype)).astype(root.dtype))
    growth = norm(factors.solve(x.conj() / norm(x)))
    return ~(growth * noise < 20)


def _resolve(
    parts: Bordered, newton: "_Newton", roots: Roots, members: Mask
) -> tuple[Float[Array, "2 unknowns"], Bool[Array, "2"], Flag]:
    """Up to two solutions (u, mu) for a cluster of roots, and whether more may hide."""
    mean, radius = centre(roots, members)
    mu, noise = mean.real, parts.noise
    U, singular, Vt = lapack.svd(shifted(newton.D, mu))
    pull, b = -newton.c @ U, Vt @ parts.b
    u = divide(pull, singular)

    # A solution within r of mu has |singular u - pull| <= r, which may rule all out.
    r = 2 * radius + jnp.sqrt(noise)
    least = jnp.maximum(jnp.abs(pull) - r, 0) / jnp.maximum(singular, noise)
    most = (jnp.abs(pull) + r) / jnp.maximum(singular, noise)
    tops = (b * pull + jnp.abs(b) * r) / jnp.maximum(singular, noise)
    top = jnp.minimum(jnp.sum(jnp.minimum(jnp.abs(b), tops)), norm(b))
    barren = (
        (norm(least) > 1) | (norm(most) < 1) | (parts.a + top - mu + r < -parts.slack)
    )

    # Away from the eigenvalues of D, a multiple root is one solution.
    touching = jnp.append(divide(u, norm(u)) @ Vt, mu)
    tangent = singular[-1] >= jnp.maximum(10 * radius, jnp.cbrt(noise))
    tangent &= (miss := norm(newton.residual(touching))) <= parts.slack

    # Beside one, two roots differ in the sign of u along its eigenvector.
    free = jnp.sqrt(jnp.maximum(1 - jnp.sum(u[:-1] ** 2), 0))
    points, solved = or_zeros(
        ~barren & ~tangent,
        lambda: jax.lax.map(
            lambda last: newton.solve(jnp.append(u.at[-1].set(last) @ Vt, mu)),
            jnp.stack([free, -free]),
        ),
    )
    others = jnp.min(jnp.where(members, 1, jnp.abs(roots - mu)))
    solved &= jnp.abs(points[:, -1] - mu) < (radius + others) / 2
    pair = jnp.all(solved) & (norm(points[0] - points[1]) > jnp.cbrt(noise))
    pair &= (jnp.sum(members) == 2) & (jnp.abs(mean.imag) <= noise)
    return (
        jnp.where(tangent, touching[None, :], points),
        solved.at[0].max(tangent),
        ~(barren | (tangent & (miss <= 4 * parts.rounding)) | pair),
    )


class _Newton(AbstractStrategy):
    """Full steps on (D - mu I) u + c = 0 and (u'u - 1) / 2 = 0, down to rounding."""

    D: Square
    c: Vector
    noise: Scalar

    def residual(self, point: Vector) -> Vector:
        u, mu = point[:-1], point[-1]
        return jnp.append(self.D @ u - mu * u + self.c, (u @ u - 1) / 2)

    def solve(self, start: Vector) -> tuple[Vector, Flag]:
        run = iterate(self, start, Limits(4 * float(jnp.finfo(start.dtype).eps), 30))
        return run.point, run.residual <= self.noise

    def from_root(self, mu: Scalar) -> tuple[Vector, Flag]:
        u = LU(shifted(self.D, mu)).solve(-self.c)
        return self.solve(jnp.append(u / norm(u), mu))

    def init(self, start: Vector) -> State:
        residual = self.residual(start)
        return State(start, norm(residual), residual)

    def step(self, state: State) -> State:
        u, mu = state.point[:-1], state.point[-1]
        top = jnp.column_stack([shifted(self.D, mu), -u])
        point = state.point - LU(jnp.vstack([top, jnp.append(u, 0)])).solve(
            state.memory
        )
        residual = self.residual(point)
        settled = (state.residual <= self.noise) & (2 * norm(residual) > state.residual)
        status = jnp.where(settled, code(Status.stalled), RUNNING)
        return State(
            point, norm(residual), residual, kind=StepKind.newton, status=status
        )

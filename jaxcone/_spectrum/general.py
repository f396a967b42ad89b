"""The spectrum of any real matrix on a circular cone.

There are three kinds of eigenvector, in the notation of `bordered`:

- Inside the cone: ordinary eigenvectors of A.
- The hard case: mu is an eigenvalue of D and c lies in the range of D - mu I. The
  solutions u form a sphere in an affine space, so the eigenvalue takes two values or
  fills an interval.
- The regular case, in which mu determines u. It is left to `regular`, after the hard
  eigenvalues of D have been moved out of the way.
"""

import jax
import jax.numpy as jnp
from jax.numpy.linalg import norm

from .._arrays import Flag, Scalar, Vector, divide
from .._backend import lapack
from .._eigen.coefficients import Square
from .bordered import Bordered, onto_sphere
from .candidates import Candidates, magnitude
from .eigenspaces import Eigenspace, Eigensystem, shifted, visit_eigenspaces
from .regular import FAR, add_regular


def add_general(parts: Bordered, found: Candidates) -> Candidates:
    """With every eigenpair of the matrix whose blocks are `parts`."""
    system = Eigensystem(parts.D, parts.noise)
    highest = parts.a + norm(parts.b) + parts.slack
    reach = jnp.abs(parts.c.astype(system.left.dtype) @ system.left)
    pending = system.maybe_real & (
        reach <= system.drifts * norm(parts.c) + 4 * parts.noise
    )
    pending &= system.values.real - system.errors <= highest

    def visit(space: Eigenspace, carry: tuple) -> tuple:
        found, D, c = carry
        found, hard = _add_hard(parts, space, found)
        movable = hard | (jnp.sum(space.null) > 1)
        most = jnp.where(movable, space.multiplicity, 0)
        D, c, change = _deflate(D, c, space.value, most, parts.noise)
        # A repeated eigenvalue is fragile; `_add_hard` has judged a simple one.
        change = jnp.where(most > 1, jnp.maximum(change, space.defect), 0)
        return found.doubted(change > parts.rounding), D, c

    # What stays in D is still a root for `add_regular`, which raises its own doubts.
    (found, D, c), _ = visit_eigenspaces(
        parts.D, system, pending, parts.noise, visit, (found, parts.D, parts.c)
    )
    return _add_interior(parts, add_regular(parts, D, c, system, found))


def _add_hard(
    parts: Bordered, space: Eigenspace, found: Candidates
) -> tuple[Candidates, Flag]:
    """With the extreme solutions at an eigenvalue of D, and whether it is a hard one."""
    mu, null = space.value, space.null
    stray = norm(jnp.where(null, parts.c @ space.U, 0))
    hard = null[-1] & (stray <= 4 * parts.noise)
    gaps = jnp.where(null, 0, space.singular)
    # Coordinates are those of the right singular vectors.
    u, b = divide(-parts.c @ space.U, gaps), space.Vt @ parts.b
    room = 1 - jnp.sum(u * u)
    unit, touches = onto_sphere(u, gaps, parts.noise)
    touches &= room <= 10 * parts.noise
    # Where the solutions nearly meet, or another eigenvalue is near, they are fragile.
    margin, small = jnp.abs(room) * space.gap, parts.noise**0.5
    doubt = (stray > parts.rounding) & ((margin <= small) | (space.multiplicity > 1))
    doubt |= (margin > 4 * parts.rounding) & (jnp.abs(room) <= small)
    found = found.doubted(hard & doubt)
    solvable = hard & (touches | (room > 0))
    u, radius = jnp.where(touches, unit, u), jnp.sqrt(jnp.where(touches, 0, room))

    index = jnp.arange(len(u))
    slope = norm(jnp.where(null, b, 0))
    up = divide(jnp.where(null, b, 0), slope, (index == index[-1]).astype(u.dtype))
    spread = radius * slope
    interval = (jnp.sum(null) > 1) & (spread > parts.slack)
    # An interval is cut off where the height falls to 0.
    cosine = jnp.clip(divide(mu - parts.a - b @ u, spread), -1, 1)
    cosine = jnp.where(interval, cosine, -1)
    axis = jnp.argmin(jnp.where(null, jnp.abs(up), 2))
    across = (index == axis) - up[axis] * up
    down = cosine * up + jnp.sqrt(1 - cosine**2) * divide(across, norm(across))

    lowest, highest = (u + radius * down) @ space.Vt, (u + radius * up) @ space.Vt
    start = parts.value(mu, jnp.where(interval, lowest, highest))
    found = parts.record(found, solvable & (spread > parts.slack), mu, lowest)
    return parts.record(found, solvable, mu, highest, start), hard


def _deflate(
    D: Square, c: Vector, value: Scalar, most: jax.Array, noise: Scalar
) -> tuple[Square, Vector, Scalar]:
    """Move the eigenvalue to `FAR` in all left eigenvectors w with w'c = 0.

    Every regular solution u is orthogonal to such a w, so none of them changes. A Jordan
    chain goes one link at a time. The last result is the largest term that was neglected.
    """

    def step(state: tuple) -> tuple:
        D, c, change, left = state
        pencil = jnp.column_stack([shifted(D, value), c])
        U, singular, _ = lapack.svd(pencil, full_matrices=False)
        null = singular <= 2 * noise
        moved = jnp.where(null[None, :], U, 0) @ U.T
        kept = -shifted(moved, jnp.ones_like(value))
        left = jnp.where(null[-1], left - jnp.sum(null), 0)
        change = jnp.maximum(change, jnp.max(jnp.where(null, singular, 0)))
        return kept @ D @ kept + FAR * moved, kept @ c, change, left

    start = D, c, jnp.zeros_like(value), most
    return jax.lax.while_loop(lambda state: state[3] > 0, step, start)[:3]


def _add_interior(parts: Bordered, found: Candidates) -> Candidates:
    """With the ordinary eigenvalues whose eigenspaces meet the cone."""
    A = jnp.block(
        [[parts.a[None, None], parts.b[None, :]], [parts.c[:, None], parts.D]]
    )
    size = jnp.maximum(magnitude(A), 1)
    A, noise = A / size, parts.noise / size
    system = Eigensystem(A, noise)
    pending = system.maybe_real & (jnp.abs(system.right[0]) + system.drifts >= 0.5**0.5)

    def visit(space: Eigenspace, found: Candidates) -> Candidates:
        # Of the whole eigenspace, the projection of the axis lies deepest in the cone.
        x = jnp.where(space.null, space.Vt[:, 0], 0) @ space.Vt
        inside = space.null[-1] & (x[0] >= 0.5)
        return found.doubted(inside & (space.defect > parts.rounding / size)).add(
            inside,
            parts.shift + parts.scale * size * space.value,
            jnp.append(x[0], parts.tangent * x[1:]),
            parts.slack * parts.scale,
        )

    found, doubt = visit_eigenspaces(A, system, pending, noise, visit, found)
    return found.doubted(doubt)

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

from ..._arrays import Scalar, Vector, divide
from .bordered import Bordered, onto_sphere
from .candidates import Candidates, Square, magnitude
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
        stray = norm(jnp.where(space.null, parts.c @ space.U, 0))
        hard = space.null[-1] & (stray <= 4 * parts.noise)
        movable = hard | (jnp.sum(space.null) > 1)
        most = jnp.where(movable, space.multiplicity, 0)
        found = _add_hard(parts, space, hard, found)
        return found, *_deflate(D, c, space.value, most, parts.noise)

    # What stays in D is still a root for `add_regular`, which raises its own doubts.
    (found, D, c), _ = visit_eigenspaces(
        parts.D, system, pending, parts.noise, visit, (found, parts.D, parts.c)
    )
    return _add_interior(parts, add_regular(parts, D, c, system, found))


def _add_hard(
    parts: Bordered, space: Eigenspace, hard: jax.Array, found: Candidates
) -> Candidates:
    """With the lowest and the highest solution at an eigenvalue of D."""
    mu, null = space.value, space.null
    gaps = jnp.where(null, 0, space.singular)
    # Coordinates are those of the right singular vectors.
    u, b = divide(-parts.c @ space.U, gaps), space.Vt @ parts.b
    room = 1 - jnp.sum(u * u)
    unit, touches = onto_sphere(u, gaps, parts.noise)
    touches &= room <= 10 * parts.noise
    hard &= touches | (room > 0)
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
    found = parts.record(found, hard & (spread > parts.slack), mu, lowest)
    return parts.record(found, hard, mu, highest, start)


def _deflate(
    D: Square, c: Vector, value: Scalar, most: jax.Array, noise: Scalar
) -> tuple[Square, Vector]:
    """Move the eigenvalue to `FAR` in all left eigenvectors w with w'c = 0.

    Every regular solution u is orthogonal to such a w, so none of them changes. A Jordan
    chain goes one link at a time.
    """

    def step(state: tuple) -> tuple:
        D, c, left = state
        pencil = jnp.column_stack([shifted(D, value), c])
        U, singular, _ = jnp.linalg.svd(pencil, full_matrices=False)
        null = singular <= 2 * noise
        moved = jnp.where(null[None, :], U, 0) @ U.T
        kept = -shifted(moved, jnp.ones_like(value))
        left = jnp.where(null[-1], left - jnp.sum(null), 0)
        return kept @ D @ kept + FAR * moved, kept @ c, left

    return jax.lax.while_loop(lambda state: state[2] > 0, step, (D, c, most))[:2]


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
        return found.add(
            space.null[-1] & (x[0] >= 0.5),
            parts.shift + parts.scale * size * space.value,
            jnp.append(x[0], parts.tangent * x[1:]),
            parts.slack * parts.scale,
        )

    found, doubt = visit_eigenspaces(A, system, pending, noise, visit, found)
    return found.doubted(doubt)

"""The spectrum on the orthant, support by support.

An eigenvector that is positive exactly on S is an ordinary eigenvector of the principal
submatrices on S, with y >= 0 off S. Coordinates that no chain of entries links are
independent, so only the subsets of each connected group are needed.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._arrays import Flag, Scalar, Vector, divide, largest, norm
from .._backend import lapack
from .._eigen.coefficients import Square
from .._eigen.round import slack_level
from .candidates import (
    Candidates,
    for_each,
    magnitude,
    noise_level,
    or_zeros,
    rounding_level,
)
from .eigenspaces import Eigenspace, Eigensystem, Mask, visit_eigenspaces
from .polyhedra import project_polyhedral

LARGEST_GROUP = 18
_BATCH = 64


def orthant_candidates(A: Square, B: Square | None, rows: int) -> Candidates:
    """Every eigenpair, or the lowest `rows` of them. B must be positive definite."""
    n = len(A)
    width = min(n, LARGEST_GROUP)
    batch = min(_BATCH, 2**width - 1)
    labels = _connected_groups((A != 0) if B is None else (A != 0) | (B != 0))
    sizes = jnp.bincount(labels, length=n)
    feasible = jnp.max(sizes) <= width

    def add_group(label: Array, found: Candidates) -> Candidates:
        where = jnp.nonzero(labels == label, size=width, fill_value=n)[0]
        grid = jnp.ix_(where, where)
        block = A.at[grid].get(mode="fill", fill_value=0)
        mass = None if B is None else B.at[grid].get(mode="fill", fill_value=0)
        supports = 2 ** sizes[label] - 1

        def add_batch(number: Array, found: Candidates) -> Candidates:
            codes = number * batch + jnp.arange(1, batch + 1)
            masks = (codes[:, None] >> jnp.arange(width)[None, :]) % 2 == 1
            faces = jax.vmap(lambda mask: _Face(block, mass, mask))(masks)
            wanted = codes <= supports
            return for_each(
                wanted & jnp.any(faces.pending, axis=1),
                lambda i, found: jax.tree.map(lambda leaf: leaf[i], faces).add(
                    found, where
                ),
                found.doubted(jnp.any(wanted & ~faces.system.converged)),
            )

        return jax.lax.fori_loop(0, -(-supports // batch), add_batch, found)

    found = Candidates.empty(rows, n, A.dtype).doubted(~feasible)
    return for_each(feasible & (sizes > 0), add_group, found)


def _connected_groups(links: Bool[Array, "n n"]) -> Int[Array, " n"]:
    """For each coordinate, the least one linked to it by a chain."""
    n = len(links)
    links |= links.T | jnp.eye(n, dtype=bool)

    def spread(state: tuple[Array, Flag]) -> tuple[Array, Flag]:
        labels = jnp.min(jnp.where(links, state[0][None, :], n), axis=1)
        return labels[labels], jnp.any(labels != state[0])

    start = jnp.arange(n), jnp.array(True)
    return jax.lax.while_loop(lambda state: state[1], spread, start)[0]


class _Face(eqx.Module):
    """The ordinary eigenproblem on one support, padded to the order of its group."""

    support: Mask
    A: Square
    """The columns on the support, divided by `scale`."""
    B: Square
    matrix: Square
    """B^-1 A on the support. Off it, a diagonal beyond every eigenvalue."""
    scale: Scalar
    noise: Scalar
    system: Eigensystem
    pending: Mask
    """The eigenvalues that a look at the signs does not rule out."""

    def __init__(self, A: Square, B: Square | None, support: Mask):
        n, dtype = len(A), A.dtype
        identity, inside = jnp.eye(n, dtype=dtype), support[:, None] & support[None, :]
        matrix = jnp.where(inside, A, 0)
        size = magnitude(matrix)
        if B is not None:
            inverse = lapack.inv(jnp.where(inside, B, identity))
            matrix = inverse @ matrix
            size *= magnitude(jnp.where(inside, inverse, 0))
        # With a zero submatrix any unit serves, and a small one merges no values.
        self.scale = jnp.where(size == 0, _least_entry(A, B), size)
        self.support, self.noise = support, jnp.asarray(noise_level(dtype), dtype)
        self.A = jnp.where(support[None, :], A, 0) / self.scale
        self.B = jnp.where(support[None, :], identity if B is None else B, 0)
        padding = jnp.diag(jnp.where(support, 0, 3 + jnp.arange(n, dtype=dtype)))
        self.matrix = matrix / self.scale + padding
        self.system = Eigensystem(self.matrix, self.noise)

        def plausible(value: Scalar, x: Vector, drift: Scalar) -> Flag:
            x = jnp.where(jnp.sum(x) < 0, -x, x)
            y = divide(self.A @ x - value * (self.B @ x), self._row_sizes())
            # Written so that a NaN rules nothing out.
            return ~(jnp.min(jnp.where(support, x, y)) < -drift - slack_level(dtype))

        system = self.system
        signs = jax.vmap(plausible)(
            system.values.real, system.right.real.T, system.drifts
        )
        self.pending = system.maybe_real & (system.values.real < 2) & signs

    def _row_sizes(self) -> Vector:
        return jax.vmap(norm)(self.A) + jax.vmap(norm)(self.B) * ~self.support

    def add(self, found: Candidates, where: Int[Array, " n"]) -> Candidates:
        """With this support's eigenpairs, placed at the coordinates `where`."""
        radius = slack_level(self.A.dtype) * self.scale
        blank = jnp.zeros_like(found.vectors[0])

        def settled(value: Scalar, found: Candidates) -> Flag:
            value *= self.scale
            beyond = found.overflow & (value > jnp.max(found.values))
            close = jnp.abs(found.values - value) <= radius
            return beyond | jnp.any(close)

        def visit(space: Eigenspace, found: Candidates) -> Candidates:
            new = space.null[-1] & ~settled(space.value, found)
            x, exists, doubt = or_zeros(new, lambda: self._eigenvector(space))
            # Large entries that x does not meet must not merge values of other supports.
            own = radius * jnp.linalg.norm(jnp.abs(self.matrix) @ x)
            x = blank.at[where].set(x, mode="drop")
            return found.add(exists, self.scale * space.value, x, own).doubted(doubt)

        found, doubt = visit_eigenspaces(
            self.matrix, self.system, self.pending, self.noise, visit, found, settled
        )
        return found.doubted(doubt)

    def _eigenvector(self, space: Eigenspace) -> tuple[Vector, Flag, Flag]:
        """An x in the eigenspace with the right signs, whether it exists, and doubt.

        Such x form a polyhedral cone, and a unit vector in it has sum(x) >= 1. So the
        projection of the all-ones vector onto that cone is 0, or has norm 1 or more.
        """
        basis = jnp.where(space.null[None, :] & self.support[:, None], space.Vt.T, 0)
        y = divide((self.A - space.value * self.B) @ basis, self._row_sizes()[:, None])
        normals = jnp.where(self.support[:, None], basis, y)
        slack = jnp.asarray(slack_level(basis.dtype), basis.dtype)
        t, multipliers = project_polyhedral(normals, jnp.sum(basis, axis=0), slack)
        rounding, violation = rounding_level(self.A), -jnp.min(normals @ t)
        exists = (norm(t) > 0.5) & (violation <= 10 * slack)
        proven = exists & (violation * space.firmness <= 4 * rounding * norm(t))
        # A sign that is wrong by less than the error of the basis proves nothing.
        error = (self.noise + jnp.minimum(space.radius, self.noise**0.5)) / space.gap
        refuted = ~exists & (norm(t) + error * jnp.sum(multipliers) < 1)
        x = basis @ divide(t, jnp.linalg.norm(t))
        doubt = ~(proven | refuted) | (space.defect > rounding)
        return jnp.maximum(x, 0), exists, doubt


def _least_entry(A: Square, B: Square | None) -> Scalar:
    """The least nonzero entry of A, in the units of an eigenvalue."""
    least = jnp.min(jnp.where(A == 0, jnp.inf, jnp.abs(A)))
    return jnp.where(jnp.isinf(least), 1, least) / (1 if B is None else largest(B))

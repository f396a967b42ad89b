"""The spectrum on an elliptic cone, x'Qx >= 0 and x[0] >= 0, with Q = diag(q) and B = I.

On the boundary y = s Q x with s >= 0, so an eigenpair is a root (x, lambda, s) of

    (A - s Q - lambda I) x = 0,    x'Qx = 0.

In complex numbers a generic A has one root for each ordered pair (i, j) with q_i != q_j, as
a diagonal A shows, and no A has more isolated ones. An ordinary eigenproblem of order
3 n (n - 1) / 2 gives starts for Newton's method. The list is complete if that many distinct
roots are proved simple. Inside the cone s = 0 replaces x'Qx = 0, and there are n roots.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy.linalg import norm
from jaxtyping import Array, Bool, Complex, Float

from .._arrays import Flag, Scalar, Vector
from .._backend import lapack
from .._eigen.coefficients import Square
from .._eigen.round import slack_level
from .._linalg.tolerances import epsilon
from .._newton.driver import AbstractStrategy, Limits, State, iterate
from .._newton.status import StepKind
from .._problem.sizes import noise
from .candidates import Candidates, for_each

LARGEST_ORDER = 24
"""The cost grows as n^6. Here it is that of an ordinary eigenproblem of order 828."""

_SHIFT = -0.7390851
"""Any s that is no root will do, so it is not a round number."""
_NEWTON_STEPS = 10
"""A start near a simple root needs three. The rest serve those that began further off."""

Root = Complex[Array, " n+2"]
"""x, lambda and s."""


def add_elliptic(
    A: Square, form: Vector, size: Scalar, found: Candidates
) -> Candidates:
    """With every eigenpair of A, whose entries are known to the rounding of `size`."""
    A, q, n = A / size, _with_ties(form / jnp.max(jnp.abs(form))), len(A)
    starts = jnp.concatenate([_interior_starts(A), _boundary_starts(A, q)])
    on_boundary = jnp.arange(len(starts)) >= n

    def refine(start: Root, on_boundary: Flag) -> _Box:
        limits = Limits(1.0, _NEWTON_STEPS)
        return iterate(_Newton(A, q, on_boundary), start, limits).point

    boxes = jax.vmap(refine)(starts, on_boundary)
    distinct = _find_distinct(boxes, on_boundary)
    expected = n + jnp.sum(q[:, None] != q[None, :])
    real = distinct & jax.vmap(_overlap)(boxes, boxes.conjugate())
    signs, errors = jax.vmap(_sign, (0, None, 0))(boxes, q, on_boundary)
    unclear = jnp.any(real & (jnp.abs(signs) <= errors))

    def record(row: Array, found: Candidates) -> Candidates:
        x, value = boxes.centre[row, :-2], boxes.centre[row, -2].real
        radius = jnp.maximum(boxes.radii[row, -2], slack_level(A.dtype))
        return found.add(True, size * value, (x / x[0]).real, size * radius)

    found = for_each(real & (signs >= -errors), record, found)
    return found.doubted((jnp.sum(distinct) != expected) | unclear)


def _with_ties(q: Vector) -> Vector:
    """With the entries that differ by rounding alone made equal."""
    close = jnp.abs(q[:, None] - q[None, :]) <= slack_level(q.dtype) * jnp.abs(
        q[:, None]
    )
    return jnp.min(jnp.where(close, q[None, :], jnp.inf), axis=1)


def _interior_starts(A: Square) -> Complex[Array, "n n+2"]:
    values, vectors = lapack.eig(A, compute_left_eigenvectors=False)
    return jnp.column_stack([vectors.T, values, jnp.zeros_like(values)])


def _boundary_starts(A: Square, q: Vector) -> Complex[Array, "starts n+2"]:
    """Approximations of all roots, among n (n - 1) / 2 others that mean nothing.

    With P = A - s Q, x'Qx = 0 says that (lambda I - P') v = Q x has a solution. Then
    X = x x' and V = x v' satisfy two equations without lambda, which are linear in s:

        P X - X P' = 0,    P V - V P = X Q.

    Anything that commutes with P may be added to V, so its diagonal is taken to be zero.
    The diagonal of the second equation then gives that of X.
    """
    n, identity = len(A), jnp.eye(len(A), dtype=A.dtype)
    upper, off = np.triu_indices(n, 1), np.nonzero(~np.eye(n, dtype=bool))
    # Roots of a structured matrix may share their s. Noise parts them, and Newton's
    # method takes it out again.
    spread = norm(A - jnp.trace(A) / n * identity) / n
    A += epsilon(A.dtype) ** 0.25 * spread * noise(0, A.ravel()).reshape(n, n)
    P = A - _SHIFT * spread * jnp.diag(q)

    def unpack(entries: Vector) -> tuple[Square, Square]:
        X = jnp.zeros_like(A).at[upper].set(entries[: len(upper[0])])
        V = jnp.zeros_like(A).at[off].set(entries[len(upper[0]) :])
        return X + X.T + jnp.diag(jnp.diagonal(P @ V - V @ P) / q), V

    def equations(entries: Vector) -> Vector:
        X, V = unpack(entries)
        second = P @ V - V @ P - X * q[None, :]
        return jnp.append((P @ X - X @ P.T)[upper], second[off])

    gaps = q[:, None] - q[None, :]
    gaps = jnp.append(gaps[upper], gaps[off])
    matrix = jax.vmap(equations, 1, 1)(jnp.eye(len(gaps), dtype=A.dtype))
    # The gaps multiply s, and a tie makes some zero. So the eigenvalues are reciprocals.
    inverted = lapack.inv(matrix) * gaps[None, :]
    inverted = jnp.where(jnp.isfinite(inverted), inverted, 0)
    reciprocals, vectors = lapack.eig(inverted, compute_left_eigenvectors=False)

    def start(reciprocal: Array, entries: Array) -> Root:
        X = jax.lax.complex(unpack(entries.real)[0], unpack(entries.imag)[0])
        x = X[jnp.argmax(jnp.abs(jnp.diagonal(X)))]
        x, s = _unit(x), (_SHIFT * spread).astype(x.dtype) + 1 / reciprocal
        image = A.astype(x.dtype) @ x - s * q.astype(x.dtype) * x
        return jnp.append(x, jnp.stack([jnp.vdot(x, image), s]))

    return jax.vmap(start, (0, 1))(reciprocals, vectors)


def _unit(x: Complex[Array, " n"]) -> Complex[Array, " n"]:
    return x / norm(x).astype(x.dtype)


class _Box(NamedTuple):
    """A point, and a distance for each of its entries."""

    centre: Root
    radii: Float[Array, " n+2"]
    proved: Flag
    """Whether exactly one root lies within those distances, and it is simple."""

    def conjugate(self) -> "_Box":
        return self._replace(centre=self.centre.conj())


class _Newton(AbstractStrategy):
    """Full steps, with dx normal to x. The residual is F over its rounding error."""

    A: Square
    q: Vector
    on_boundary: Flag

    def init(self, start: Root) -> State:
        box = _Box(start, jnp.zeros_like(start.real), jnp.array(False))
        return State(box, jnp.full((), 2, self.A.dtype), start)

    def step(self, state: State) -> State:
        root = state.memory.at[:-2].set(_unit(state.memory[:-2]))
        F, jacobian = self._linearise(root)
        inverse, rounding = lapack.inv(jacobian), self._rounding(jnp.abs(root))
        # Krawczyk's test: steps with this inverse map the box into itself, and contract.
        radii = 2 * jnp.abs(inverse) @ (jnp.abs(F) + rounding)
        proved = jnp.all(2 * jnp.abs(inverse) @ self._curvature(radii) < radii)
        return State(
            _Box(root, radii, proved),
            jnp.max(jnp.abs(F) / rounding),
            root - inverse @ F,
            kind=StepKind.newton,
        )

    def _linearise(self, root: Root) -> tuple[Root, Complex[Array, "n+2 n+2"]]:
        A, q = self.A.astype(root.dtype), self.q.astype(root.dtype)

        def equations(point: Root) -> Root:
            x, value, s = point[:-2], point[-2], point[-1]
            face = jnp.where(self.on_boundary, jnp.sum(q * x * x), s)
            scale = jnp.vdot(root[:-2], x - root[:-2])
            return jnp.append(A @ x - (value + s * q) * x, jnp.stack([face, scale]))

        return equations(root), jax.jacfwd(equations, holomorphic=True)(root)

    def _rounding(self, sizes: Vector) -> Vector:
        """The error of each equation, at a point whose entries have these sizes."""
        x, q = sizes[:-2], jnp.abs(self.q)
        rows = 1 + (sizes[-2] + sizes[-1] * q) * x
        return (
            2 * epsilon(q.dtype) * jnp.append(rows, jnp.stack([jnp.sum(q * x * x), 1]))
        )

    def _curvature(self, radii: Vector) -> Vector:
        """A bound on the change of the Jacobian within a box, times its radii."""
        x, q = radii[:-2], jnp.abs(self.q)
        rows = (radii[-2] + radii[-1] * q) * x
        return 2 * jnp.append(rows, jnp.stack([jnp.sum(q * x * x), 0]))


def _overlap(first: _Box, second: _Box) -> Flag:
    """Whether two boxes may hold the same root, whose x is defined up to a factor."""
    x, other = first.centre[:-2], second.centre[:-2]
    radii = 2 * (first.radii + second.radii)
    near = jnp.abs(first.centre - second.centre)[-2:] <= radii[-2:]
    return jnp.all(near) & (norm(other - jnp.vdot(x, other) * x) <= norm(radii[:-2]))


def _find_distinct(
    boxes: _Box, on_boundary: Bool[Array, " rows"]
) -> Bool[Array, " rows"]:
    """The proved boxes that overlap no earlier one of their kind."""
    rows = jnp.arange(len(on_boundary))

    def is_new(row: Array) -> Flag:
        box = jax.tree.map(lambda leaf: leaf[row], boxes)
        earlier = boxes.proved & (rows < row) & (on_boundary == on_boundary[row])
        return box.proved & ~jnp.any(
            earlier & jax.vmap(_overlap, (0, None))(boxes, box)
        )

    return jax.lax.map(is_new, rows)


def _sign(box: _Box, q: Vector, on_boundary: Flag) -> tuple[Scalar, Scalar]:
    """What must not be negative at a real root, s or x'Qx, and a bound on its error."""
    x, radii = jnp.abs(box.centre[:-2]), box.radii[:-2]
    depth, error = jnp.sum(q * x * x), jnp.sum(jnp.abs(q) * (2 * x + radii) * radii)
    return (
        jnp.where(on_boundary, box.centre[-1].real, depth),
        jnp.where(on_boundary, box.radii[-1], error),
    )

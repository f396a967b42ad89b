"""The linear systems of the path steps, the Newton steps and the derivative."""

import equinox as eqx
import jax
import jax.numpy as jnp

from .._arrays import LinearMap, Scalar, Vector, divide, largest
from .._cones.rows import Rows
from .._cones.symmetric import positive_part
from .._linalg.dense import LU, Matrix
from .scaled import Scaled


class Condensed(eqx.Module):
    """`[[P + G'G + primal I, E'], [E, -dual I]]`, factorised.

    G holds the cone rows, already weighted, and E the equality rows. Those stay in the
    matrix, as no finite weight stands in for them. The weights span many orders of
    magnitude, so the matrix is balanced first and shifted by its own rounding error.
    """

    scales: Vector
    lu: LU
    primal: float = eqx.field(static=True)
    dual: Scalar | float

    def __init__(
        self, P: Matrix, G: Matrix, E: Matrix, primal: float, dual: Scalar | float
    ):
        self.primal, self.dual = primal, dual
        hessian = P + G.T @ G
        columns = jax.lax.rsqrt(jnp.maximum(jnp.diagonal(hessian), 1))
        rows = divide(1, jnp.max(jnp.abs(E) * columns[None, :], axis=1), 1)
        self.scales = scales = jnp.concatenate([columns, rows])
        corner = jnp.zeros((rows.size, rows.size), P.dtype)
        matrix = jnp.block([[hessian, E.T], [E, corner]])
        rounding = 8 * float(jnp.finfo(P.dtype).eps)
        shifts = [primal * columns**2 + rounding, -dual * rows**2 - rounding]
        balanced = scales[:, None] * matrix * scales[None, :]
        self.lu = LU(_add_diagonal(balanced, jnp.concatenate(shifts)))

    def solve(self, top: Vector, bottom: Vector) -> tuple[Vector, Vector]:
        both = self.scales * self.lu.solve(self.scales * jnp.concatenate([top, bottom]))
        return both[: top.size], both[top.size :]


class NewtonSystem(eqx.Module):
    """`P dx + A'dy = r1` and `V (A dx - r2) = (I - V) dy`, for V at z = y - s.

    This is the Newton system of the projection equations, written in dy = V dz so that
    an inactive row drops out whatever its slack. Redundant rows and degenerate solutions
    make it singular, so `diag(shift I, -shift V)` is added before factorising. Up to
    order `whole_up_to` all rows stay in the matrix, which allows a far smaller shift.
    """

    data: Scaled
    y: Vector
    jacobian: LinearMap
    factors: "LU | _Eliminated"
    shift: float = eqx.field(static=True)

    def __init__(
        self, data: Scaled, z: Vector, whole_up_to: int, smoothing: Scalar | None = None
    ):
        self.data = data
        self.y, self.jacobian = data.cone.dual._linearise(z, smoothing)
        m, n = data.A.shape
        eps = float(jnp.finfo(z.dtype).eps)
        if n + m > whole_up_to and Rows(data.cone).algebra is not None:
            self.shift = eps**0.45
            self.factors = _Eliminated(data, z, smoothing, self.shift)
            return
        self.shift = eps**0.72
        # The transpose is built, as LAPACK reads by columns. Padding and adding compiles
        # to one pass over the matrix, where each concatenation would take its own.
        lower = jnp.concatenate(
            [data.A.T, (1 - self.shift) * jnp.eye(m, dtype=z.dtype)]
        )
        matrix = jnp.pad(jax.vmap(self.jacobian)(lower), ((0, 0), (n, 0)))
        matrix += jnp.pad(data.A, ((n, 0), (0, m)))
        if data.P is not None:
            matrix += data.units.weight * jnp.pad(data.P, (0, m))
        diagonal = jnp.where(jnp.arange(n + m) < n, z.dtype.type(self.shift), -1)
        self.factors = LU(_add_diagonal(matrix, diagonal).T)

    def solve(self, r1: Vector, r2: Vector, passes: int) -> tuple[Vector, Vector]:
        """dx and dy, refined against the system without its shift.

        A correction that does not shrink lies in the null space: it is the part of the
        right-hand side that no step can meet, divided by the shift. That part is then
        taken out and the solve begun again, which leads to the least-squares solution
        of least norm.
        """
        n, data, V = r1.size, self.data, self.jacobian
        rhs = jnp.concatenate([r1, V(r2)])
        if passes == 1:
            step = self.factors.solve(rhs)
            return step[:n], step[n:]
        eps = float(jnp.finfo(rhs.dtype).eps)

        def refine(carry: tuple) -> tuple:
            rhs, step, last, count, _ = carry
            dx, dy = step[:n], step[n:]
            image = [data.times_P(dx) + dy @ data.A, V(data.A @ dx + dy) - dy]
            correction = self.factors.solve(rhs - jnp.concatenate(image))
            size, total = largest(correction), largest(step + correction)
            stuck = size > 0.6 * last
            null = stuck & (size > 16 * eps / self.shift * total)
            # V is the identity on the null space.
            unmet = self.shift * jnp.where(
                jnp.arange(rhs.size) < n, correction, -correction
            )
            done = ~(size > eps**0.5 * total) | (stuck & ~null) | (count + 1 >= passes)
            restart = null & ~done & (count + 2 < passes)
            return (
                jnp.where(restart, rhs - unmet, rhs),
                jnp.where(restart, 0, step + correction),
                jnp.where(restart, jnp.inf, size),
                count + 1,
                done,
            )

        start = rhs, jnp.zeros_like(rhs), jnp.full((), jnp.inf, rhs.dtype), 0, False
        step = jax.lax.while_loop(lambda carry: ~carry[-1], refine, start)[1]
        return step[:n], step[n:]


class _Eliminated(eqx.Module):
    """The shifted Newton system, solved by eliminating dy on the cone rows.

    There `dy = D A dx - R r`, with `R = inv(I - V + shift V)` and `D = R V`, and both
    are diagonal on the Peirce spaces of z.
    """

    data: Scaled
    frame: list
    inverse_weights: Vector
    weights: Vector
    condensed: Condensed

    def __init__(self, data: Scaled, z: Vector, smoothing: Scalar | None, shift: float):
        rows = Rows(data.cone)
        algebra = rows.algebra
        assert algebra is not None
        values, self.frame = algebra._decompose(rows.take(rows.conic, z))
        above = jnp.add(*algebra._pairs(positive_part(values, smoothing)))
        below = jnp.add(*algebra._pairs(positive_part(-values, smoothing)))
        above = jnp.where(below == 0, 1, above)
        self.data = data
        self.inverse_weights = (above + below) / (below + shift * above)
        self.weights = above / (below + shift * above)
        roots = jnp.sqrt(self.weights)
        weigh = jax.vmap(lambda column: algebra._scale(self.frame, roots, column), 1, 1)
        G, E = weigh(rows.take(rows.conic, data.A)), rows.take(rows.equal, data.A)
        self.condensed = Condensed(data.hessian(), G, E, shift, shift)

    def solve(self, rhs: Vector) -> Vector:
        rows, A = Rows(self.data.cone), self.data.A
        assert rows.algebra is not None
        top, bottom = jnp.split(rhs, [A.shape[1]])
        equal = rows.take(rows.equal, bottom)
        conic = rows.algebra._scale(
            self.frame, self.inverse_weights, rows.take(rows.conic, bottom)
        )
        top += rows.place(jnp.zeros_like(equal), conic) @ A
        dx, d_equal = self.condensed.solve(top, equal)
        moved = rows.algebra._scale(
            self.frame, self.weights, rows.take(rows.conic, A @ dx)
        )
        return jnp.concatenate([dx, rows.place(d_equal, moved - conic)])


def _add_diagonal(matrix: Matrix, diagonal: Vector) -> Matrix:
    return matrix + jnp.where(jnp.eye(diagonal.size, dtype=bool), diagonal[None, :], 0)

"""The scaled projection equations of a program, from which its derivatives come.

With `z = y - s` split by Moreau's decomposition and the domain stacked under g,

    F(x, z) = (grad f - J' y, g - s),    dF = [[W, -J' V], [J, I - V]].
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Flag, Scalar, Vector, divide, norm, stop_gradient
from .._cones.rows import Rows
from .._linalg.dense import AbstractInverse, Matrix, PseudoInverse
from .._linalg.tolerances import epsilon, half_precision
from .._newton.implicit import AbstractEquation, sharpened
from .._newton.solution import Answer
from .._newton.stall import Progress
from .._problem.base import default_tolerance
from .._problem.sizes import probes
from .model import LocalModel
from .newton_system import Derivatives, NewtonMatrix
from .scaling import Point, Scaled, equilibrate
from .smooth import AbstractProgram


def scaled_equations(
    program: AbstractProgram, answer: Answer, matrix_free: bool | None
) -> tuple[AbstractEquation, Vector]:
    """The equation that an answer solves, and its root."""
    frozen = stop_gradient(program)
    scaling = equilibrate(LocalModel(frozen, answer))
    y, s = frozen.stacked_multiplier(answer), frozen.stacked_slack(answer)
    x, y, s = scaling.apply(Point(answer.x, y, s))
    # A slope that is infinite at 0, as that of sqrt(x), would give NaN even in a
    # direction that is not used. Just beside 0 it is finite.
    x = jnp.where(x == 0, epsilon(x.dtype) ** 2 * scaling.x_size, x)
    equation = _Equations(Scaled(program, scaling), program.is_large(matrix_free))
    root = jnp.concatenate([x, y - s])
    curved = Rows(program.stacked_cone).curved.any()
    return equation, sharpened(equation, root) if curved else root


class _Equations(AbstractEquation):
    scaled: Scaled
    matrix_free: bool = eqx.field(static=True)

    def _parts(self, root: Vector) -> Point:
        x, z = jnp.split(root, [self.scaled.program.domain.dim])
        s = self.scaled.program.stacked_cone._project(-z)
        return Point(x, z + s, s)

    def residual(self, root: Vector) -> Vector:
        x, y, s = self._parts(root)
        return jnp.concatenate([self.scaled.gradient(x, y), self.scaled.g(x) - s])

    def answer(self, root: Vector) -> Answer:
        return self.scaled.program.unstack(*self.scaled.scaling.undo(self._parts(root)))

    def inverse(self, root: Vector) -> AbstractInverse:
        x, z = jnp.split(root, [self.scaled.program.domain.dim])
        if self.matrix_free:
            return _Refinement(self.scaled, x, z)
        identity = jnp.eye(root.size, dtype=root.dtype)

        def matrix_at(x: Vector) -> Matrix:
            return jax.vmap(_products(self.scaled, x, z)[0], out_axes=1)(identity)

        # An entry of J that the error in x can explain stands for 0, as that of x1 x2
        # does at x2 = 0. Taken at its word, it would hold x1 fixed.
        error = 4 * default_tolerance(x.dtype) * self.scaled.scaling.x_size
        matrix, beside = jax.vmap(matrix_at)(
            jnp.stack([x, x + error * probes(1, x)[0]])
        )
        of_x = np.arange(root.size) < x.size
        vanishes = (jnp.abs(matrix) < jnp.abs(beside - matrix)) & (
            of_x[:, None] != of_x
        )
        return PseudoInverse(jnp.where(vanishes, 0, matrix))


def _products(scaled: Scaled, x: Vector, z: Vector) -> tuple[Callable, Callable]:
    """The products with dF and with its transpose."""
    y, _, V = scaled.split(z)
    at = Derivatives(scaled, x)
    W = at.hessian(y)

    def forward(vector: Vector) -> Vector:
        dx, dz = jnp.split(vector, [x.size])
        dy = V(dz)
        return jnp.concatenate([W(dx) - at.transposed(dy), at.jacobian(dx) + dz - dy])

    def backward(vector: Vector) -> Vector:
        p, q = jnp.split(vector, [x.size])
        return jnp.concatenate([W(p) + at.transposed(q), q - V(at.jacobian(p) + q)])

    return forward, backward


class _Refinement(AbstractInverse):
    """Solves with dF by products alone. A solve that fails gives NaN.

    Adding V / rho to the last block lets z be eliminated, which leaves the definite
    matrix `W + J' D J` for conjugate gradients. Here `D = V (I - V + V / rho)^-1` is
    rho times the projection's Jacobian at `y - rho s`. Iterative refinement then removes
    the added term, and converges also where the multiplier is not unique. Conjugate
    gradients pay for a large rho, so it rises only while the refinement is slow.
    """

    scaled: Scaled
    x: Vector
    z: Vector

    def solve(self, rhs: Vector) -> Vector:
        return self._solve(rhs, transposed=False)

    def solve_transposed(self, rhs: Vector) -> Vector:
        return self._solve(rhs, transposed=True)

    def _solve(self, rhs: Vector, transposed: bool) -> Vector:
        eps = epsilon(rhs.dtype)
        # Rounding errors grow with rho. The aim leaves room for them at its largest
        # value, and a solve with less than a third of the digits has failed.
        largest_rho, aim, acceptable = eps**-0.35, eps**0.6, eps**0.35
        product = _products(self.scaled, self.x, self.z)[transposed]
        size = norm(rhs)
        unit = divide(rhs, size)

        def refine(carry: tuple) -> tuple:
            solution, left, rho, progress, count = carry
            solution = solution + self._approximate(left, rho, transposed)
            before, left = norm(left), unit - product(solution)
            progress = progress.after(norm(left), 0.95)
            slow = (count > 0) & ~(norm(left) < 0.2 * before)
            rho = jnp.where(slow, jnp.minimum(30 * rho, largest_rho), rho)
            return solution, left, rho, progress, count + 1

        def unfinished(carry: tuple) -> Flag:
            _, left, _, progress, count = carry
            return (norm(left) > aim) & ~progress.stalled(5) & (count < 50)

        rho = jnp.full_like(size, 100)
        start = jnp.zeros_like(unit), unit, rho, Progress.start(size), jnp.int32(0)
        solution, left, *_ = jax.lax.while_loop(unfinished, refine, start)
        return jnp.where(norm(left) <= acceptable, size * solution, jnp.nan)

    def _approximate(self, rhs: Vector, rho: Scalar, transposed: bool) -> Vector:
        """The solution with the added term, by conjugate gradients."""
        y, s, _ = self.scaled.split(self.z)
        *_, V = self.scaled.split(y - rho * s)
        at, shift = Derivatives(self.scaled, self.x), half_precision(rhs.dtype)
        matrix = NewtonMatrix(at, at.hessian(y), V, rho, jnp.full_like(rho, shift))
        a, b = jnp.split(rhs, [self.x.size])
        Vb = V(b)
        Tb = b + (rho - 1) * Vb
        reduced = a + at.transposed(-Tb if transposed else rho * Vb)
        rtol = jnp.clip(divide(norm(rhs), rho * norm(reduced)), shift**0.5, 0.01)
        u = matrix.conjugate_gradients(reduced, rtol, 5000)[0]
        Ju = at.jacobian(u)
        VJu = V(Ju)
        rest = rho * VJu if transposed else -Ju - (rho - 1) * VJu
        return jnp.concatenate([u, Tb + rest])

"""Matrix-free linear solves: GMRES, BiCGStab and truncated conjugate gradients."""

import jax
import jax.numpy as jnp
import lineax as lx
from jax.scipy.sparse.linalg import bicgstab

from .._arrays import Flag, LinearMap, Scalar, Vector, divide, norm
from .dense import AbstractInverse


def krylov_solve(
    apply: LinearMap,
    rhs: Vector,
    rtol: Scalar | float,
    *,
    preconditioner: LinearMap | None = None,
    definite: bool = False,
    max_products: int = 1000,
    restart: int = 40,
) -> tuple[Vector, Scalar]:
    """Solve `apply(u) = rhs` by CG if `definite`, else by restarted GMRES.

    Returns u and its recomputed relative residual, which the caller must look at.
    """
    size = norm(rhs)
    unit = divide(rhs, size)
    like = jax.ShapeDtypeStruct(rhs.shape, rhs.dtype)
    precondition = preconditioner or (lambda vector: vector)
    if definite:
        step, _, _ = truncated_cg(apply, unit, rtol, precondition, max_products)
    else:
        # Lineax also waits for its last update to fall below the tolerance, which costs
        # a whole cycle. In these large units the residual alone decides.
        stretch = 2.0 ** (jnp.finfo(rhs.dtype).nmant // 2 + 8)
        cycles = 1 + -(-max_products // restart)
        solver = lx.GMRES(0, rtol, norm=norm, max_steps=cycles, restart=restart)  # pyright: ignore[reportArgumentType]
        # Preconditioning on the right keeps the true residual as the one minimised.
        operator = lx.FunctionLinearOperator(
            lambda u: stretch * apply(precondition(u)), like
        )
        # `compute` is called directly: `linear_solve` would bring its derivative rule.
        step, *_ = solver.compute(solver.init(operator, {}), unit, {})
        step = stretch * precondition(step)
    return size * step, norm(apply(step) - unit)


def stabilised_solve(
    apply: LinearMap,
    rhs: Vector,
    rtol: Scalar | float,
    preconditioner: LinearMap | None,
    max_steps: int,
    guess: Vector | None = None,
) -> tuple[Vector, Scalar]:
    """Solve by BiCGStab, for the solution and its recomputed relative residual.

    Restarted GMRES stagnates where eigenvalues cluster, and costs more per product; this
    can fail near imaginary ones. Unlike Lineax's, JAX's version survives an exact half
    step. The guess is for the right side scaled to norm 1.
    """
    length = norm(rhs)
    unit = divide(rhs, length)
    steps = min(max_steps, 4 * rhs.size)
    u, _ = bicgstab(apply, unit, guess, tol=rtol, maxiter=steps, M=preconditioner)  # pyright: ignore[reportArgumentType]
    return length * u, norm(apply(u) - unit)


def truncated_cg(
    apply: LinearMap,
    rhs: Vector,
    rtol: Scalar | float,
    precondition: LinearMap,
    max_products: int,
) -> tuple[Vector, Vector, Scalar]:
    """Conjugate gradients that stop at curvature that is not positive (Steihaug, 1983).

    Lineax's CG steps through such curvature, and its result is then no direction of
    descent. Returns the last iterate, the direction of negative curvature or else zero,
    and the relative residual of the recurrence.
    """
    size = norm(rhs)

    def advance(carry: tuple) -> tuple:
        u, left, direction, last, _, count = carry
        smoothed = precondition(left)
        weight = jnp.sum(left * smoothed)
        direction = smoothed + divide(weight, last) * direction
        image = apply(direction)
        curvature = jnp.sum(direction * image)
        length = jnp.where(curvature > 0, weight / curvature, 0)
        u, left = u + length * direction, left - length * image
        return u, left, direction, weight, curvature, count + 1

    def unfinished(carry: tuple) -> Flag:
        _, left, _, _, curvature, count = carry
        return (jnp.sum(left**2) > rtol**2) & (curvature > 0) & (count < max_products)

    zero, nought = jnp.zeros_like(rhs), jnp.zeros_like(size)
    start = zero, divide(rhs, size), zero, nought, nought + 1, jnp.int32(0)
    u, left, direction, _, curvature, _ = jax.lax.while_loop(unfinished, advance, start)
    return size * u, jnp.where(curvature < 0, direction, 0), norm(left)


class KrylovInverse(AbstractInverse):
    """GMRES for the implicit rule. A solve that fails gives NaN, not a wrong answer."""

    apply: LinearMap
    preconditioner: LinearMap | None = None
    max_products: int = 4000

    def solve(self, rhs: Vector) -> Vector:
        return self._solve(self.apply, self.preconditioner, rhs)

    def solve_transposed(self, rhs: Vector) -> Vector:
        def transpose(linear_map: LinearMap) -> LinearMap:
            return lambda vector: jax.linear_transpose(linear_map, rhs)(vector)[0]

        preconditioner = self.preconditioner and transpose(self.preconditioner)
        return self._solve(transpose(self.apply), preconditioner, rhs)

    def _solve(
        self, apply: LinearMap, preconditioner: LinearMap | None, rhs: Vector
    ) -> Vector:
        rtol = float(jnp.finfo(rhs.dtype).eps) ** 0.65
        solution, error = krylov_solve(
            apply,
            rhs,
            rtol,
            preconditioner=preconditioner,
            max_products=self.max_products,
        )
        return jnp.where(error <= rtol**0.6, solution, jnp.nan)

"""Matrix-free linear solves, by Lineax's Krylov methods."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import lineax as lx

from .._arrays import Scalar, Vector, divide, norm
from .linear import AbstractInverse

LinearMap = Callable[[Vector], Vector]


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
    tags = lx.positive_semidefinite_tag if definite else ()
    precondition = preconditioner or (lambda vector: vector)
    if definite:
        solver = lx.CG(0, rtol, norm=norm, stabilise_every=None, max_steps=max_products)  # pyright: ignore[reportArgumentType]
        operator = lx.FunctionLinearOperator(apply, like, tags)
        options = {
            "preconditioner": lx.FunctionLinearOperator(precondition, like, tags)
        }
    else:
        # Preconditioning on the right keeps the true residual as the one minimised.
        cycles = 1 + -(-max_products // restart)
        solver = lx.GMRES(0, rtol, norm=norm, max_steps=cycles, restart=restart)  # pyright: ignore[reportArgumentType]
        operator = lx.FunctionLinearOperator(lambda u: apply(precondition(u)), like)
        options = {}
    # `compute` is called directly: `linear_solve` would bring its derivative rule.
    step, *_ = solver.compute(solver.init(operator, options), unit, options)  # pyright: ignore[reportArgumentType]
    step = step if definite else precondition(step)
    return size * step, norm(apply(step) - unit)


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

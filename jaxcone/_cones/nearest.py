"""The point of M K nearest to x, by Newton's method.

It is M u, where u = project(z) onto K and z solves equation (2.2) of Armijo, Bello-Cruz
and Haeser,

    M'(M u - x) + z - u = 0.

The Jacobian is singular if M has a kernel. So the steps smooth the projection by mu and
add mu u to the equation, and mu falls to rounding level. Where u is not unique, this
path ends in the relative interior of the solutions, which is where the implicit rule
gives the true derivative of M u.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Flag, Scalar, Vector, divide, norm, stop_gradient
from .._backend import lapack
from .._linalg.dense import LU, Matrix
from .._newton.driver import RUNNING, AbstractStrategy, Limits, State, iterate
from .._newton.implicit import AbstractEquation, differentiable
from .._newton.line_search import backtrack
from .._newton.solution import Answer
from .._newton.status import Status
from .base import AbstractCone
from .product import as_product


@jax.jit
@jax.default_matmul_precision("highest")
def nearest_image(matrix: Matrix, cone: AbstractCone, x: Vector) -> Vector:
    """The projection of x onto the image of the cone, or NaN if it is not verified."""
    matrix = matrix * _column_scales(stop_gradient(matrix), cone)[None, :]
    values = lapack.svd(stop_gradient(matrix), compute_uv=False)
    top = jnp.where(values[0] == 0, 1, values[0])
    size = norm(stop_gradient(x))
    unit = jnp.where(size == 0, 1, size)
    equation = _Equation(matrix / top, cone, x / unit)

    fixed = stop_gradient(equation)
    eps = float(jnp.finfo(x.dtype).eps)
    path = _Path(fixed, fixed.matrix.T @ fixed.matrix)
    run = iterate(path, None, Limits(4 * eps, 300))
    verified = _verify(fixed, run.point, values / top) | (size == 0)
    answer = fixed.answer(run.point)
    answer = Answer(jnp.where(size == 0, 0, answer.x), answer.y, answer.s, answer.value)
    answer = differentiable(equation, run.point, answer, verified)
    return jnp.where(verified, unit * answer.x, jnp.full_like(x, jnp.nan))


def _column_scales(matrix: Matrix, cone: AbstractCone) -> Vector:
    """One factor for each block of the cone, which leaves the image as it is."""
    layout = as_product(cone)._layout
    parts = [
        jnp.broadcast_to(divide(1, jax.vmap(norm)(part), 1)[:, None], part.shape[:2])
        for part in layout.split(matrix.T)
    ]
    return layout.join(parts, matrix[0])


class _Equation(AbstractEquation):
    matrix: Matrix
    cone: AbstractCone
    x: Vector

    def gradient(self, u: Vector) -> Vector:
        return (self.matrix @ u - self.x) @ self.matrix

    def residual(self, root: Vector) -> Vector:
        u = self.cone._project(root)
        return self.gradient(u) + (root - u)

    def answer(self, root: Vector) -> Answer:
        u = self.cone._project(root)
        return Answer(self.matrix @ u, u - root, u, jnp.zeros((), u.dtype))


def _verify(equation: _Equation, z: Vector, values: Float[Array, " rank"]) -> Flag:
    """Whether the residual F is near rounding, and small for the conditioning.

    With full column rank, M u is within norm(F) / (least singular value) of the truth.
    Otherwise norm(u) stands in for that condition number; it grows without limit where
    the nearest point of the closure is missing from the image.
    """
    eps = float(jnp.finfo(z.dtype).eps)
    error, size = norm(equation.residual(z)), 1 + norm(z)
    least = jnp.min(jnp.where(values > 4 * z.size**0.5 * eps, values, 1))
    condition = jnp.maximum(size, 1 / least)
    return (error <= eps**0.7 * size) & (error * condition <= eps ** (1 / 3))


class _Memory(NamedTuple):
    """The pair u in K and y in its dual, with `u o y = mu e`."""

    u: Vector
    y: Vector
    mu: Scalar


class _Path(AbstractStrategy):
    """Newton steps in z = u - y / weight, with the weight that balances the two parts.

    Unbalanced, a step along a curved boundary would swamp a small multiplier.
    """

    equation: _Equation
    gram: Matrix

    def _state(self, memory: _Memory) -> State:
        z = memory.u - memory.y
        size = 1 + norm(z)
        # A long u signals a small singular value, which magnifies the bias from mu.
        error = jnp.maximum(norm(self.equation.residual(z)) / size, memory.mu * size**2)
        spent = memory.mu < float(jnp.finfo(z.dtype).eps) ** 2 / 100
        return State(
            z, error, memory, status=jnp.where(spent, int(Status.stalled), RUNNING)
        )

    def init(self, start: None) -> State:
        mu = jnp.asarray(1 / len(self.gram), self.gram.dtype)
        u = self.equation.cone._project(jnp.zeros_like(self.gram[0]), mu)
        return self._state(_Memory(u, u, mu))

    def step(self, state: State) -> State:
        u, y, mu = state.memory
        cone, eps = self.equation.cone, float(jnp.finfo(u.dtype).eps)
        weight = jnp.clip(norm(y) / (1 + norm(u)), eps**0.5, 1)
        z, eye = u - y / weight, jnp.eye(u.size, dtype=u.dtype)

        def smoothed(z: Vector, u: Vector) -> Vector:
            return self.equation.gradient(u) + mu * u + weight * (z - u)

        u, jacobian = cone._linearise(z, mu / weight)
        V = jax.vmap(jacobian)(eye)
        lu = LU((self.gram + (mu + 8 * eps) * eye) @ V + weight * (eye - V))
        direction = -lu.solve(smoothed(z, u))

        # Measured through the Jacobian, progress does not depend on M's conditioning.
        def evaluate(length: Scalar) -> tuple[Scalar, tuple[Vector, Vector, Scalar]]:
            trial = z + length * direction
            u = cone._project(trial, mu / weight)
            error = smoothed(trial, u)
            return norm(lu.solve(error)), (u, weight * (u - trial), norm(error))

        merit, floor = norm(direction), 4 * eps * (1 + norm(u))
        trial = backtrack(evaluate, merit + floor, -merit, tries=20)
        u, y, error = trial.result
        centred = (trial.length == 1) & (trial.merit <= merit / 4)
        mu = jnp.where(centred | (error <= floor), mu / 10, mu)
        return self._state(_Memory(u, y, mu))

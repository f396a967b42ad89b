"""Each kind of problem, linearised at a solution and put in units of order one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Vector
from .._backend.tracing import jit
from .._complementarity.problem import (
    AbstractComplementarity,
    Complementarity,
    MixedComplementarity,
)
from .._complementarity.residual import off_poles
from .._cones import Orthant, Product, Zero
from .._cones.base import AbstractCone
from .._cones.product import as_product
from .._eigen.problem import Eigenproblem
from .._newton.solution import Answer
from .._nonlinear.smooth import AbstractProgram


class Model(NamedTuple):
    """`H dx = G'dy` with `ds = G dx`, for complementary s in the cone and y."""

    cone: AbstractCone
    s: np.ndarray
    y: np.ndarray
    H: np.ndarray
    """The Hessian of the Lagrangian, or the Jacobian of y in x."""
    G: np.ndarray | None = None
    """The Jacobian of the constraints; None where s is x itself."""
    border: np.ndarray | None = None
    """(B + 2 lambda C) x, by which y falls as the eigenvalue rises."""


def program_model(
    program: AbstractProgram,
    cone: AbstractCone,
    domain: bool,
    answer: Answer,
    tol: float,
) -> Model:
    """The model of a program. If `domain` is set, that cone becomes more constraints."""
    gradient, G, H = _numpy(*_program_derivatives(program, answer.x, answer.y))
    x, y, s = _numpy(answer.x, answer.y, answer.s)
    if domain:
        cone = Product(cone, program.domain)
        s, y = np.append(s, x), np.append(y, gradient - y @ G)
        G = np.vstack([G, np.eye(x.size)])

    # Ruiz's scaling of [[H, G'], [G, 0]], with the size of H left out of it.
    rows, columns = np.ones(len(G)), np.ones(x.size)
    for _ in range(10):
        scaled = rows[:, None] * G * columns
        curvature = columns[:, None] * H * columns
        stack = np.vstack([scaled, curvature / (_size(curvature) or 1)])
        columns = columns * _inverse_root(np.abs(stack).max(axis=0))
        rows = rows * _inverse_root(_by_block(cone, np.abs(scaled).max(axis=1)))
    G, H = rows[:, None] * G * columns, columns[:, None] * H * columns
    slope = _size(columns * gradient)
    length = _length(x / columns, slope, H, tol)
    force = max(slope, _size(H) * length) or 1
    s = np.where(s == np.inf, 1, rows * s / length)
    return Model(cone, s, y / rows / force, H * length / force, G)


def complementarity_model(problem: AbstractComplementarity, answer: Answer) -> Model:
    """The model in the solver's own units, in which each block has its own scale."""
    rows, columns, H = _numpy(*_function_jacobian(problem, answer.x))
    x, y = _numpy(answer.x, answer.y)
    x, y, H = x / columns, rows * y, rows[:, None] * H * columns
    if isinstance(problem, Complementarity):
        return Model(problem.cone, x, y, H)
    assert isinstance(problem, MixedComplementarity)
    lower, upper = _numpy(problem.lower, problem.upper)
    return _box_model(lower / columns, upper / columns, x, y, H)


def _box_model(
    lower: np.ndarray, upper: np.ndarray, x: np.ndarray, y: np.ndarray, H: np.ndarray
) -> Model:
    """Near x a box is a cone: each entry is fixed, or measured from its nearer bound."""
    from_lower = (x - y) - lower <= upper - (x - y)
    sign = np.where(from_lower, 1.0, -1.0)
    # Any distance of 1 or more, infinity included, is that of an inactive bound.
    s = np.minimum(np.where(from_lower, x - lower, upper - x), 1)
    fixed = lower == upper
    order = np.argsort(~fixed, kind="stable")
    cone = Product(Zero(int(fixed.sum())), Orthant(int((~fixed).sum())))
    H = (sign[:, None] * H * sign)[np.ix_(order, order)]
    return Model(cone, s[order], (sign * y)[order], H)


def eigen_model(problem: Eigenproblem, answer: Answer, tol: float) -> Model:
    x, y, (A, B, C) = *_numpy(answer.x, answer.y), _numpy(*_pencil(problem, answer.x))
    value = float(answer.value)
    terms = np.abs(A) + np.abs(value * B) + np.abs(value**2 * C)
    H, slope = A - value * B - value**2 * C, (B + 2 * value * C) @ x

    # The terms that H is a sum of, and not H, bound its rounding errors.
    terms, scales = np.maximum(terms, terms.T), np.ones(x.size)
    for _ in range(10):
        sizes = (scales[:, None] * terms * scales).max(axis=1)
        scales = scales * _inverse_root(_by_block(problem.cone, sizes))
    x, y, H = x / scales, y * scales, scales[:, None] * H * scales
    length = _length(x, _size(y), scales[:, None] * terms * scales, tol)
    border = scales * slope / (_size(scales * slope) or 1)
    force = length if terms.any() else _size(y) or 1
    return Model(problem.cone, x / length, y / force, H, border=border)


def _length(x: np.ndarray, force: float, H: np.ndarray, tol: float) -> float:
    """The size of x, unless x is zero to within the accuracy that the force implies."""
    return max(_size(x), tol * force / _size(H) if H.any() else 0) or 1


def _size(array: np.ndarray) -> float:
    return float(np.abs(array).max(initial=0))


def _inverse_root(sizes: np.ndarray) -> np.ndarray:
    return 1 / np.sqrt(np.where(sizes > 0, sizes, 1))


def _by_block(cone: AbstractCone, sizes: np.ndarray) -> np.ndarray:
    """The largest size in each entry's block: only a common factor keeps the cone."""
    layout, sizes = as_product(cone)._layout, sizes.copy()
    for place in layout.split(np.arange(cone.dim)):  # pyright: ignore[reportArgumentType]
        sizes[place] = sizes[place].max(axis=1, keepdims=True)
    return sizes


def _numpy(*arrays: jax.Array) -> list[np.ndarray]:
    return [np.asarray(array, float) for array in arrays]


@jit
def _program_derivatives(program: AbstractProgram, x: Vector, y: Vector) -> tuple:
    hessian = jax.hessian(lambda x: program.f(x) - jnp.sum(y * program.g(x)))(x)
    return jax.grad(program.f)(x), jax.jacfwd(program.g)(x), hessian


@jit
def _function_jacobian(problem: AbstractComplementarity, x: Vector) -> tuple:
    units, near = (
        problem._units(x),
        off_poles(problem._function, problem._set, x),
    )
    return units.rows, units.columns, jax.jacfwd(problem._function)(near)


@jit
def _pencil(problem: Eigenproblem, x: Vector) -> tuple:
    A, B, C = jax.jacfwd(problem._products)(x)
    return A, B, jnp.zeros_like(A) if C is None else C

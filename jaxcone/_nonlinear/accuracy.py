"""The error in the KKT conditions of a nonlinear program, relative to its data.

Each condition is divided by how much it would change if x and y moved by their own
size, so the error is a backward error. It is the same for any multiple of f or of a
block of g, and it has a scale also where the gradient vanishes at the solution.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._arrays import Scalar, Vector, divide, largest
from .._cones.base import AbstractCone
from .._newton.solution import Answer
from .._problem.sizes import by_block, slopes


def kkt_error(
    objective: Callable[[Vector], Scalar],
    constraint: Callable[[Vector], Vector],
    cone: AbstractCone,
    domain: AbstractCone,
    answer: Answer,
) -> Scalar:
    """The largest relative error in stationarity, feasibility and complementarity."""
    x, y, s = answer.x, answer.y, answer.s
    eps = float(jnp.finfo(x.dtype).eps)
    # No entry counts as smaller than this share of the largest: rounding spreads.
    least = eps ** (1 / 6)

    def conditions(point: Vector) -> tuple[Vector, Vector, Vector]:
        x, y = jnp.split(point, [domain.dim])
        g, pull_back = jax.vjp(constraint, x)
        gradient = jax.grad(objective)(x)
        return gradient, gradient - pull_back(y)[0], g

    lengths = jnp.abs(x) + least * jnp.maximum(largest(x), 1)
    point, wide = jnp.concatenate([x, y]), jnp.concatenate([lengths, jnp.abs(y)])
    # The last move is for points so near the edge of f's domain that the others leave it.
    moves = [(h, wide) for h in (least, eps**0.25, eps**0.25)]
    moves.append((eps**0.5, jnp.abs(point)))
    (gradient, reduced, g), (_, forces, rows) = slopes(conditions, point, moves)

    forces = forces + jnp.abs(gradient)
    forces = by_block(domain, forces + least * largest(forces))
    lengths, rows = by_block(domain, lengths), by_block(cone, rows + jnp.abs(g))
    prices = by_block(cone, jnp.abs(y)) + divide(largest(forces * lengths), rows)
    errors = [
        _natural(domain, x / lengths, divide(reduced, forces, reduced)),
        divide(g - s, rows, g - s),
        _natural(cone, divide(s, rows), divide(y, prices)),
    ]
    error = largest(jnp.concatenate(errors))
    finite = jnp.isfinite(answer.value) & jnp.all(jnp.isfinite(forces))
    return jnp.where(finite, error, jnp.nan)


def _natural(cone: AbstractCone, s: Vector, y: Vector) -> Vector:
    """Zero exactly if s is in the cone, y is in its dual, and they are orthogonal."""
    return s - cone._project(s - y)

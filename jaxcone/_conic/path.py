"""A predictor-corrector step along the central path of the homogeneous embedding.

The embedding (Goulart and Chen, "Clarabel: an interior-point solver for conic programs
with quadratic objectives") asks for s in K, y in K* and tau, kappa >= 0 with

    rx = P x + A'y + q tau = 0,    ry = A x + s - b tau = 0,
    kappa + q'x + b'y + x'Px / tau = 0,    s o y = mu e,    tau kappa = mu.

Write the step as t = dtau / tau times the current point, plus a remainder. To shrink the
residuals by the factor 1 - eta, the remainder solves, with theta = eta + t and in
Nesterov-Todd coordinates on the cone rows,

    P dx + A'dy = -theta rx,    A dx + ds = -theta ry,
    ds + dy = -(1 + 2 t) v - v \\ (correction - (1 - eta) mu e),
    t (s'y + tau kappa) = rx'dx - ry'dy - <e, correction> - correction of tau kappa.

Neither q nor b appears, so nothing large cancels near a solution or beside a huge bound.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._arrays import Flag, Scalar, Vector, divide, largest
from .._cones.nesterov_todd import NesterovTodd
from .._cones.rows import Rows
from .._linalg.dense import Matrix
from .scaled import Point, Scaled
from .systems import Condensed


def centre(data: Scaled) -> Point:
    """A point on the path with mu = 1, whose slacks are as large as their bounds."""
    rows, units = Rows(data.cone), data.units
    assert rows.algebra is not None
    zeros = jnp.zeros(rows.equal.size, units.b.dtype)
    identity = rows.place(zeros, rows.algebra._identity(zeros.dtype))
    size = jnp.maximum(units.bounds, 1)
    return Point(jnp.zeros_like(units.q), identity / size, identity * size)


class _Direction(NamedTuple):
    """The remainder dx and dy, with its scaled ds and dy, and the step along them."""

    dx: Vector
    d_equal: Vector
    dy: Vector
    ds: Vector
    theta: Scalar
    t: Scalar
    t_kappa: Scalar
    reach: Scalar
    """The longest step that stays in the cones, up to 2."""


def path_step(data: Scaled, point: Point) -> Point:
    """One step of Mehrotra's method from a point inside the cones."""
    rows, units, A = Rows(data.cone), data.units, data.A
    algebra = rows.algebra
    assert algebra is not None
    x, y, s, tau, kappa = point.parts()
    Px, Ax, Ay = data.products(x, y)
    rx, ry = Px + Ay + units.q * tau, Ax + s - units.b * tau

    scaling = NesterovTodd(algebra, rows.take(rows.conic, s), rows.take(rows.conic, y))
    scaled = jax.vmap(scaling.scale_slack, 1, 1)
    G, E = scaled(rows.take(rows.conic, A)), rows.take(rows.equal, A)
    r_conic, r_equal = (
        scaling.scale_slack(rows.take(rows.conic, ry)),
        rows.take(rows.equal, ry),
    )
    v, e = scaling.point(x), algebra._identity(x.dtype)
    gap = jnp.sum(v * v) + tau * kappa
    mu = gap / (jnp.sum(e * e) + 1)
    eps = float(jnp.finfo(x.dtype).eps)
    # Once the equalities hold, a larger shift keeps rounding errors from moving y where
    # it is not unique. Before that it would hide a contradiction among them.
    holding = largest(r_equal) <= eps**0.5 * tau
    dual = jnp.where(holding, x.dtype.type(eps**0.85), eps**1.2)
    system = Condensed(data.hessian(), G, E, primal=eps**1.2, dual=dual)
    accuracy = 1e-3 * largest(jnp.concatenate([rx, r_equal]))

    def direction(_: int, last: _Direction) -> _Direction:
        """The predictor if `last` is zero, and else the corrector to `last`."""
        centring = jnp.where(last.reach == 0, 0, (1 - jnp.minimum(last.reach, 1)) ** 3)
        eta = 1 - centring
        correction = algebra._product(last.ds + last.t * v, last.dy + last.t * v)
        scalar_correction = tau * kappa * last.t * last.t_kappa
        fixed = (1 - 2 * eta) * v + scaling.divide(correction - centring * mu * e)

        # The remainder is theta times the first solution, plus the second.
        rhs = (-rx, 0 * rx), (-r_equal, 0 * r_equal), (2 * v - r_conic, fixed)
        solve = functools.partial(_solve, data, system, G, E, accuracy)
        dx, d_equal, dy = jax.vmap(solve)(tuple(map(jnp.stack, rhs)))  # pyright: ignore[reportArgumentType]
        both = jnp.concatenate([dx, d_equal, dy], axis=1)
        work = jnp.sum(
            both * jnp.concatenate([rx, -r_equal, -r_conic])[None, :], axis=1
        )
        spent = jnp.sum(e * correction) + scalar_correction
        theta = (eta * gap + work[1] - spent) / (gap - work[0])
        dx, d_equal, dy = (theta * part[0] + part[1] for part in (dx, d_equal, dy))
        ds = -(fixed + 2 * theta * v) - dy
        t = theta - eta
        t_kappa = (centring * mu - scalar_correction) / (tau * kappa) - 1 - t
        rates = jax.vmap(scaling.approach)(jnp.stack([ds + t * v, dy + t * v]))
        rate = jnp.max(jnp.append(rates, jnp.stack([-t, -t_kappa])), initial=0.5)
        return _Direction(dx, d_equal, dy, ds, theta, t, t_kappa, 1 / rate)

    # A loop, so that the solves are compiled once for both.
    blank = _Direction(*map(jnp.zeros_like, (x, r_equal, v, v, tau, tau, tau, tau)))
    step = jax.lax.fori_loop(0, 2, direction, blank)

    # A short reach means a poorly centred point, which should keep off the boundary.
    length = jnp.minimum((0.9 + 0.09 * jnp.minimum(step.reach, 1)) * step.reach, 1)
    dy = rows.place(step.d_equal, scaling.unscale_multiplier(step.dy))
    ds = jnp.where(rows.mask(rows.equal), 0, -step.theta * ry - A @ step.dx)
    keep = 1 + length * step.t
    return Point(
        keep * x + length * step.dx,
        keep * y + length * dy,
        keep * s + length * ds,
        keep * tau,
        (1 + length * step.t_kappa) * kappa,
    )


def _solve(
    data: Scaled,
    system: Condensed,
    G: Matrix,
    E: Matrix,
    accuracy: Scalar,
    rhs: tuple[Vector, Vector, Vector],
) -> tuple[Vector, Vector, Vector]:
    """dx, de and dy from `P dx + E'de + G'dy`, `E dx` and `G dx - dy`.

    Near the end of the path, forming G'G loses its smallest eigenvalues to rounding.
    Products with G and G' keep them, so the first solution is refined by minimal-residual
    steps (GCR), each of which recovers about one.
    """
    top, middle, bottom = rhs
    n, p = top.size, middle.size
    passes = min(max(n // 4, 6), 24)

    def refine(carry: tuple) -> tuple:
        solution, error, steps, images, count = carry
        dx, de = system.solve(error[:n], error[n:])
        dy = G @ dx
        step = jnp.concatenate([dx, de, dy])
        image = jnp.concatenate(
            [
                data.times_P(dx) + system.primal * dx + de @ E + dy @ G,
                E @ dx - system.dual * de,
            ]
        )
        overlap = images @ image
        step, image = step - overlap @ steps, image - overlap @ images
        square, along = jnp.sum(image[None, :] * jnp.stack([image, error]), axis=1)
        length = jnp.where(count == 0, 1, divide(along, square))
        unit = divide(1, jnp.sqrt(square))
        unit = jnp.where(count == 0, 0, unit)
        return (
            solution + length * step,
            error - length * image,
            jax.lax.dynamic_update_index_in_dim(steps, unit * step, count, 0),
            jax.lax.dynamic_update_index_in_dim(images, unit * image, count, 0),
            count + 1,
        )

    def unfinished(carry: tuple) -> Flag:
        _, error, *_, count = carry
        return (count == 0) | ((count < passes) & (largest(error) > accuracy))

    solution = jnp.concatenate([jnp.zeros(n + p, top.dtype), -bottom])
    error = jnp.concatenate([top + bottom @ G, middle])
    memory = (jnp.zeros((passes, part.size), top.dtype) for part in (solution, error))
    solution = jax.lax.while_loop(unfinished, refine, (solution, error, *memory, 0))[0]
    return solution[:n], solution[n : n + p], solution[n + p :]

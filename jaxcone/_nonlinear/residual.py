"""The residual of a nonlinear program: a componentwise backward error, and a forward one.

Each condition is divided, block by block, by the size of its own terms (Oettli and
Prager), with every unknown counted at its size X or Y between a floor and a ceiling:

    r = grad f - J'y    by    abs(q) + abs(W) X + abs(J)' Y,
    g - s               by    abs(b) + abs(J) X.

W is the Hessian of the Lagrangian; `model` defines the rest. Membership of the cones and
orthogonality are measured apart.

A heavy term in W would hide the light ones from that, so the relative distance from x to
the solution of the linearised conditions counts too, divided by the growth limit G.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._arrays import Flag, Scalar, Vector, divide, largest, matmul
from .._cones import Product
from .._cones.base import AbstractCone
from .._linalg.tolerances import growth_limit, half_precision, rounding
from .._newton.linearised import LARGEST_ORDER, solve_linearised
from .._problem.base import default_tolerance
from .._problem.sizes import by_block
from .model import LocalModel, Sizes
from .scaling import Point


class Errors(NamedTuple):
    """How far a point is from the KKT conditions."""

    backward: Scalar
    """NaN if f has no value."""
    forward: Scalar
    correction: Point | None
    """The stacked solution of the linearised conditions, for a program of small order."""
    settled: Flag
    """Whether that solution was found."""

    @property
    def residual(self) -> Scalar:
        return jnp.maximum(
            self.backward, self.forward / growth_limit(self.forward.dtype)
        )


def kkt_errors(model: LocalModel, needed: Flag | bool = True) -> Errors:
    """The errors at the model's point. The forward one is 0 unless `needed`."""
    dtype, sizes = model.x.dtype, model.sizes
    if model.x.size + model.y.size > LARGEST_ORDER:
        backward = _backward_error(model, sizes)
        return Errors(backward, jnp.zeros_like(backward), None, jnp.array(False))

    forward, correction, amplification, settled = _forward_error(model, sizes, needed)
    # Where heavy terms cancel, x exceeds its scale by up to the condition number. In the
    # constraints, that excuses only rounding.
    growth = jnp.maximum(
        jnp.minimum(model.x, amplification * model.x_scale) - sizes.x, 0
    )
    share = rounding(dtype) / default_tolerance(dtype)
    sizes = sizes._replace(
        x=sizes.x + growth,
        stationarity=sizes.stationarity + model.W(growth),
        feasibility=sizes.feasibility + share * model.J(growth),
    )
    return Errors(_backward_error(model, sizes), forward, correction, settled)


def _backward_error(model: LocalModel, sizes: Sizes) -> Scalar:
    program, (x, y, s) = model.program, (model.answer.x, model.answer.y, model.answer.s)
    # Terms may cancel inside the gradient. In a sum of squares they are sqrt(f W) in size.
    curvature = model.W(sizes.x) / sizes.x
    value = jnp.abs(model.weight * model.answer.value)
    hidden = jnp.minimum(curvature, jnp.sqrt(value) * jnp.sqrt(curvature))
    terms = sizes.stationarity + hidden / growth_limit(x.dtype)
    r = _relative(program.domain, model.reduced, terms)
    errors = [
        _complementarity(program.domain, x / sizes.x, r) if program.confined else r,
        _relative(program.cone, model.g - s, sizes.feasibility),
        _complementarity(program.cone, divide(s, sizes.feasibility, s), y / sizes.y),
    ]
    error = largest(jnp.concatenate(errors))
    return jnp.where(jnp.isfinite(value + largest(model.reduced)), error, jnp.nan)


def _forward_error(
    model: LocalModel, sizes: Sizes, needed: Flag | bool
) -> tuple[Scalar, Point, Scalar, Flag]:
    """The error, the correction, the amplification, and whether it settled.

    The conditions say that (x, y) in `C x K*` is complementary to (r, g), whose Jacobian
    is `[[W, -J'], [J, 0]]`.
    """
    program, answer, n = model.program, model.answer, model.x.size
    cone, dtype = Product(program.domain, program.cone.dual), model.x.dtype
    W, J = model.matrices()
    M = jnp.block([[W, -J.T], [J, jnp.zeros((len(J), len(J)), dtype)]])
    value, slack = (jnp.concatenate([model.reduced, s]) for s in (model.g, answer.s))
    columns = jnp.concatenate(
        [jnp.maximum(sizes.x, model.x), jnp.maximum(sizes.y, model.y)]
    )
    constants = jnp.concatenate([model.q, model.b])
    terms = by_block(cone, matmul(jnp.abs(M), columns) + constants + jnp.abs(value))
    rows = divide(1, terms, 1)

    w, value = jnp.concatenate([answer.x, answer.y]) / columns, rows * value
    near = growth_limit(dtype) * default_tolerance(dtype)
    found = solve_linearised(
        rows[:, None] * M * columns[None],
        w,
        value,
        cone._linearise,
        needed & (largest(w - cone._project(w - value)) <= near),
        guess=w - rows * slack,
        # This keeps the matrix regular where the constraints are dependent.
        shift=jnp.pad(jnp.full_like(answer.y, half_precision(dtype)), (n, 0)),
    )
    x, y = jnp.split(columns * found.point, [n])
    r, s = jnp.split(found.value / rows, [n])
    if program.confined:
        y, s = jnp.concatenate([y, r]), jnp.concatenate([s, x])
    error = jnp.max(found.distance[:n], initial=0)
    return error, Point(x, y, s), found.amplification, found.settled


def _relative(cone: AbstractCone, error: Vector, size: Vector) -> Vector:
    """The error over the size, kept below 1 by a factor that a whole block shares."""
    return divide(error, size + by_block(cone, jnp.abs(error)))


def _complementarity(cone: AbstractCone, s: Vector, y: Vector) -> Vector:
    """The errors in `s in K`, `y in K*`, `<s, y> = 0` and `s = project(s - y)`.

    The last alone would lose y beside a huge s. The others alone would let s turn along
    a curved boundary by the square root of the tolerance.
    """
    inside, outside, natural = jax.vmap(cone._project)(jnp.stack([s, -y, s - y]))
    products = by_block(cone, s * y, jnp.mean)
    return jnp.concatenate([s - inside, outside, products, s - natural])

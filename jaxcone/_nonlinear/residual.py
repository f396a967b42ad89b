"""The residual of a nonlinear program: a componentwise backward error.

Each condition is divided, block by block, by the size of its own terms (Oettli and
Prager), with every unknown counted at its size X or Y between a floor and a ceiling:

    r = grad f - J'y    by    abs(q) + abs(W) X + abs(J)' Y,
    g - s               by    abs(b) + abs(J) X.

W is the Hessian of the Lagrangian; `model` defines the rest.
"""

import jax
import jax.numpy as jnp

from .._arrays import Scalar, Vector, divide, largest
from .._cones.base import AbstractCone
from .._linalg.tolerances import growth_limit
from .._problem.sizes import by_block
from .model import LocalModel


def kkt_residual(model: LocalModel) -> Scalar:
    """The largest relative error in the KKT conditions, and NaN if f has no value."""
    program, (x, y, s) = model.program, (model.answer.x, model.answer.y, model.answer.s)
    small = 1 / growth_limit(x.dtype)
    sizes = model.sizes(default=small)
    # Terms may cancel inside the gradient. In a sum of squares they are sqrt(f W) in size.
    curvature = model.W(sizes.x) / sizes.x
    value = jnp.abs(model.weight * model.answer.value)
    hidden = jnp.minimum(curvature, jnp.sqrt(value) * jnp.sqrt(curvature))
    r = _relative(program.domain, model.reduced, sizes.stationarity + small * hidden)
    errors = [
        _complementarity(program.domain, x / sizes.x, r) if program.confined else r,
        _relative(program.cone, model.g - s, sizes.feasibility),
        _complementarity(program.cone, divide(s, sizes.feasibility, s), y / sizes.y),
    ]
    error = largest(jnp.concatenate(errors))
    return jnp.where(jnp.isfinite(value + largest(model.reduced)), error, jnp.nan)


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

"""Certificates of infeasibility: y for the program, and a ray x for its dual.

    y in K*,  A'y = 0,  b'y < 0;        -A x in K,  P x = 0,  q'x < 0.

Each zero is measured against its own terms, so that the certificate is exact for data
within `tol` of the caller's, entry by entry. It is also measured against the margin, so
that a solution would have to exceed the scale of the data by the factor `tol^(-2/3)`,
or by 1 / tol where a curved block takes part.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from .._arrays import Flag, Scalar, Vector, divide, largest, select
from .._cones.rows import Rows
from .._linalg.tolerances import rounding
from .._newton.driver import RUNNING, code
from .._newton.status import Status
from .equilibration import Scales
from .form import Form, Triple


class Certificate(NamedTuple):
    """`infeasible` with `b'y = -1`, `unbounded` with `q'x = -1`, or else `RUNNING`."""

    status: Int[Array, ""]
    point: Triple


def is_certificate(status: Int[Array, ""]) -> Flag:
    """Whether a status comes with one."""
    return (status == int(Status.infeasible)) | (status == int(Status.unbounded))


def certify(
    form: Form, scales: Scales, x: Vector, y: Vector, tol: float
) -> Certificate:
    """Whether x or y proves anything, once its negligible entries are set to zero.

    An iterate only approaches the zeros of a certificate, and a row whose terms all
    tend to zero never becomes small beside them. Entries below `tol` are dropped, and
    failing that only those at the level of rounding, since a certificate may have such.
    """
    cuts = jnp.array([tol, rounding(x.dtype)], x.dtype)
    both = jax.vmap(lambda cut: _certify(form, scales, x, y, cut, tol))(cuts)
    first, second = (jax.tree.map(lambda leaf, k=k: leaf[k], both) for k in (0, 1))
    return select(first.status == RUNNING, second, first)


def _certify(
    form: Form, scales: Scales, x: Vector, y: Vector, cut: Scalar, tol: float
) -> Certificate:
    roles = Rows(form.cone)
    spread, curved = roles.layout.spread, roles.curved
    x = _without_negligible(x, jnp.abs(x) / scales.columns, cut)
    y = jnp.where(form.off, 0, y)
    y = _without_negligible(y, spread(jnp.abs(y)) / scales.rows, cut)
    x, y = (divide(v, jnp.abs(jnp.sum(c * v))) for v, c in ((x, form.q), (y, form.b)))
    Ax, x_size, y_size = form.times_A(x), jnp.abs(x), spread(jnp.abs(y))
    s, polar = jax.vmap(form.cone._project)(jnp.stack([-Ax, -y]))

    terms, on_curved = form.times_At(y_size, absolute=True), jnp.any(curved & (y != 0))
    infeasible = _proves(form.b * y, form.times_At(y), terms, scales.x, on_curved, tol)
    infeasible &= jnp.all(jnp.abs(polar) <= tol * y_size)

    multiplier = jnp.where(jnp.isinf(scales.multiplier), 0, scales.multiplier)
    rows = spread(form.times_A(x_size, absolute=True))
    unbounded = _proves(
        form.q * x,
        jnp.append(form.times_P(x), Ax + s),
        jnp.append(form.times_P(x_size, absolute=True), rows),
        jnp.append(scales.x, multiplier),
        np.pad(curved, (x.size, 0)),
        tol,
    )

    status = jnp.where(unbounded, code(Status.unbounded), RUNNING)
    status = jnp.where(infeasible, code(Status.infeasible), status)
    return Certificate(status, Triple(x, y, s))


def _without_negligible(vector: Vector, sizes: Vector, cut: Scalar) -> Vector:
    return jnp.where(sizes > cut * largest(sizes), vector, 0)


def _proves(
    margins: Vector,
    errors: Vector,
    terms: Vector,
    typical: Vector,
    curved: ArrayLike,
    tol: float,
) -> Flag:
    """Whether margins that sum to -1 outweigh the errors, even for a distant solution.

    In a curved block, an entry is not measured against its own terms alone. A vector of
    size t can lie 1 / t outside and still seem a certificate, so t is limited there.
    """
    errors, noise = jnp.abs(errors), rounding(errors.dtype)
    resolved = typical * jnp.where(errors > noise * terms, errors, 0)
    strict = (resolved <= tol) & (typical * terms <= (8 * noise) ** -0.5)
    # Entries that cancel must not be so large that their rounding hides the margin.
    loose = (resolved <= tol ** (2 / 3)) & (noise * typical * terms <= tol ** (1 / 3))
    outweighed = jnp.where(curved, strict, loose)
    stands_out = jnp.sum(margins) < -tol * jnp.sum(jnp.abs(margins))
    return stands_out & jnp.all((errors <= tol * terms) & outweighed)

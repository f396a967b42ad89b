"""Certificates of infeasibility: y for the program, and a ray x for its dual.

    y in K*,  A'y = 0,  b'y < 0;        -A x in K,  P x = 0,  q'x < 0.

Each zero is measured against its own terms, so that the certificate is exact for data
within `tol` of the caller's, entry by entry. It is also measured against the margin, so
that a solution would have to exceed the scale of the data by the factor 1 / tol, or
`tol^(-2/3)` on a polyhedral cone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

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
    layout = Rows(form.cone).layout
    # Within a curved block an entry is not measured against its own terms.
    spread, margin = (
        layout.spread,
        tol if max(layout.widths, default=1) > 1 else tol ** (2 / 3),
    )
    multiplier = jnp.where(jnp.isinf(scales.multiplier), 0, scales.multiplier)
    x = _without_negligible(x, jnp.abs(x) / scales.columns, cut)
    y = jnp.where(form.off, 0, y)
    y = _without_negligible(y, spread(jnp.abs(y)) / scales.rows, cut)
    x, y = (divide(v, jnp.abs(jnp.sum(c * v))) for v, c in ((x, form.q), (y, form.b)))

    Ax, x_size, y_size = form.times_A(x), jnp.abs(x), spread(jnp.abs(y))
    s, polar = jax.vmap(form.cone._project)(jnp.stack([-Ax, -y]))
    infeasible = jnp.all(jnp.abs(polar) <= tol * y_size) & _proves(
        form.b * y,
        form.times_At(y),
        form.times_At(y_size, absolute=True),
        scales.x,
        tol,
        margin,
    )
    unbounded = _proves(
        form.q * x,
        jnp.append(form.times_P(x), Ax + s),
        jnp.append(
            form.times_P(x_size, absolute=True),
            spread(form.times_A(x_size, absolute=True)),
        ),
        jnp.append(scales.x, multiplier),
        tol,
        margin,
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
    tol: float,
    margin: float,
) -> Flag:
    """Whether margins that sum to -1 stand out from errors that ought to be zero."""
    errors = jnp.abs(errors)
    resolved = jnp.where(errors > rounding(errors.dtype) * terms, errors, 0)
    return (
        (jnp.sum(margins) < -tol * jnp.sum(jnp.abs(margins)))
        & jnp.all(errors <= tol * terms)
        & (largest(typical * resolved) <= margin)
    )

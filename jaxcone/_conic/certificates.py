"""Certificates of infeasibility: y for the program, and a ray x for its dual.

    y in K*,  A'y = 0,  b'y < 0;        -A x in K,  P x = 0,  q'x < 0.

Each zero is measured against its own terms, so that the certificate is exact for data
within `tol` of the caller's, entry by entry. It is also measured against the margin, so
that a solution would have to exceed the scale of the data by the factor `tol^(-2/3)`,
or by 1 / tol where a curved block takes part. The curvature `x'Px` is of second order in
the errors of a ray, so it must be at the level of the data's rounding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._arrays import Flag, Scalar, Vector
from .._cones.rows import Rows
from .._linalg.tolerances import epsilon, rounding
from .._newton.driver import RUNNING, code
from .._newton.status import Status
from .equilibration import Scales
from .form import Form, Point, Triple
from .residuals import Assessment


class Certificate(NamedTuple):
    """`infeasible` with `b'y = -1`, `unbounded` with `q'x = -1`, or else `RUNNING`."""

    status: Int[Array, ""]
    point: Point


def is_certificate(status: Int[Array, ""]) -> Flag:
    """Whether a status comes with one."""
    return (status == int(Status.infeasible)) | (status == int(Status.unbounded))


def certificate_errors(
    form: Form, scales: Scales, point: Triple, at: Assessment
) -> tuple[Scalar, Scalar]:
    """A cheap measure of how near y and x are to one: the errors over the margin."""

    def relative(error: Scalar, value: Scalar) -> Scalar:
        return jnp.where(value < 0, error / -value, jnp.inf)

    of_y, of_x = jnp.vdot(scales.x, jnp.abs(at.Aty)), jnp.vdot(scales.x, jnp.abs(at.Px))
    of_x += jnp.vdot(scales.multiplier, jnp.abs(form.by_row(at.Ax + point.s)))
    return relative(of_y, jnp.vdot(form.b, point.y)), relative(
        of_x, jnp.vdot(form.q, point.x)
    )


def certify(form: Form, scales: Scales, x: Array, y: Array, tol: float) -> Certificate:
    """The first certificate among the rows of x and y, with negligible entries dropped.

    An iterate only approaches the zeros of a certificate, and a row whose terms all
    tend to zero never becomes small beside them. Entries below `tol` are set to zero, and
    failing that only those at the level of rounding, since a certificate may have such.
    """
    x, y = (jnp.repeat(jnp.atleast_2d(rows), 2, axis=0) for rows in (x, y))
    cuts = np.resize(np.array([tol, rounding(x.dtype)], x.dtype), len(x))
    found = jax.vmap(lambda x, y, cut: _certify(form, scales, x, y, cut, tol))(
        x, y, cuts
    )
    first = jnp.argmax(found.status != RUNNING).astype(jnp.uint32)
    return jax.tree.map(lambda leaf: leaf[first], found)


def _certify(
    form: Form, scales: Scales, x: Vector, y: Vector, cut: Scalar, tol: float
) -> Certificate:
    roles, noise = Rows(form.cone), rounding(scales.precision)
    spread, n = roles.layout.spread, x.size

    def normalised(v: Vector, sizes: Vector, costs: Vector) -> tuple[Vector, Flag]:
        """With the margin -1, and whether that stands out from its own terms."""
        v = jnp.where(sizes > cut * jnp.max(sizes, initial=0), v, 0)
        margin = -jnp.vdot(costs, v)
        clear = margin > tol * jnp.sum(jnp.abs(costs * v))
        return jnp.where(clear, v / margin, 0), clear

    y = form.by_row(y)
    x, descends = normalised(x, jnp.abs(x) / scales.columns, form.q)
    y, separates = normalised(y, spread(jnp.abs(y)) / scales.rows, form.b)
    Px, Ax, x_size, y_size = (
        form.times_P(x),
        form.times_A(x),
        jnp.abs(x),
        spread(jnp.abs(y)),
    )
    s, polar = roles.repaired(-Ax, y)

    # The zeros of y, and then those of x.
    errors = jnp.abs(jnp.concatenate([form.times_At(y), Px, Ax + s]))
    curvature = form.times_P(x_size, absolute=True)
    rows = spread(form.times_A(x_size, absolute=True))
    terms = jnp.concatenate([form.times_At(y_size, absolute=True), curvature, rows])
    typical = jnp.concatenate([scales.x, scales.x, scales.multiplier])
    resolved, reach = (
        typical * jnp.where(errors > noise * terms, errors, 0),
        typical * terms,
    )
    # Entries that cancel must not be so large that their rounding hides the margin.
    small = (resolved <= tol ** (2 / 3)) & (reach <= tol ** (1 / 3) / noise)
    if roles.curved.any():
        # A vector of size t can lie 1 / t outside a curved cone and seem a certificate.
        on_curved = jnp.full(n, jnp.any(roles.curved & (y != 0)))
        strict = (resolved <= tol) & (reach <= (8 * noise) ** -0.5)
        small = jnp.where(
            jnp.append(on_curved, np.pad(roles.curved, (n, 0))), strict, small
        )
    of_y, of_x = jnp.split(small & (errors <= tol * terms), [n])

    flat = jnp.vdot(x, Px) <= 2 * epsilon(scales.precision) * jnp.vdot(
        x_size, curvature
    )
    status = jnp.where(descends & flat & of_x.all(), code(Status.unbounded), RUNNING)
    infeasible = separates & jnp.all(jnp.append(of_y, jnp.abs(polar) <= tol * y_size))
    return Certificate(
        jnp.where(infeasible, code(Status.infeasible), status), Point(x, y, s)
    )

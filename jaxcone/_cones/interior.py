"""What an interior-point step needs of a cone, block by block.

For s inside the cone and y inside its dual, a block gives a W with `W s = inv(W') y = v`.
In the coordinates `W ds` and `inv(W') dy`, the central path is linearised as

    ds + dy = -v + sigma mu centring - corrector.

A symmetric cone takes the scaling of Nesterov and Todd from its Jordan algebra. Then the
centring is `inv(v)`, and the corrector u solves `v o u = ds o dy` for the predictor.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._arrays import Scalar, Vector, matmul
from .._backend import lapack
from .._linalg import jacobi
from .algebra import AbstractAlgebra, Eigenvalues, Frame
from .barrier import dot
from .base import AbstractCone
from .nonsymmetric import AbstractNonsymmetricCone, Conjugate
from .orthant import Orthant
from .psd import PSD, Square, _pack, smat
from .rows import Rows
from .scaling import AbstractBlockScaling, Rays, Scaling, Spectral, dual_shift, is_round

_EXCESS = 1e-2, 1e3
"""The range of r - 1, for a step of length 1 / r: from nearly full to of no use."""
_BISECTIONS = 4
"""They find r - 1 to a factor of 2."""
_CLEARANCE = 1.05
"""A nonsymmetric block that comes nearer to its boundary takes many steps to recover."""


class AbstractInteriorBlock(eqx.Module):
    """One block at a pair (s, y). It holds NaN unless both are inside their cones."""

    scaling: eqx.AbstractVar[AbstractBlockScaling]
    v: eqx.AbstractVar[Vector]
    centring: eqx.AbstractVar[Vector]

    @abc.abstractmethod
    def unscale(self, h: Vector) -> Vector:
        """`inv(W) h`."""

    @abc.abstractmethod
    def corrector(self, ds: Vector, dy: Vector) -> Vector:
        """The higher-order term for the predictor's scaled step."""

    def approach(self, ds: Vector, dy: Vector) -> Scalar:
        """The r for which `v + ds / r` or `v + dy / r` first meets the boundary."""
        return -jnp.min(jax.vmap(self.least)(jnp.stack([ds, dy])))

    def least(self, h: Vector) -> Scalar:
        """The least eigenvalue of `Q(v^(-1/2)) h`, and 0 without a Jordan algebra."""
        return jnp.zeros((), h.dtype)


class _Scalars(AbstractInteriorBlock):
    """`W = sqrt(y / s)`."""

    scaling: Spectral
    v: Vector
    centring: Vector

    def __init__(self, cone: Orthant, s: Vector, y: Vector):
        self.v = jnp.where(s > 0, jnp.sqrt(s * y), jnp.nan)
        self.centring = 1 / self.v
        self.scaling = Spectral(cone, None, y * self.centring)

    def unscale(self, h: Vector) -> Vector:
        return h / self.scaling.w

    def corrector(self, ds: Vector, dy: Vector) -> Vector:
        return ds * dy * self.centring

    def approach(self, ds: Vector, dy: Vector) -> Scalar:
        return -(jnp.minimum(ds, dy) * self.centring)[0]


class _Round(AbstractInteriorBlock):
    """The scaling of `_Jordan` in closed form, for a round cone with the axis e.

    With `J x = 2 <e, x> e - x`, the inverse is `J x / det(x)`. For s and y scaled to
    determinant 1, w is `(s + J y) / sqrt(2 + 2 <s, y>)` (Vandenberghe, "The CVXOPT linear
    and quadratic cone program solvers").
    """

    scaling: Spectral
    v: Vector
    centring: Vector
    e: Vector
    root: Scalar
    """`sqrt(det(v))`."""

    def __init__(self, cone: AbstractCone, s: Vector, y: Vector):
        assert cone._algebra is not None
        self.e = e = cone._algebra._identity(s.dtype)
        pair = jnp.stack([s, y])
        heads, tails = jax.vmap(self._parts)(pair)
        radii = jnp.sqrt(jnp.sum(tails * tails, axis=1))
        roots = jnp.sqrt(heads - radii) * jnp.sqrt(heads + radii)
        (of_s, of_y), signs = jnp.unstack(roots), np.array([[-1], [1]], s.dtype)
        tail = jnp.sum(tails * (-signs / roots[:, None]), axis=0)
        radius, square = jnp.sqrt(jnp.sum(tail * tail)), of_s * of_y
        upper = (jnp.sum(heads / roots) + radius) * jax.lax.rsqrt(
            2 + 2 * jnp.sum(s * y) / square
        )
        weights = jnp.sqrt(of_y / of_s) * jnp.stack(
            [upper, 1 / upper, jnp.ones_like(upper)]
        )
        # Where w is a multiple of e, the weights are equal and any frame will do.
        axis = jnp.where(radius > 0, tail / radius, 0)
        self.scaling = Spectral(
            Rays(), (e[None] + signs * axis[None]) * 0.5**0.5, weights
        )
        self.v, self.root = self.scaling.scale(s), jnp.sqrt(square)
        self.centring = jnp.subtract(*self._parts(self.v, whole=True)) / square

    def _parts(self, x: Vector, whole: bool = False) -> tuple[Array, Vector]:
        """The parts along e, as a number unless `whole`, and across it."""
        head = jnp.sum(self.e * x)
        along = head * self.e
        return along if whole else head, x - along

    def unscale(self, h: Vector) -> Vector:
        return self.scaling.weigh(1 / self.scaling.w, h)

    def corrector(self, ds: Vector, dy: Vector) -> Vector:
        heads, tails = jax.vmap(self._parts)(jnp.stack([ds, dy, self.v]))
        (a, b, v0), (s1, y1, v1) = jnp.unstack(heads), jnp.unstack(tails)
        tail = a * y1 + b * s1
        head = jnp.sum(self.centring * (jnp.sum(ds * dy) * self.e + tail))
        return head * self.e + (tail - head * v1) / v0

    def least(self, h: Vector) -> Scalar:
        (v0, v1), (h0, h1) = self._parts(self.v), self._parts(h)
        head = jnp.sum(self.centring * h)
        tail = h1 - (head * self.root + h0) / (v0 + self.root) * v1
        return head - jnp.sqrt(jnp.sum(tail * tail)) / self.root


class _Jordan(AbstractInteriorBlock):
    """`W = Q(w^(-1/2))` with `w = Q(s^(1/2)) (Q(s^(1/2)) y)^(-1/2)`, in any algebra."""

    scaling: Spectral
    v: Vector
    centring: Vector
    values: Eigenvalues
    frame: Frame

    def __init__(self, cone: AbstractCone, s: Vector, y: Vector):
        algebra = cone._algebra
        assert algebra is not None
        values, frame = algebra._decompose(s)
        root = jnp.multiply(*algebra._pairs(jnp.sqrt(values)))
        values, inner = algebra._decompose(algebra._scale(frame, root, y))
        w = algebra._scale(frame, root, algebra._compose(inner, jax.lax.rsqrt(values)))
        values, frame = algebra._decompose(w)
        self.scaling = Spectral(algebra, frame, _inverse_root(algebra, values))
        self.v = self.scaling.scale(s)
        self.values, self.frame = algebra._decompose(self.v)
        self.centring = algebra._compose(self.frame, 1 / self.values)

    def unscale(self, h: Vector) -> Vector:
        return self.scaling.weigh(1 / self.scaling.w, h)

    def corrector(self, ds: Vector, dy: Vector) -> Vector:
        algebra = self.scaling.basis
        weights = 2 / jnp.add(*algebra._pairs(self.values))
        return algebra._scale(self.frame, weights, algebra._product(ds, dy))

    def least(self, h: Vector) -> Scalar:
        algebra = self.scaling.basis
        h = algebra._scale(self.frame, _inverse_root(algebra, self.values), h)
        return algebra._decompose(h)[0][0]


def _inverse_root(algebra: AbstractAlgebra, values: Eigenvalues) -> Array:
    """The weights of `Q(x^(-1/2))`, for the x with these eigenvalues."""
    return jnp.multiply(*algebra._pairs(jax.lax.rsqrt(values)))


class Congruence(AbstractBlockScaling):
    """`W H = R H R'` on symmetric matrices."""

    R: Square

    def scale(self, h: Vector) -> Vector:
        return _pack(matmul(matmul(self.R, smat(h)), self.R.T))

    def transposed(self, u: Vector) -> Vector:
        return _pack(matmul(matmul(self.R.T, smat(u)), self.R))

    def gain(self) -> Scalar:
        return jnp.sum(self.R * self.R)


class _Matrices(AbstractInteriorBlock):
    """The congruence that makes v diagonal, which takes a quarter of the work."""

    scaling: Congruence
    inverse: Congruence
    v: Vector
    centring: Vector
    values: Eigenvalues

    def __init__(self, cone: PSD, s: Vector, y: Vector):
        lower = lapack.cholesky(smat(s), symmetrize_input=False)
        square = matmul(matmul(lower.T, smat(y)), lower)
        values, frame = jacobi.eigh(square / 2 + square.T / 2)
        self.values = values = jnp.sqrt(values)
        roots = jnp.sqrt(values)
        inverse = lapack.solve_triangular(lower, frame, lower=True, trans=1)
        self.scaling = Congruence(roots[:, None] * inverse.T)
        self.inverse = Congruence(matmul(lower, frame) / roots[None, :])
        self.v, self.centring = _pack(jnp.diag(values)), _pack(jnp.diag(1 / values))

    def unscale(self, h: Vector) -> Vector:
        return self.inverse.scale(h)

    def corrector(self, ds: Vector, dy: Vector) -> Vector:
        product = matmul(smat(ds), smat(dy))
        sums = self.values[:, None] + self.values[None, :]
        return _pack((product + product.T) / sums)

    def least(self, h: Vector) -> Scalar:
        roots = jax.lax.rsqrt(self.values)
        scaled = roots[:, None] * smat(h) * roots[None, :]
        return jacobi.eigh(scaled / 2 + scaled.T / 2)[0][0]


class _Explicit(AbstractBlockScaling):
    W: Float[Array, "3 3"]

    def scale(self, h: Vector) -> Vector:
        return dot(self.W, h)

    def transposed(self, u: Vector) -> Vector:
        return _Explicit(self.W.T).scale(u)

    def gain(self) -> Scalar:
        return jnp.max(jnp.abs(self.W))


class _Nonsymmetric(AbstractInteriorBlock):
    """The cone's own scaling `H = R R'`, with `W = inv(R)`."""

    cone: AbstractNonsymmetricCone
    s: Vector
    y: Vector
    at: Conjugate
    scaling: _Explicit
    inverse: _Explicit
    v: Vector
    centring: Vector

    def __init__(self, cone: AbstractNonsymmetricCone, s: Vector, y: Vector):
        self.cone, self.s, self.y = cone, s, y
        self.at = cone._at(y)
        R, W, shadow = jax.lax.optimization_barrier(cone._scaling(s, self.at))
        self.scaling, self.inverse = _Explicit(W), _Explicit(R)
        self.v, self.centring = self.inverse.transposed(y), self.scaling.scale(shadow)

    def unscale(self, h: Vector) -> Vector:
        return self.inverse.scale(h)

    def corrector(self, ds: Vector, dy: Vector) -> Vector:
        ds, dy = jax.lax.optimization_barrier(
            (self.unscale(ds), self.scaling.transposed(dy))
        )
        return self.scaling.scale(self.cone._corrector(self.at, ds, dy))

    def approach(self, ds: Vector, dy: Vector) -> Scalar:
        """A little more than r, by bisection of `log(r - 1)`: it has no closed form."""
        ds, dy = jax.lax.optimization_barrier(
            (self.unscale(ds), self.scaling.transposed(dy))
        )

        def bisect(enough: Scalar, factor: Scalar) -> tuple[Scalar, None]:
            r = 1 + enough * factor
            inside = self.cone._inside(r * self.s + ds, r * self.y + dy)
            return jnp.where(inside, enough * factor, enough), None

        least, most = _EXCESS
        factors = (least / most) ** (0.5 ** np.arange(1, _BISECTIONS + 1))
        start = jnp.full_like(ds[0], most)
        return _CLEARANCE * (
            1 + jax.lax.scan(bisect, start, jnp.asarray(factors, ds.dtype))[0]
        )


def _block(cone: AbstractCone, s: Vector, y: Vector) -> AbstractInteriorBlock:
    if isinstance(cone, AbstractNonsymmetricCone):
        return _Nonsymmetric(cone, s, y)
    if isinstance(cone, Orthant):
        return _Scalars(cone, s, y)
    if is_round(cone):
        return _Round(cone, s, y)
    return _Matrices(cone, s, y) if isinstance(cone, PSD) else _Jordan(cone, s, y)


class Interior:
    """All blocks of a cone at a pair (s, y). Equalities have v = 0, and no barrier."""

    def __init__(self, cone: AbstractCone, s: Vector, y: Vector):
        self.rows = rows = Rows(cone)
        self._layout = layout = rows.layout
        s, y = rows.on_equalities(dual_shift(s.dtype), s), rows.on_equalities(1, y)
        self._blocks = blocks = list(
            map(
                jax.vmap(_block), rows.product._groups, layout.split(s), layout.split(y)
            )
        )
        self.scaling = Scaling([b.scaling for b in blocks], layout, np.False_)
        self.v = rows.on_equalities(0, layout.join([b.v for b in blocks], s))
        self.centring = rows.on_equalities(
            0, layout.join([b.centring for b in blocks], s)
        )

    def _each(self, method: str, *vectors: Vector) -> list:
        call = jax.vmap(lambda block, *parts: getattr(block, method)(*parts))
        return list(map(call, self._blocks, *map(self._layout.split, vectors)))

    def unscale(self, h: Vector) -> Vector:
        """`inv(W) h`."""
        return self._layout.join(self._each("unscale", h), h)

    def corrector(self, ds: Vector, dy: Vector) -> Vector:
        """The higher-order term for the predictor's scaled step."""
        return self._layout.join(self._each("corrector", ds, dy), ds)

    def approach(self, ds: Vector, dy: Vector) -> Scalar:
        """The r >= 0 for which `v + ds / r` or `v + dy / r` first meets a boundary."""
        rates = self._each("approach", ds, self.rows.on_equalities(0, dy))
        return jnp.max(jnp.concatenate([ds[:0], *rates]), initial=0)


def centre(cone: AbstractCone, dtype: DTypeLike) -> tuple[Vector, Vector]:
    """s and y on the central path at mu = 1. `<s, y>` is the barrier's degree."""

    def of_block(block: AbstractCone, zero: Vector) -> tuple[Vector, Vector]:
        if isinstance(block, AbstractNonsymmetricCone):
            return block._centre(dtype)
        assert block._algebra is not None
        e = block._algebra._identity(dtype)
        return e, e

    rows, zero = Rows(cone), jnp.zeros(cone.dim, dtype)
    pairs = rows.product._map(of_block, zero)
    s, y = (rows.layout.join([pair[k] for pair in pairs], zero) for k in (0, 1))
    return rows.on_equalities(0, s), rows.on_equalities(0, y)

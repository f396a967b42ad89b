"""The Euclidean Jordan algebra behind a symmetric cone or a product of them.

Every function takes the cone first. Vectors may have leading batch axes, except where
the result is an operator. Operators are symmetric, and frames orthogonal, in the
Euclidean inner product. The trace inner product `trace(x o y)` is twice that on a
`Lorentz` (n > 1) or `RotatedLorentz` block and equal to it on every other.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import lineax as lx
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from ._arrays import Scalar, Vector, as_real, as_vector, is_traced
from ._backend import tracing as _tracing
from ._cones import spectral as _spectral
from ._cones.base import AbstractCone, as_cone, as_operator, as_points
from ._cones.loewner import loewner as _loewner
from ._cones.matrices import AbstractMatrixCone
from ._cones.product import ProductAlgebra, as_product

__all__ = [
    "L",
    "Q",
    "absolute",
    "determinant",
    "eigenvalues",
    "frame",
    "from_matrix",
    "identity",
    "inverse",
    "loewner",
    "negative_part",
    "peirce",
    "product",
    "rank",
    "smoothed_projection",
    "sqrt",
    "to_matrix",
    "trace",
]

_Given = Float[ArrayLike, "*batch dim"]
_Elements = Float[Array, "*batch dim"]


def rank(cone: AbstractCone) -> int:
    """The number of eigenvalues of an element.

    Example:
        >>> jc.jordan.rank(jc.Product(jc.Lorentz(5), jc.PSD(3)))
        5
    """
    return _algebra(cone)._rank


def identity(cone: AbstractCone, dtype: DTypeLike = float) -> Vector:
    """The element e with `e o x = x`.

    Example:
        >>> jc.jordan.identity(jc.PSD(2)).tolist()
        [1.0, 0.0, 1.0]
    """
    return _algebra(cone)._identity(jax.dtypes.canonicalize_dtype(dtype))


def product(cone: AbstractCone, x: _Given, y: _Given) -> _Elements:
    """The Jordan product `x o y`.

    It is `(X Y + Y X) / 2` for matrices, `x * y` on the orthant, and
    `(<x, y>, x[0] y[1:] + y[0] x[1:])` on the Lorentz cone.

    Example:
        >>> x, y = jnp.array([1.0, 2.0]), jnp.array([3.0, 4.0])
        >>> jc.jordan.product(jc.Lorentz(2), x, y).tolist()
        [11.0, 10.0]
    """
    x, y = jnp.broadcast_arrays(as_points("x", x, cone), as_points("y", y, cone))
    dtype = jnp.result_type(x, y)
    return _batched(
        ProductAlgebra._product, _algebra(cone), x.astype(dtype), y.astype(dtype)
    )


def eigenvalues(cone: AbstractCone, x: _Given) -> Float[Array, "*batch rank"]:
    """The lambda_i in `x = sum_i lambda_i c_i`: block by block, ascending in each.

    A repeated eigenvalue has no derivative; use `loewner` for functions of them.

    Example:
        >>> jc.jordan.eigenvalues(jc.Lorentz(3), jnp.array([1.0, 3.0, 4.0])).tolist()
        [-4.0, 6.0]
    """
    return _batched(_eigenvalues, _algebra(cone), as_points("x", x, cone))


def frame(cone: AbstractCone, x: _Given) -> Float[Array, "*batch rank dim"]:
    """A Jordan frame c_i of x, as rows in the order of `eigenvalues`.

    It is unique and differentiable only where each block's eigenvalues are distinct.

    Example:
        >>> jc.jordan.frame(jc.Lorentz(2), jnp.array([1.0, 3.0])).tolist()
        [[0.5, -0.5], [0.5, 0.5]]
    """
    return _batched(_spectral.idempotents, _algebra(cone), as_points("x", x, cone))[1]


def trace(cone: AbstractCone, x: _Given) -> Float[Array, "*batch"]:
    """The sum of the eigenvalues.

    Example:
        >>> float(jc.jordan.trace(jc.Lorentz(3), jnp.array([1.0, 3.0, 4.0])))
        2.0
    """
    return _batched(_trace, _algebra(cone), as_points("x", x, cone))


def determinant(cone: AbstractCone, x: _Given) -> Float[Array, "*batch"]:
    """The product of the eigenvalues, differentiable twice at every x.

    Example:
        >>> float(jc.jordan.determinant(jc.Lorentz(3), jnp.array([1.0, 3.0, 4.0])))
        -24.0
    """
    return _batched(_determinant, _algebra(cone), as_points("x", x, cone))


def L(cone: AbstractCone, x: Float[ArrayLike, " dim"]) -> lx.AbstractLinearOperator:
    """The operator `h -> x o h`.

    Example:
        >>> jc.jordan.L(jc.Lorentz(2), jnp.array([1.0, 2.0])).as_matrix().tolist()
        [[1.0, 2.0], [2.0, 1.0]]
    """
    algebra, x = _algebra(cone), as_vector("x", x, cone.dim)
    return as_operator(Partial(ProductAlgebra._product, algebra, x), x)


def Q(cone: AbstractCone, x: Float[ArrayLike, " dim"]) -> lx.AbstractLinearOperator:
    """The quadratic representation `2 L(x)^2 - L(x o x)`: `H -> X H X` for matrices.

    Example:
        >>> jc.jordan.Q(jc.Orthant(2), jnp.array([2.0, 3.0])).mv(jnp.ones(2)).tolist()
        [4.0, 9.0]
    """
    algebra, x = _algebra(cone), as_vector("x", x, cone.dim)
    return as_operator(Partial(_spectral.quadratic, algebra, x, x), x)


def peirce(
    cone: AbstractCone,
    c: Float[ArrayLike, " dim"],
    d: Float[ArrayLike, " dim"] | None = None,
) -> lx.AbstractLinearOperator:
    """The orthogonal projection onto a Peirce space of idempotents, such as frame rows.

    For one idempotent it is `Q(c)`, onto the h with `c o h = h`. For two with
    `c o d = 0` it is `4 L(c) L(d)`, onto the h with `c o h = d o h = h / 2`.

    Example:
        >>> c, d = jc.jordan.frame(jc.Lorentz(3), jnp.array([0.0, 1.0, 0.0]))
        >>> jc.jordan.peirce(jc.Lorentz(3), c, d).mv(jnp.ones(3)).tolist()
        [0.0, 0.0, 1.0]
    """
    algebra, c = _algebra(cone), as_vector("c", c, cone.dim)
    if d is None:
        return Q(cone, c)
    d = as_vector("d", d, cone.dim).astype(c.dtype)
    return as_operator(Partial(_spectral.quadratic, algebra, c, 2 * d), c)


def loewner(
    cone: AbstractCone, function: Callable[[Scalar], Scalar], x: _Given
) -> _Elements:
    """The Loewner operator `sum_i function(lambda_i) c_i`.

    First and second derivatives, in x and in arrays that `function` closes over, come
    from divided differences that stay accurate at repeated and nearly repeated
    eigenvalues. Asking for a third raises an error.

    Example:
        >>> x = jnp.array([0.0, 0.0, 0.0])
        >>> jc.jordan.loewner(jc.Lorentz(3), jnp.exp, x).tolist()
        [1.0, 0.0, 0.0]
    """
    if not callable(function):
        raise TypeError(f"`function` must be callable, got {type(function).__name__}.")
    return _apply_function(_algebra(cone), function, as_points("x", x, cone))


def negative_part(cone: AbstractCone, x: _Given) -> _Elements:
    """`sum_i min(lambda_i, 0) c_i`, so that `x = cone.project(x) + negative_part(x)`.

    Example:
        >>> jc.jordan.negative_part(jc.Orthant(2), jnp.array([1.0, -2.0])).tolist()
        [0.0, -2.0]
    """
    _algebra(cone)
    return as_real("x", x) - cone.project(x)


def absolute(cone: AbstractCone, x: _Given) -> _Elements:
    """`sum_i abs(lambda_i) c_i`.

    Example:
        >>> jc.jordan.absolute(jc.Lorentz(2), jnp.array([0.0, 2.0])).tolist()
        [2.0, 0.0]
    """
    return as_real("x", x) - 2 * negative_part(cone, x)


def sqrt(cone: AbstractCone, x: _Given) -> _Elements:
    """The y in the cone with `y o y = x`; NaN if x is outside by more than rounding.

    Where two zero eigenvalues make the derivative infinite, it is taken as zero.

    Example:
        >>> jc.jordan.sqrt(jc.Lorentz(2), jnp.array([5.0, 4.0])).tolist()
        [2.0, 1.0]
    """
    return _batched(_sqrt, _algebra(cone), as_points("x", x, cone))


def inverse(cone: AbstractCone, x: _Given) -> _Elements:
    """`sum_i c_i / lambda_i`, which is not finite if x is singular.

    Example:
        >>> jc.jordan.inverse(jc.Lorentz(2), jnp.array([3.0, 1.0])).tolist()
        [0.375, -0.125]
    """
    return _batched(_inverse, _algebra(cone), as_points("x", x, cone))


def smoothed_projection(cone: AbstractCone, x: _Given, mu: ArrayLike) -> _Elements:
    """The p inside the cone with `p o (p - x) = mu e`; the projection at `mu = 0`.

    It applies `(t + sqrt(t^2 + 4 mu)) / 2` to the eigenvalues and is smooth in x and mu.
    It needs no Jordan algebra on `Zero`, `Free`, `Circular`, `Exponential` and `Power`
    blocks, where it is the proximal map of mu times the block's barrier.

    Example:
        >>> jc.jordan.smoothed_projection(jc.Orthant(1), jnp.zeros(1), 4.0).tolist()
        [2.0]
    """
    x, mu = as_points("x", x, cone), as_real("mu", mu)
    if mu.ndim or not (is_traced(mu) or float(mu) >= 0):
        raise ValueError(f"`mu` must be a nonnegative scalar, got {mu}.")
    return _batched(_smoothed, (cone, mu.astype(x.dtype)), x)


def to_matrix(cone: AbstractCone, x: _Given) -> Array:
    """The Hermitian matrix that x stands for in a cone of matrices of order n.

    It is real (n, n) for `PSD`, complex (n, n) for `HermitianPSD`, (n, n, 4) for
    `QuaternionPSD` and (3, 3, 8) for `Albert`, with the real part of each entry first.

    Example:
        >>> jc.jordan.to_matrix(jc.QuaternionPSD(2), jnp.ones(6)).shape
        (2, 2, 4)
    """
    cone = _as_matrices(cone)
    parts = cone._components(as_points("x", x, cone))
    if cone._width == 2:
        return jax.lax.complex(parts[..., 0], parts[..., 1])
    return parts[..., 0] if cone._width == 1 else parts


def from_matrix(cone: AbstractCone, matrix: ArrayLike) -> _Elements:
    """The inverse of `to_matrix`, with `<x, y> = Re trace(X Y)`.

    A matrix that is not Hermitian stands for its Hermitian part.

    Example:
        >>> jc.jordan.from_matrix(jc.HermitianPSD(2), jnp.eye(2)).tolist()
        [1.0, 0.0, 0.0, 1.0]
    """
    cone, matrix = _as_matrices(cone), jnp.asarray(matrix)
    shape = (cone.order, cone.order) + (cone._width,) * (cone._width > 2)
    if matrix.shape[-len(shape) :] != shape:
        raise ValueError(
            f"`matrix` must end in shape {shape} for {cone}, got {matrix.shape}."
        )
    if cone._width == 2:
        matrix = jnp.stack([matrix.real, matrix.imag], axis=-1)
    parts = as_real("matrix", matrix)
    return cone._vector(parts[..., None] if cone._width == 1 else parts)


def _as_matrices(cone: AbstractCone) -> AbstractMatrixCone:
    if not isinstance(cone, AbstractMatrixCone):
        raise TypeError(
            f"`cone` must be PSD, HermitianPSD, QuaternionPSD or Albert, got {cone!r}."
        )
    return cone


def _algebra(cone: AbstractCone) -> ProductAlgebra:
    blocks = as_product(as_cone("cone", cone))
    algebra = blocks._algebra
    if algebra is None:
        block = next(group for group in blocks._groups if group._algebra is None)
        raise TypeError(
            "`cone` must be symmetric (Orthant, Lorentz, PSD and their kin, or a "
            f"Product of them), but {type(block).__name__} has no Jordan algebra."
        )
    return algebra


@_tracing.jit
def _batched(function: Callable, fixed: object, *arrays: Array):
    mapped = Partial(function, fixed)
    for _ in arrays[0].shape[:-1]:
        mapped = jax.vmap(mapped)
    return mapped(*arrays)


def _apply_function(algebra: ProductAlgebra, function: Callable, x: Array) -> Array:
    def scalar(t: Scalar) -> Scalar:
        value = as_real("function(t)", function(t))
        if value.ndim:
            raise ValueError(
                f"`function` must return a scalar, got shape {value.shape}."
            )
        return value.astype(t.dtype)

    lifted = _tracing.trace(scalar, jax.ShapeDtypeStruct((), x.dtype))
    return _batched(_lifted_by_block, (algebra, lifted), x)


def _lifted_by_block(fixed: tuple, x: Vector) -> Vector:
    algebra, function = fixed
    return _by_block(lambda block, x: _loewner(block, function, x), algebra, x)


def _by_block(function: Callable, algebra: ProductAlgebra, x: Vector) -> Vector:
    return algebra.layout.join(algebra.each(function, algebra.layout.split(x)), x)


_sqrt = Partial(_by_block, _spectral.sqrt)
_inverse = Partial(_by_block, _spectral.inverse)


def _smoothed(fixed: tuple[AbstractCone, Scalar], x: Vector) -> Vector:
    return fixed[0]._project(x, fixed[1])


def _eigenvalues(algebra: ProductAlgebra, x: Vector) -> Array:
    parts = algebra.each(_spectral.eigenvalues, algebra.layout.split(x))
    return algebra.ranks.join(parts, x)


def _trace(algebra: ProductAlgebra, x: Vector) -> Scalar:
    split = algebra.layout.split
    parts = algebra.each(
        _spectral.trace_product, split(algebra._identity(x.dtype)), split(x)
    )
    return sum(map(jnp.sum, parts), jnp.zeros((), x.dtype))


def _determinant(algebra: ProductAlgebra, x: Vector) -> Scalar:
    parts = algebra.each(_spectral.determinant, algebra.layout.split(x))
    return jnp.prod(jnp.concatenate([*parts, jnp.ones(1, x.dtype)]))

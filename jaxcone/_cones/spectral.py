"""Eigenvalues, frames and the functions of them whose derivatives have closed forms.

`_decompose` is never differentiated. Each rule here is a formula in the algebra instead.
Unless it says otherwise, a function takes the algebra of one indivisible block.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Scalar, Vector, divide, largest, matmul
from .._newton.sealing import sealed
from .algebra import AbstractAlgebra, Eigenvalues, Frame

Idempotents = Float[Array, "rank dim"]


def frozen(algebra: AbstractAlgebra, x: Vector) -> tuple[Eigenvalues, Frame]:
    """The spectral decomposition, as constants."""
    return algebra._decompose(jax.lax.stop_gradient(x))


def quadratic(algebra: AbstractAlgebra, x: Vector, y: Vector, h: Vector) -> Vector:
    """`Q(x, y) h = x o (y o h) + y o (x o h) - (x o y) o h`, on any algebra."""
    o = algebra._product
    if x is y:
        return 2 * o(x, o(x, h)) - o(o(x, x), h)
    return o(x, o(y, h)) + o(y, o(x, h)) - o(o(x, y), h)


def trace_product(algebra: AbstractAlgebra, x: Vector, y: Vector) -> Scalar:
    """`trace(x o y)`, a fixed multiple of the Euclidean inner product."""
    identity = algebra._identity(x.dtype)
    return algebra._rank / jnp.sum(identity * identity) * jnp.sum(x * y)


def diagonal(algebra: AbstractAlgebra, frame: Frame, h: Vector) -> Eigenvalues:
    """`trace(c_i o h)` for each member of the frame."""

    def pairing(values: Eigenvalues) -> Scalar:
        return trace_product(algebra, algebra._compose(frame, values), h)

    return jax.grad(pairing)(jnp.zeros(algebra._rank, h.dtype))


def deferred(exact: Callable, quick: Callable, h: Vector) -> Array:
    """`quick(h)` with the derivatives of `exact(h)`, for linear maps equal in value.

    `exact` runs only if the result is differentiated again. A nested `custom_jvp` would
    not do, because reverse mode drops the rule of a function that it transposes.
    """
    # The unknown (h, result) is one array: JAX cannot transpose a solve if some leaf of
    # its right-hand side is a constant.
    n, like = h.size, jax.ShapeDtypeStruct(h.shape, h.dtype)
    result = jax.eval_shape(quick, h)

    def shear(function: Callable, pair: Vector, sign: int) -> Vector:
        return pair + sign * jnp.pad(function(pair[:n]).ravel(), (n, 0))

    def transposed(_: Callable, pair: Vector) -> Vector:
        (back,) = jax.linear_transpose(quick, like)(pair[n:].reshape(result.shape))
        return pair + jnp.pad(back, (0, result.size))

    return jax.lax.custom_linear_solve(
        lambda pair: shear(exact, pair, -1),
        jnp.pad(h, (0, result.size)),
        solve=lambda _, pair: shear(quick, pair, 1),
        transpose_solve=transposed,
    )[n:].reshape(result.shape)


@jax.custom_jvp
def displacement(x: Vector) -> Vector:
    """Zero, with the derivative of x: the last term of a Taylor series in a rule."""
    return x - x


@jax.custom_jvp
def _last_order(x: Vector) -> Vector:
    return x - x + 1


@_last_order.defjvp
def _refuse(primals: tuple, tangents: tuple) -> tuple:
    raise NotImplementedError("This function has derivatives to second order only.")


displacement.defjvp(lambda x, dx: (displacement(*x), _last_order(*x) * dx[0]))


@jax.custom_jvp
def idempotents(algebra: AbstractAlgebra, x: Vector) -> tuple[Eigenvalues, Idempotents]:
    """The eigenvalues, and the members of the frame as rows, on any algebra."""
    values, frame = algebra._decompose(x)
    units = jnp.eye(algebra._rank, dtype=x.dtype)
    return values, jax.vmap(lambda unit: algebra._compose(frame, unit))(units)


@idempotents.defjvp
def _idempotents_jvp(primals: tuple, tangents: tuple) -> tuple:
    algebra, h = primals[0], tangents[1]
    values, rows = sealed(idempotents, *primals)
    # dc_i = sum_j P_ij h / (lambda_i - lambda_j), with P_ij = 4 L(c_i) L(c_j).
    others = matmul(divide(4, values[:, None] - values[None, :]), rows)
    o = algebra._product
    drows = jax.vmap(lambda c, other: o(c, o(other, h)))(rows, others)
    return (values, rows), (matmul(rows, h) / jnp.sum(rows * rows, axis=1), drows)


@jax.custom_jvp
def eigenvalues(algebra: AbstractAlgebra, x: Vector) -> Eigenvalues:
    return algebra._decompose(x)[0]


@eigenvalues.defjvp
def _eigenvalues_jvp(primals: tuple, tangents: tuple) -> tuple:
    algebra, x = primals
    _, frame = frozen(algebra, x)

    def exact(h: Vector) -> Eigenvalues:
        rows = idempotents(algebra, x)[1]
        return jax.vmap(lambda c: trace_product(algebra, c, h))(rows)

    change = deferred(exact, lambda h: diagonal(algebra, frame, h), tangents[1])
    return sealed(eigenvalues, algebra, x), change


@jax.custom_jvp
def determinant(algebra: AbstractAlgebra, x: Vector) -> Scalar:
    return jnp.prod(algebra._decompose(x)[0])


@determinant.defjvp
def _determinant_jvp(primals: tuple, tangents: tuple) -> tuple:
    algebra, x = primals
    values, frame = frozen(algebra, x)
    index = jnp.arange(algebra._rank)

    def minor(i: Array, j: Array) -> Scalar:
        return jnp.prod(jnp.where((index == i) | (index == j), 1, values))

    def cofactor(i: Array, j: Array) -> Scalar:
        return jnp.where(i == j, 0, minor(i, j))

    # The gradient is the adjugate, which stays smooth where x is singular.
    adjugate = algebra._compose(frame, jax.vmap(minor)(index, index))

    def exact(h: Vector) -> Scalar:
        moved = displacement(x)
        table = jax.vmap(jax.vmap(cofactor, (None, 0)), (0, None))(index, index)
        weights = jax.vmap(cofactor)(*algebra._pairs(index))
        change = algebra._compose(frame, matmul(table, diagonal(algebra, frame, moved)))
        change -= algebra._scale(frame, weights, moved)
        return trace_product(algebra, adjugate + change, h)

    change = deferred(exact, lambda h: trace_product(algebra, adjugate, h), tangents[1])
    return sealed(determinant, algebra, x), change


@jax.custom_jvp
def inverse(algebra: AbstractAlgebra, x: Vector) -> Vector:
    values, frame = algebra._decompose(x)
    return algebra._compose(frame, 1 / values)


@inverse.defjvp
def _inverse_jvp(primals: tuple, tangents: tuple) -> tuple:
    y = sealed(inverse, *primals)
    return y, -quadratic(primals[0], y, y, tangents[1])


def _roots(values: Eigenvalues) -> Eigenvalues:
    rounding = 8 * values.size * float(jnp.finfo(values.dtype).eps) * largest(values)
    return jnp.sqrt(jnp.where(values >= -rounding, jnp.maximum(values, 0), values))


@jax.custom_jvp
def sqrt(algebra: AbstractAlgebra, x: Vector) -> Vector:
    values, frame = algebra._decompose(x)
    return algebra._compose(frame, _roots(values))


@sqrt.defjvp
def _sqrt_jvp(primals: tuple, tangents: tuple) -> tuple:
    algebra, x = primals
    root = sealed(sqrt, algebra, x)
    values, frame = frozen(algebra, x)
    weights = divide(1, jnp.add(*algebra._pairs(_roots(values))))
    return root, jax.lax.custom_linear_solve(
        lambda step: 2 * algebra._product(root, step),
        tangents[1],
        solve=lambda _, b: algebra._scale(frame, weights, b),
        symmetric=True,
    )

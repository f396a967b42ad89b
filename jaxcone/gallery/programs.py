"""Circular-cone programs, low-rank completion and the nearest correlation matrix."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._arrays import (
    Scalar,
    Vector,
    as_count,
    as_real,
    common_dtype,
    divide,
    largest,
    matmul,
    norm,
)
from .._backend import lapack
from .._cones import PSD, Circular, Free, Orthant, Product, Zero, smat, svec
from .._conic import ConicProgram
from .._newton.solution import Start
from .._nonlinear import NonlinearProgram
from ._nearest import NearestPoint


def circular_program(n: int, angle: ArrayLike, *, key: PRNGKeyArray) -> ConicProgram:
    """A random program `min c'x` with `A x = b` and x in `Circular(n, angle)`.

    A has `n // 2` rows, with entries uniform in [0, 1]. The vector b is A times a point
    inside the cone, and c lies inside the dual cone, so there is a solution. The rows of
    the result are those of A, and then `-x + s = 0` with s in the circular cone.

    Example:
        >>> problem = jc.gallery.circular_program(6, np.pi / 6, key=jax.random.key(0))
        >>> problem.A.shape, jc.solve(problem).status
        ((9, 6), solved)
    """
    cone = Circular(as_count("n", n, least=2), angle)
    dtype, keys = common_dtype(cone), jax.random.split(key, 3)

    def inside(key: PRNGKeyArray, slope: Scalar) -> Vector:
        point = jax.random.uniform(key, (n,), dtype)
        return point.at[0].add(norm(point[1:]) / slope)

    A = jax.random.uniform(keys[0], (n // 2, n), dtype)
    slope = jnp.tan(cone.angle)
    b = matmul(A, inside(keys[1], slope))
    return ConicProgram(
        inside(keys[2], 1 / slope),
        jnp.concatenate([A, -jnp.eye(n, dtype=dtype)]),
        jnp.concatenate([b, jnp.zeros(n, dtype)]),
        Product(Zero(n // 2), cone),
    )


def nearest_correlation(matrix: Float[ArrayLike, "n n"]) -> NonlinearProgram:
    """Minimise `norm(X - matrix)^2 / 2` over semidefinite X with a unit diagonal.

    The variable is `svec(X)`, and a matrix that is not symmetric stands for its symmetric
    part. By default `solve` works on the n multipliers alone, with one eigendecomposition
    a step.

    Example:
        >>> problem = jc.gallery.nearest_correlation(jnp.array([[1.0, 2.0], [2.0, 1.0]]))
        >>> jc.smat(jc.solve(problem).x).round(6).tolist()
        [[1.0, 1.0], [1.0, 1.0]]
    """
    matrix = as_real("matrix", matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"`matrix` must have shape (n, n), got {matrix.shape}.")
    index = np.arange(len(matrix))
    diagonal = jnp.asarray(index * (index + 3) // 2, jnp.int32)
    return NearestPoint(svec(matrix), diagonal, PSD(len(matrix)))


def matrix_completion(
    matrix: Float[ArrayLike, "rows columns"], mask: ArrayLike, rank: int
) -> NonlinearProgram:
    """Fit the known entries of a matrix by one of at most the given rank.

    This is the form (5.6) of Armijo, Bello-Cruz and Haeser, after Bertsimas, Cory-Wright
    and Pauphilet, in which Y projects onto the columns of X:

        min norm(mask * (X - matrix))^2 / 2   with  X = Y X,  Y Y = Y,  trace(Y) <= rank.

    The variable is X by rows, followed by `svec(Y)`. The problem is not convex, and X = 0
    is a local solution, so it brings its own start. Entries where `mask` is false are
    ignored, and may be NaN.

    Example:
        >>> matrix = jnp.array([[1.0, 2.0], [3.0, jnp.nan]])
        >>> problem = jc.gallery.matrix_completion(matrix, ~jnp.isnan(matrix), 1)
        >>> jc.solve(problem).x[:4].round(4).tolist()
        [1.0, 2.0, 3.0, 6.0]
    """
    matrix, mask = as_real("matrix", matrix), jnp.asarray(mask) != 0
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError(f"`matrix` must have two axes, got shape {matrix.shape}.")
    if mask.shape != matrix.shape:
        raise ValueError(f"`mask` must have shape {matrix.shape}, got {mask.shape}.")
    return _Completion(
        jnp.where(mask, matrix, 0), mask, as_count("rank", rank, least=1)
    )


class _Completion(NonlinearProgram):
    data: tuple[Array, Array, Array]

    def __init__(self, known: Array, mask: Array, rank: int):
        size = known.size + PSD(len(known)).dim
        self.data = known, mask, jnp.asarray(rank, jnp.int32)
        cone = Product(Zero(size), Orthant(1))
        super().__init__(_misfit, _projector, cone, self.data, domain=Free(size))

    def _prepare(self, start: Start | None) -> tuple[Self, Start | None, np.dtype]:
        return super()._prepare(start or Start(self._start()))

    def _start(self) -> Vector:
        """The leading part of a completion of small nuclear norm, which is feasible."""
        known, mask, rank = jax.lax.stop_gradient(self.data)
        X = _impute(known, mask, rank)
        U = lapack.svd(X, full_matrices=False)[0]
        U = U * (jnp.arange(U.shape[1]) < rank)[None]
        Y = matmul(U, U.T)
        return jnp.concatenate([matmul(Y, X).ravel(), svec(Y)])


def _unpack(x: Vector, like: Array) -> tuple[Array, Array]:
    return x[: like.size].reshape(like.shape), smat(x[like.size :])


def _misfit(x: Vector, args: tuple) -> Scalar:
    known, mask, _ = args
    return jnp.sum(jnp.square(mask * (_unpack(x, known)[0] - known))) / 2


def _projector(x: Vector, args: tuple) -> tuple:
    known, _, rank = args
    X, Y = _unpack(x, known)
    return (X - matmul(Y, X)).ravel(), svec(matmul(Y, Y) - Y), rank - jnp.trace(Y)


def _impute(known: Array, mask: Array, rank: Array) -> Array:
    """Fill the gaps and shrink the singular values, by less and less, with momentum."""

    def shrink(carry: tuple[Array, Array], share: Scalar) -> tuple[tuple, None]:
        X, before = carry
        filled = jnp.where(mask, known, X + 0.9 * (X - before))
        U, values, Vt = lapack.svd(filled, full_matrices=False)
        # In the end the leading values are spared, so that the rest must go.
        leading = jnp.arange(values.size) < rank
        relief = divide(largest(jnp.where(leading, 0, values)), values)
        cut = share * values[0] * jnp.where(leading & (share < 0.02), relief, 1)
        return (matmul(U * jnp.maximum(values - cut, 0)[None], Vt), X), None

    shares = jnp.geomspace(0.5, 1e-3, 300, dtype=known.dtype)
    return jax.lax.scan(shrink, (known, known), shares)[0][0]

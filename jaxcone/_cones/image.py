"""The image of a cone under a matrix, and its dual."""

import equinox as eqx
import jax
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from .._arrays import LinearMap, Scalar, Vector, as_real, matmul
from .base import AbstractCone, as_cone
from .nearest import nearest_image


class _AbstractImage(AbstractCone):
    matrix: Float[Array, "dim columns"]
    cone: AbstractCone

    @property
    def dim(self) -> int:
        return self.matrix.shape[-2]

    def _jacobian(self, x: Vector) -> LinearMap:
        return self._linearise(x)[1]

    def _linearise(
        self, x: Vector, smoothing: Scalar | None = None
    ) -> tuple[Vector, LinearMap]:
        # Forming V costs about one Newton step, and spares every product a solve.
        V, projection = jax.jacfwd(lambda x: (self._project(x),) * 2, has_aux=True)(x)
        return projection, Partial(matmul, (V + V.T) / 2 + 0 * projection[:, None])


class LinearImage(_AbstractImage):
    """The vectors `matrix @ u` with u in `cone`; the matrix may have any shape and rank.

    Projecting takes a Newton solve, which is differentiable in x, the matrix and the
    cone. Its result is verified, and is NaN if that fails. This can happen if the matrix
    is very ill-conditioned or the image is not closed. The image is closed if the cone is
    polyhedral, or if the matrix's kernel meets the cone only at 0 or in its interior.

    Example:
        >>> wedge = jc.LinearImage(jnp.array([[1.0, 1.0], [0.0, 1.0]]), jc.Orthant(2))
        >>> wedge.project(jnp.array([0.0, 2.0])).round(6).tolist()
        [1.0, 1.0]
    """

    def __init__(self, matrix: ArrayLike, cone: AbstractCone):
        self.matrix, self.cone = as_real("matrix", matrix), as_cone("cone", cone)
        if self.matrix.shape[1:] != (cone.dim,) or not self.matrix.size:
            raise ValueError(
                f"`matrix` must have shape (n, {cone.dim}) for {cone} and not be empty, "
                f"got {self.matrix.shape}."
            )

    @property
    def dual(self) -> "DualImage":
        return DualImage(self.matrix, self.cone)

    def _project(self, x: Vector, smoothing: Scalar | None = None) -> Vector:
        return nearest_image(self.matrix.astype(x.dtype), self.cone, x)


class DualImage(_AbstractImage):
    """The dual of a `LinearImage`: the y with `matrix.T @ y` in `cone.dual`."""

    def __repr__(self) -> str:
        matrix = eqx.tree_pformat(self.matrix)
        return f"LinearImage({matrix}, {self.cone!r}).dual"

    @property
    def dual(self) -> LinearImage:
        return LinearImage(self.matrix, self.cone)

    def _project(self, x: Vector, smoothing: Scalar | None = None) -> Vector:
        return x + self.dual._project(-x)

"""The data of a conic program, as affine functions of a layer's parameters."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .._arrays import Vector
from .._linalg.sparse import Pattern, product


class Inputs(NamedTuple):
    """The parameters' values as vectors, and the dtype to work in."""

    vectors: Sequence[Vector]
    dtype: np.dtype


def multiply(matrix: Any, vector: Vector) -> Vector:
    """The product with a constant SciPy matrix."""
    matrix = matrix.tocoo()
    values = jnp.asarray(matrix.data.astype(vector.dtype))
    return product(Pattern(matrix.row, matrix.col, matrix.shape), values, vector)


@dataclasses.dataclass(frozen=True)
class Affine:
    """The vector `matrix @ [*inputs, 1]`.

    An input that it does not depend on has no term. So under `vmap` and `grad` the
    vector is batched, or differentiated, only if it has to be.
    """

    matrix: Any

    @property
    def constant(self) -> np.ndarray:
        """The value where every input is zero."""
        return self.matrix[:, [-1]].toarray().ravel()

    @property
    def varies(self) -> np.ndarray:
        """Whether each entry depends on an input."""
        return np.diff(self.matrix[:, :-1].indptr) > 0

    def __getitem__(self, entries: np.ndarray) -> "Affine":
        return Affine(self.matrix[entries])

    def __mul__(self, factors: np.ndarray) -> "Affine":
        return Affine(scipy.sparse.csr_array(self.matrix * factors[:, None]))

    def __call__(self, inputs: Inputs) -> Vector:
        vector = jnp.asarray(self.constant.astype(inputs.dtype))
        ends = np.cumsum([0, *(value.size for value in inputs.vectors)])
        for value, span in zip(inputs.vectors, itertools.pairwise(ends), strict=True):
            if (term := self.matrix[:, slice(*span)]).nnz:
                vector += multiply(term, value)
        return vector


class AffineMatrix(NamedTuple):
    """A sparse matrix whose entries are affine."""

    pattern: Pattern
    entries: Affine

    def part(self, rows: np.ndarray, columns: np.ndarray) -> "AffineMatrix":
        """The submatrix with these rows and columns."""
        pattern, ends = self.pattern, []
        sides = zip((rows, columns), (pattern.rows, pattern.columns), strict=True)
        for (chosen, old), size in zip(sides, pattern.shape, strict=True):
            new = np.full(size, -1)
            new[chosen] = np.arange(chosen.size)
            ends.append(new[old])
        kept = np.flatnonzero((ends[0] >= 0) & (ends[1] >= 0))
        shape = rows.size, columns.size
        return AffineMatrix(
            Pattern(ends[0][kept], ends[1][kept], shape), self.entries[kept]
        )


class ConicData(NamedTuple):
    """min x'Px / 2 + q'x + offset with b - Ax in a cone."""

    P: AffineMatrix
    q: Affine
    offset: Affine
    A: AffineMatrix
    b: Affine


def conic_data(form: Any, m: int, reductions: Sequence[Any]) -> ConicData:
    """The data in CVXPY's tensors, which list P, [q; offset] and [-A | b] by columns.

    Args:
        form: CVXPY's parametrised program.
        m: Its number of rows.
        reductions: For each input, the matrix that takes it to CVXPY's parameters.
    """
    n, width = form.x.size, form.total_param_size + 1
    one = scipy.sparse.csr_array(([1.0], ([width - 1], [0])), (width, 1))
    inputs = scipy.sparse.hstack([*reductions, one], format="csr")

    def span(tensor: Any, first: int, size: int) -> tuple[np.ndarray, ...]:
        places, columns = tensor.coords
        keep = (places >= first) & (places < first + size) & (tensor.data != 0)
        return places[keep].astype(np.int64) - first, columns[keep], tensor.data[keep]

    def affine(size: int, places: Any, columns: Any, values: Any) -> Affine:
        matrix = scipy.sparse.csr_array((values, (places, columns)), (size, width))
        return Affine(scipy.sparse.csr_array(matrix @ inputs).sorted_indices())

    def matrix(tensor: Any, height: int, sign: int) -> AffineMatrix:
        places, parameters, values = span(tensor, 0, height * n)
        columns, rows = np.divmod(places, max(height, 1))
        stored, slots = np.unique(rows * n + columns, return_inverse=True)
        entries = affine(stored.size, slots, parameters, sign * values)
        return AffineMatrix(Pattern(*np.divmod(stored, n), (height, n)), entries)

    P = scipy.sparse.coo_array((1, width) if form.P is None else form.P)
    q, A = scipy.sparse.coo_array(form.q), scipy.sparse.coo_array(form.A)
    return ConicData(
        P=matrix(P, n, 1),
        q=affine(n, *span(q, 0, n)),
        offset=affine(1, *span(q, n, 1)),
        A=matrix(A, m, -1),
        b=affine(m, *span(A, m * n, m)),
    )

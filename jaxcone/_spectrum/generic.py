"""The spectrum of a small concrete matrix on a round cone, if it is a generic one.

The full enumeration spends nearly all of its code on repeated and nearly repeated roots,
and takes seconds to compile. Most matrices have none. For them two ordinary eigenproblems
on the host give every pair, in the notation of `bordered` and `regular`.
"""

import numpy as np
import scipy.linalg

from .._cones import Circular, RotatedLorentz
from .._eigen import Eigenproblem
from .._eigen.round import Round, slack_level
from .._problem.matrices import is_dense
from .candidates import noise_level

_LARGEST_ORDER = 64
"""Beyond it, roots are seldom all far apart, and a failed trial would cost time."""


def generic_pairs(problem: Eigenproblem) -> tuple[np.ndarray, np.ndarray] | None:
    """All eigenvalues in ascending order and their vectors, or None if any is in doubt."""
    cone, n = problem.cone, problem.cone.dim
    plain = problem.B is None and problem.C is None and is_dense(problem.A)
    if not (plain and isinstance(cone, Round) and 2 <= n <= _LARGEST_ORDER):
        return None
    given, basis, tangent = np.asarray(problem.A), np.eye(n), 1.0
    if isinstance(cone, RotatedLorentz):
        basis[:2, :2] = np.array([[1, 1], [1, -1]]) / 2**0.5
    if isinstance(cone, Circular):
        tangent = np.tan(float(cone._angle)) ** (-1 if cone._complement else 1)
    size, noise = np.abs(given).max().astype(float), noise_level(given.dtype)
    if not (0 < size < np.inf and noise**0.25 < tangent < noise**-0.25):
        return None

    # In these coordinates the cone is Lorentz's.
    stretch = np.append(1, np.full(n - 1, tangent))
    A = basis @ (given / size) @ basis * stretch[None, :] / stretch[:, None]
    noise *= float(np.linalg.norm(A))
    inside, boundary = _interior(A, noise), _boundary(A, tangent, noise)
    if inside is None or boundary is None:
        return None
    values, vectors = map(np.concatenate, zip(inside, boundary, strict=True))
    order = np.argsort(values)
    if np.any(
        np.diff(values[order]) <= 100 * slack_level(given.dtype) * np.linalg.norm(A)
    ):
        return None
    return size * values[order], vectors[order] * stretch[None, :] @ basis


def _real_pairs(M: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray] | None:
    """The real eigenvalues and unit eigenvectors (rows), if all are clearly simple.

    That is, if noise in M turns no eigenvector by a tenth of `_margin`.
    """
    values, left, right = scipy.linalg.eig(M, left=True)  # pyright: ignore[reportAssignmentType]
    cosines = np.abs(np.sum(left.conj() * right, axis=0))
    gaps = np.abs(values[:, None] - values[None, :]) + np.eye(len(M))
    if 10 * noise >= _margin(noise) * cosines.min() * gaps.min():
        return None
    real = np.imag(values) == 0
    return np.real(values[real]), np.real(right[:, real]).T


def _margin(noise: float) -> float:
    """A sign is clear if its number is this far from zero: 4e-5 or 1e-2."""
    return noise ** (1 / 3)


def _interior(A: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray] | None:
    if (pairs := _real_pairs(A, noise)) is None:
        return None
    values, x = pairs
    depths = np.abs(x[:, 0]) - np.linalg.norm(x[:, 1:], axis=1)
    if np.any(np.abs(depths) <= _margin(noise)):
        return None
    return values[depths > 0], (x * np.sign(x[:, :1]))[depths > 0]


def _boundary(
    A: np.ndarray, tangent: float, noise: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """A hard case is a double root here, so simple roots rule it out."""
    a, b, c, D = A[0, 0], A[0, 1:], A[1:, 0], A[1:, 1:]
    pairs = _real_pairs(np.block([[D, np.outer(c, c)], [np.eye(len(D)), D.T]]), noise)
    if pairs is None:
        return None
    # An eigenvector (u, w) has (D - mu I) u = -c <c, w> and norm(u) = abs(<c, w>).
    mu, (u, w) = pairs[0], np.hsplit(pairs[1], 2)
    lengths = np.linalg.norm(u, axis=1)
    if np.any(lengths <= _margin(noise)):
        return None
    u = u * (np.sign(w @ c) / lengths)[:, None]
    heights = a + u @ b - mu
    if np.any(np.abs(heights) * lengths <= _margin(noise)):
        return None
    values, x = mu + heights / (1 + tangent**2), np.column_stack([np.ones(len(u)), u])
    return values[heights > 0], x[heights > 0]

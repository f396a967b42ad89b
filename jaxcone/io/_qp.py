"""Quadratic programs in MATLAB files: minimise x'Px/2 + q'x + r with l <= Ax <= u."""

import math
from collections.abc import Mapping

import numpy as np
import scipy.sparse

from ._arrays import Matrix, finite, real
from ._errors import FileError
from ._limits import check_program
from ._program import Block, Program

_INFINITE = 1e19
_FORM = "minimise x'Px/2 + q'x + r with l <= Ax <= u"
# Data of other conventions: to pass over them would solve another problem.
_FOREIGN = ("H", "Q", "G", "h", "b", "Aeq", "beq", "Aineq", "bineq", "intcon")


def read_qp(variables: Mapping[str, Matrix]) -> Program:
    if len({name.rpartition(".")[0] for name in variables}) == 1:  # one struct
        variables = {name.rpartition(".")[2]: v for name, v in variables.items()}
    if missing := [name for name in ("q", "A", "l", "u") if name not in variables]:
        raise FileError(f"the file lacks {', '.join(missing)}; expected: {_FORM}")
    if foreign := [name for name in _FOREIGN if name in variables]:
        raise FileError(f"{', '.join(foreign)} has no place in the form: {_FORM}")

    n, m = (math.prod(variables[name].shape) for name in "ql")
    if n == 0:
        raise FileError("q is empty")
    check_program(n, m)
    q, r = _vector(variables, "q", n), _vector(variables, "r", 1)
    for name, vector in (("q", q), ("r", r)):
        if np.isinf(vector).any():
            raise FileError(f"{name} is not finite: it has an infinite entry")

    # Bounds on x are further rows, of the identity. Infinite ones drop out below.
    A: Matrix = scipy.sparse.vstack(
        [_matrix(variables, "A", (m, n)), scipy.sparse.eye_array(n)], format="csr"
    )
    lower = np.r_[_vector(variables, "l", m), _vector(variables, "lb", n, -np.inf)]
    upper = np.r_[_vector(variables, "u", m), _vector(variables, "ub", n, np.inf)]
    if (lower >= _INFINITE).any() or (upper <= -_INFINITE).any():
        raise FileError("a lower bound is +infinity, or an upper bound is -infinity")
    equal = lower == upper
    above, below = ~equal & (upper < _INFINITE), ~equal & (lower > -_INFINITE)
    return Program(
        q,
        scipy.sparse.csr_array(scipy.sparse.vstack([A[equal], A[above], -A[below]])),
        np.r_[upper[equal], upper[above], -lower[below]],
        [
            Block("Zero", int(equal.sum())),
            Block("Orthant", int(above.sum() + below.sum())),
        ],
        P=_hessian(_matrix(variables, "P", (n, n))) if "P" in variables else None,
        offset=float(r[0]),
    )


def _vector(
    variables: Mapping[str, Matrix], name: str, size: int, default: float = 0.0
) -> np.ndarray:
    """A row or column of `size` entries; all `default` if it is left out or `[]`."""
    shape = variables[name].shape if name in variables else (0,)
    if 0 in shape and (size == 0 or name != "u"):
        return np.full(size, default)
    if math.prod(shape) != size or max(shape) != size:
        raise FileError(f"{name} has shape {shape}; expected {size} entries in a row")
    array = real(variables[name], name)
    vector = (array if isinstance(array, np.ndarray) else array.toarray()).ravel()
    if np.isnan(vector).any():
        raise FileError(f"{name} has NaN in entry {np.argmax(np.isnan(vector)) + 1}")
    return vector


def _matrix(
    variables: Mapping[str, Matrix], name: str, shape: tuple[int, int]
) -> scipy.sparse.csr_array:
    found = variables[name].shape
    if 0 in found and (name == "P" or 0 in shape):
        return scipy.sparse.csr_array(shape)
    if found != shape:
        raise FileError(f"{name} has shape {found}, but q and l call for {shape}")
    return scipy.sparse.csr_array(finite(variables[name], name, dense_up_to=0))


def _hessian(P: scipy.sparse.csr_array) -> Matrix | None:
    upper, lower = (scipy.sparse.triu(M, 1).count_nonzero() for M in (P, P.T))
    if (upper == 0) != (lower == 0):
        raise FileError(
            "P is triangular, which may mean P itself or one half of a symmetric "
            "matrix; store the whole symmetric matrix"
        )
    return P / 2 + P.T / 2 if P.count_nonzero() else None

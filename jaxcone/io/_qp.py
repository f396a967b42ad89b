"""Quadratic programs in MATLAB files: minimise x'Px/2 + q'x + r with l <= Ax <= u."""

import math
from collections.abc import Mapping

import numpy as np
import scipy.sparse

from ._arrays import Matrix, check_variables, finite, vector
from ._errors import FileError
from ._limits import check_program
from ._program import Program, with_bounds

_FORM = "minimise x'Px/2 + q'x + r with l <= Ax <= u"
# Data of other conventions: to pass over them would solve another problem.
_FOREIGN = ("H", "Q", "G", "h", "b", "Aeq", "beq", "Aineq", "bineq", "intcon")


def read_qp(variables: Mapping[str, Matrix]) -> Program:
    numeric = (name for name, v in variables.items() if v.dtype.kind not in "OU")
    if len(structs := {name.rpartition(".")[0] for name in numeric}) == 1:
        prefix = f"{structs.pop()}."
        variables = {name.removeprefix(prefix): v for name, v in variables.items()}
    if missing := [name for name in ("q", "A", "l", "u") if name not in variables]:
        raise FileError(f"the file lacks {', '.join(missing)}; expected: {_FORM}")
    if foreign := [name for name in _FOREIGN if name in variables]:
        raise FileError(f"{', '.join(foreign)} has no place in the form: {_FORM}")
    note = check_variables(variables, ("P", "q", "r", "A", "l", "u", "lb", "ub"), _FORM)

    n, m = (math.prod(variables[name].shape) for name in "ql")
    if n == 0:
        raise FileError("q is empty")
    check_program(n, m)
    q, r = _vector(variables, "q", n), _vector(variables, "r", 1)
    for name, entries in (("q", q), ("r", r)):
        if np.isinf(entries).any():
            raise FileError(f"{name} is not finite: it has an infinite entry")

    A, b, blocks = with_bounds(
        _matrix(variables, "A", (m, n)),
        np.r_[_vector(variables, "l", m), _vector(variables, "lb", n, -np.inf)],
        np.r_[_vector(variables, "u", m), _vector(variables, "ub", n, np.inf)],
    )
    P = _hessian(_matrix(variables, "P", (n, n))) if "P" in variables else None
    return Program(q, A, b, blocks, P, float(r[0]), note=note)


def _vector(
    variables: Mapping[str, Matrix], name: str, size: int, default: float = 0.0
) -> np.ndarray:
    """A row or column of `size` entries; all `default` if it is left out or `[]`."""
    shape = variables[name].shape if name in variables else (0,)
    if 0 in shape and (size == 0 or name != "u"):
        return np.full(size, default)
    return vector(variables[name], name, size)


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

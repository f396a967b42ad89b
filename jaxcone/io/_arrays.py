"""Checks on the arrays that binary files hold, and the choice of one among several."""

import math
from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from ._errors import FileError, quote

# A NumPy array or a SciPy sparse array. SciPy's carry no usable annotations.
Matrix: TypeAlias = Any

_NO_NUMBERS = "is text, a cell array, a struct or an object, and not numbers"


def real(array: Matrix, subject: str) -> Matrix:
    """Cast to float64; refuse what is not made of real numbers."""
    if array.dtype.kind == "c":
        raise FileError(f"{subject} is complex; only real numbers are supported")
    if array.dtype.kind == "O":
        raise FileError(f"{subject} {_NO_NUMBERS}")
    if array.dtype.kind not in "biuf":
        raise FileError(f"{subject} holds {quote(str(array.dtype))}, not numbers")
    with np.errstate(over="ignore", invalid="ignore"):
        return array.astype(np.float64, copy=False)


def finite(matrix: Matrix, subject: str, dense_up_to: int) -> Matrix:
    """A finite float64 matrix; a sparse one stays so above `dense_up_to` positions."""
    if matrix.ndim != 2:
        raise FileError(f"{subject} has shape {matrix.shape}; expected two dimensions")
    matrix = real(matrix, subject)
    rows, columns = matrix.shape
    if isinstance(matrix, np.ndarray):
        matrix = np.require(matrix, requirements=("C", "W"))
    elif rows * columns <= dense_up_to:
        matrix = matrix.toarray(order="C")
    else:
        matrix = scipy.sparse.csr_array(matrix)
        matrix.sum_duplicates()

    stored = matrix if isinstance(matrix, np.ndarray) else matrix.data
    if not np.isfinite(stored).all():
        entries = scipy.sparse.coo_array(matrix)
        k = np.argmin(np.isfinite(entries.data))
        value = "NaN" if np.isnan(entries.data[k]) else "infinity"
        raise FileError(
            f"{subject} is not finite: it has {value} in row {entries.row[k] + 1}, "
            f"column {entries.col[k] + 1}"
        )
    return matrix


def vector(array: Matrix, name: str, size: int) -> np.ndarray:
    """A row or column of `size` entries, flattened. They may be infinite."""
    shape = array.shape
    if math.prod(shape) != size or max(shape, default=1) != size:
        raise FileError(f"{name} has shape {shape}; expected {size} entries in a row")
    array = real(array, name)
    entries = (array if isinstance(array, np.ndarray) else array.toarray()).ravel()
    if np.isnan(entries).any():
        raise FileError(f"{name} has NaN in entry {np.argmax(np.isnan(entries)) + 1}")
    return entries


def choose(names: Collection[str], likely: Collection[str], name: str | None) -> str:
    """The array or sheet that was asked for, or else the only likely one."""
    if name is None and len(likely) == 1:
        return next(iter(likely))
    if name is not None and name in names:
        return name
    listed = ", ".join(map(quote, [*(names if name else likely)][:10]))
    if not listed:
        raise FileError("the file holds no matrix of numbers")
    if name is not None:
        raise FileError(f"nothing is named {quote(name)}; the file holds {listed}")
    raise FileError(
        f"the file holds several matrices ({listed}); choose one by name (--name)"
    )


def choose_array(arrays: Mapping[str, Matrix], name: str | None) -> Matrix:
    """Choose a matrix, passing over the text, scalars and vectors saved beside it."""
    others = [key for key, a in arrays.items() if a.dtype.kind != "U"]
    matrices = [key for key, a in arrays.items() if a.ndim >= 2 and min(a.shape) > 1]
    return arrays[choose(arrays, matrices or others, name)]


def check_variables(
    variables: Mapping[str, Matrix], used: Collection[str], form: str
) -> str:
    """Require numbers in the variables of a program, and give a note on any others."""
    for name, array in variables.items():
        whole = name if name in used else name.partition(".")[0]
        if whole in used and (whole != name or array.dtype.kind in "OU"):
            raise FileError(f"{whole} {_NO_NUMBERS}")
    # Collections of programs store their sizes as n and m.
    others = [name for name in variables if name not in (*used, "n", "m")]
    listed = ", ".join(map(quote, others[:10])) + ", ..." * (len(others) > 10)
    return f"these are not read: {listed}; the form is: {form}" if others else ""


def check_pointers(matrix: scipy.sparse.csc_array | scipy.sparse.csr_array) -> None:
    """Check a compressed matrix from a file, before compiled code trusts it."""
    # SciPy skips this test when the last pointer is zero.
    if (matrix.indptr[1:] < matrix.indptr[:-1]).any():
        raise ValueError("the index pointers decrease")
    matrix.check_format(full_check=True)

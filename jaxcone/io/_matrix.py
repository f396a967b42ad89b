"""Read a matrix from a file of any supported format."""

import os

import numpy as np
import scipy.sparse
from jaxtyping import Float

from . import _limits
from ._arrays import Matrix, choose_array, finite
from ._errors import FileError, naming
from ._excel import read_workbook
from ._market import find_banner, read_market
from ._matlab import is_matlab, read_variables
from ._numpy import read_npy, read_npz
from ._source import decode_lines, extension, open_archive, read_bytes
from ._text import read_text

_PROGRAMS = (".cbf", ".dat-s", ".mps", ".qps")


def read_matrix(
    path: str | os.PathLike[str], *, name: str | None = None
) -> Float[np.ndarray, "rows columns"] | scipy.sparse.csr_array:
    """Read a real matrix from a file.

    The formats are Matrix Market, delimited or bracketed text, `.npy`, `.npz`, `.mat`
    and `.xlsx`, each possibly compressed. The content decides which one applies. No
    pickle is ever loaded, and JAX is not imported.

    Args:
        path: The file, or `"-"` for standard input.
        name: The variable or sheet to read, where a file holds several matrices.

    Returns:
        A finite float64 array of shape `(rows, columns)`. If the file stores a sparse
        matrix with more than 2000 x 2000 positions, a `scipy.sparse.csr_array`.

    Raises:
        ValueError: The file is malformed, ambiguous, empty or too large, or an entry
            is complex or not finite. The message names the cause and the line.
        OSError: The file cannot be opened.
        ImportError: The file is a workbook, and the `xlsx` extra is not installed.

    Example:
        >>> import pathlib, tempfile
        >>> from jaxcone.io import read_matrix
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "matrix.csv")
        ...     _ = path.write_text("x;y\\n1,5;2\\n3;4")
        ...     read_matrix(path).tolist()
        [[1.5, 2.0], [3.0, 4.0]]
    """
    with naming(path):
        matrix = _parse(read_bytes(path), extension(path), name)
        if 0 in matrix.shape:
            raise FileError(f"the matrix is empty: its shape is {matrix.shape}")
        return finite(matrix, "the matrix", _limits.DENSE_MATRIX_ENTRIES)


def _parse(data: bytes, suffix: str, name: str | None) -> Matrix:
    if is_matlab(data, suffix):
        return choose_array(read_variables(data), name)
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        archive = open_archive(data)
        members = archive.namelist()
        if "[Content_Types].xml" in members:
            return read_workbook(data, name)
        if any(member.endswith(".npy") for member in members):
            return read_npz(archive, data, name)
        raise FileError("this zip archive is neither .npz nor .xlsx")
    if name is not None:
        raise FileError("only .npz, .mat and .xlsx files hold matrices by name")
    if data.startswith(np.lib.format.MAGIC_PREFIX):
        return read_npy(data)
    if suffix in _PROGRAMS:
        raise FileError(f"a {suffix} file holds a program to solve, not a matrix")
    lines = decode_lines(data)
    if suffix in (".mtx", ".mm") or find_banner(lines):
        return read_market(lines)
    return read_text(lines)

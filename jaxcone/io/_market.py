"""Matrix Market files, in every real form.

`scipy.io.mmread` is not used: it reads the Fortran number 1.5D+03 as 1.5.
"""

import re

import numpy as np
import scipy.sparse

from ._errors import FileError, quote
from ._limits import check_shape
from ._records import Records

_BANNER = re.compile(r"\s*%+\s*matrix\s?market\b(.*)", re.I)
_FIELDS = ("real", "double", "integer", "unsigned-integer", "pattern")
# The factor by which an entry appears across the diagonal.
_MIRRORS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def find_banner(lines: list[str]) -> tuple[int, list[str]] | None:
    """The line and the words of the banner, if only comments precede it."""
    for number, line in enumerate(lines, 1):
        if match := _BANNER.match(line):
            return number, match[1].lower().split()
        if line.strip() and not line.lstrip().startswith(("%", "#", "```")):
            break
    return None


def read_market(lines: list[str]) -> np.ndarray | scipy.sparse.coo_array:
    banner = find_banner(lines)
    if banner is None:
        raise FileError(
            "the banner is missing; a Matrix Market file starts with a line such as "
            "'%%MatrixMarket matrix coordinate real general'",
            1,
        )
    line, words = banner
    if len(words) != 4:
        raise FileError("the banner must give object, format, field and symmetry", line)
    if "complex" in words:
        raise FileError("the matrix is complex; only real numbers are supported", line)
    choices = (("matrix",), ("coordinate", "array"), _FIELDS, _MIRRORS)
    for word, allowed in zip(words, choices, strict=True):
        if word not in allowed:
            expected = " or ".join(allowed)
            raise FileError(f"the banner has {quote(word)}; expected {expected}", line)
    _, storage, field, symmetry = words

    records = Records(lines, "%#")
    if storage == "array":
        rows, columns = records.counts(2, "the numbers of rows and columns")
        count = None
    else:
        sizes = records.counts(3, "the numbers of rows, columns and entries")
        rows, columns, count = sizes
    check_shape((rows, columns), count, records.line)
    mirror = _MIRRORS[symmetry]
    if mirror and rows != columns:
        raise records.error(f"a {symmetry} matrix cannot be {rows} x {columns}")

    if count is None:
        matrix = _array(records, (rows, columns), mirror)
    else:
        layout = "row column" if field == "pattern" else "row column value"
        matrix = _coordinate(records, (rows, columns), mirror, count, layout)
    if records.remaining:
        records.text("its end")
        raise records.error("there are more entries than the size line declares")
    return matrix


def _array(records: Records, shape: tuple[int, int], mirror: int) -> np.ndarray:
    rows, columns = shape
    if not mirror:
        return records.entries(rows * columns, "value").values.reshape(columns, rows).T
    values = records.entries(rows * (rows + mirror) // 2, "value").values
    # The lower triangle by columns is the upper triangle by rows, transposed.
    j, i = np.triu_indices(rows, k=int(mirror < 0))
    matrix = np.zeros(shape)
    matrix[j, i] = mirror * values
    matrix[i, j] = values
    return matrix


def _coordinate(
    records: Records, shape: tuple[int, int], mirror: int, count: int, layout: str
) -> scipy.sparse.coo_array:
    entries = records.entries(count, layout)
    entries.require_range(0, "row", 1, shape[0])
    entries.require_range(1, "column", 1, shape[1])
    (i, j), values = entries.indices - 1, entries.values
    if mirror < 0:
        entries.require(
            (i != j) | (values == 0), "a skew-symmetric matrix has a zero diagonal"
        )
    if mirror:
        if (i < j).any() and (i > j).any():
            entries.require_distinct(np.maximum(i, j), np.minimum(i, j))
        off = i != j
        i, j = np.r_[i, j[off]], np.r_[j, i[off]]
        values = np.r_[values, mirror * values[off]]
    return scipy.sparse.coo_array((values, (i, j)), shape=shape)

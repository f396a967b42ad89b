"""Limits on size, checked before memory is spent. docs/files.md states them."""

import math
import os

from ._errors import FileError

MAX_BYTES = 2**30
MAX_LINES = 50_000_000
MAX_DIMENSION = 10_000_000
MAX_ENTRIES = 100_000_000

# A sparse matrix with more positions than this is returned as a sparse array.
DENSE_MATRIX_ENTRIES = 2000**2
# The matrices of a program are dense if they are small, or if they are well filled and
# take at most 200 MB. Otherwise a sparse factorisation can use their zeros.
SMALL_PROGRAM_ENTRIES = 100_000
DENSE_PROGRAM_FILL = 0.1
DENSE_PROGRAM_ENTRIES = 25_000_000
# Even a matrix-free solver keeps some fifty float64 vectors.
_BYTES_PER_UNKNOWN = 400


def check_bytes(size: int, verb: str = "expands to") -> None:
    if size > MAX_BYTES:
        raise FileError(f"the file {verb} more than the limit of {MAX_BYTES:,} bytes")


def check_shape(
    shape: tuple[int, ...], entries: int | None = None, line: int | None = None
) -> None:
    """Check the shape of an array that stores `entries` numbers, by default all."""
    size = " x ".join(map(str, shape))
    if min(shape, default=0) < 0:
        raise FileError(f"the size {size} is negative", line)
    if max(shape, default=0) > MAX_DIMENSION:
        raise FileError(
            f"the size {size} is too large: the limit is {MAX_DIMENSION:,} rows or "
            "columns",
            line,
        )
    if (math.prod(shape) if entries is None else entries) > MAX_ENTRIES:
        raise FileError(
            f"the {size} matrix is too large: the limit is {MAX_ENTRIES:,} stored "
            "entries",
            line,
        )


def check_program(variables: int, rows: int, line: int | None = None) -> None:
    """Check that a program is within the limits and can fit in memory."""
    subject = f"a program with {variables:,} variables and {rows:,} rows is too large"
    if max(variables, rows) > MAX_DIMENSION:
        raise FileError(f"{subject}: the limit is {MAX_DIMENSION:,} of each", line)
    needed = _BYTES_PER_UNKNOWN * (variables + rows)
    if needed > _physical_memory():
        raise FileError(
            f"{subject} for this machine's memory: it needs about "
            f"{needed / 1e9:.1f} GB",
            line,
        )


def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows has no sysconf.
        return math.inf

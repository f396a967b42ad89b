"""Read a conic program from a file of any supported format."""

import os
import re
from typing import TYPE_CHECKING

import numpy as np

from . import _limits
from ._arrays import Matrix, finite
from ._cbf import read_cbf
from ._errors import FileError, naming
from ._market import find_banner
from ._matlab import is_matlab, read_variables
from ._program import Block, Program
from ._qp import read_qp
from ._sdpa import read_sdpa
from ._source import decode_lines, extension, read_bytes

if TYPE_CHECKING:
    from .._conic import ConicProgram

_FORMATS = "programs are read from SDPA sparse (.dat-s), CBF and MATLAB (.mat) files"
_OTHER = (".csv", ".tsv", ".npy", ".npz", ".xlsx", ".mps", ".qps", ".lp", ".json")


def read_problem(path: str | os.PathLike[str]) -> "ConicProgram":
    """Read a conic program from an SDPA sparse, CBF or MATLAB file.

    The program's value is the objective as the file states it, with its constant and
    its sense. Its variable is the file's; in CBF, the `svec` of each matrix variable
    follows the scalars. `A` and `P` are dense up to 200 MB each, and sparse beyond.
    As everywhere in JAX, the data are rounded to float32 unless float64 is on.

    Args:
        path: The file, possibly compressed, or `"-"` for standard input.

    Returns:
        The program, with objective `x'Px/2 + q'x + offset` and `b - Ax` in a cone.

    Raises:
        ValueError: The file is malformed or too large, or has integer variables or an
            unsupported cone. The message names the cause and, in text, the line.
        OSError: The file cannot be opened.

    Example:
        >>> import pathlib, tempfile
        >>> from jaxcone.io import read_problem
        >>> text = "1\\n1\\n2\\n1.0\\n0 1 1 2 1.0\\n1 1 1 1 1.0\\n1 1 2 2 1.0"
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "program.dat-s")
        ...     _ = path.write_text(text)
        ...     read_problem(path).A.shape
        (3, 1)
    """
    with naming(path):
        return _to_jax(parse_program(read_bytes(path), extension(path)))


def parse_program(data: bytes, suffix: str) -> Program:
    if is_matlab(data, suffix):
        return read_qp(read_variables(data))
    if suffix in _OTHER:
        raise FileError(f"{_FORMATS}, not from {suffix} files")
    lines = decode_lines(data)
    if find_banner(lines):
        raise FileError(f"this is a matrix; {_FORMATS}")
    first = next((line for line in lines if re.match(r"\s*[^\s#`]", line)), "")
    if suffix == ".cbf" or first.upper().split()[:1] == ["VER"]:
        return read_cbf(lines)
    if suffix == ".dat-s" or re.match(r'\s*["*%{(+\d]', first):
        return read_sdpa(lines)
    raise FileError(f"the format is unknown; {_FORMATS}")


def _to_jax(program: Program) -> "ConicProgram":
    # Imported here so that reading a matrix, or refusing a file, does not load JAX.
    import jaxcone as jc

    def matrix(array: Matrix, name: str) -> Matrix:
        return finite(array, name, _limits.DENSE_PROGRAM_ENTRIES)

    q, A, b, blocks, P, offset, maximize = program
    blocks = _merge(blocks)
    if not blocks:  # Without constraints, one free row stands in.
        A, b, blocks = np.zeros((1, len(q))), np.zeros(1), [Block("Free", 1)]
    distinct = {block: getattr(jc, block.cone)(block.size) for block in set(blocks)}
    cones = [distinct[block] for block in blocks]
    return jc.ConicProgram(
        q,
        matrix(A, "A"),
        b,
        cones[0] if len(cones) == 1 else jc.Product(*cones),
        None if P is None else matrix(P, "P"),
        offset=offset,
        maximize=maximize,
    )


def _merge(blocks: list[Block]) -> list[Block]:
    """Drop empty blocks, write half-lines as orthants, and join linear neighbours."""
    merged: list[Block] = []
    for cone, size in blocks:
        if size == 1 and cone in ("Lorentz", "PSD"):
            cone = "Orthant"
        if merged and merged[-1].cone == cone and cone in ("Zero", "Orthant"):
            size += merged.pop().size
        if size:
            merged.append(Block(cone, size))
    return merged

"""Read a conic program from a file of any supported format."""

import math
import os
import re
import warnings
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse

import jaxcone as jc

from . import _limits
from ._arrays import Matrix, finite
from ._cbf import read_cbf
from ._errors import FileError, naming, source_name
from ._market import find_banner
from ._matlab import is_matlab, read_variables
from ._mps import is_mps, read_mps
from ._program import Block, Program
from ._qp import read_qp
from ._sdpa import read_sdpa
from ._sedumi import is_sedumi, read_sedumi
from ._source import decode_lines, extension, read_bytes

if TYPE_CHECKING:
    from .._cones import AbstractCone
    from .._conic import ConicProgram

_FORMATS = "programs are read from MPS, QPS, CBF, SDPA sparse (.dat-s) and .mat files"
_OTHER = (".csv", ".tsv", ".npy", ".npz", ".xlsx", ".lp", ".json")


def read_problem(path: str | os.PathLike[str]) -> "ConicProgram":
    """Read a conic program from an MPS, QPS, CBF, SDPA sparse or MATLAB file.

    The program's value is the objective as the file states it, with its constant and
    its sense. Its variable is the file's; in CBF, the `svec` of each matrix variable
    follows the scalars. A file in SeDuMi's form gives its dual, of which the file's x
    is the multiplier. `A` and `P` are sparse if they are large and mostly zero. As
    everywhere in JAX, the data are rounded to float32 unless float64 is on.

    Args:
        path: The file, possibly compressed, or `"-"` for standard input.

    Returns:
        The program, with objective `x'Px/2 + q'x + offset` and `b - Ax` in a cone.

    Raises:
        ValueError: The file is malformed or too large, or has integer variables or an
            unsupported cone. The message names the cause and, in text, the line.
        OSError: The file cannot be opened.
        ImportError: The file is MPS or QPS, and the `mps` extra is not installed.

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
    return build_program(parse_program(path))


def parse_program(path: str | os.PathLike[str]) -> Program:
    """The program in NumPy and SciPy arrays. This does not import JAX."""
    with naming(path):
        program = _tidy(_parse(read_bytes(path), extension(path)))
    if program.note:
        warnings.warn(f"{source_name(path)}: {program.note}", stacklevel=3)
    return program


def _parse(data: bytes, suffix: str) -> Program:
    if is_matlab(data, suffix):
        variables = read_variables(data)
        return read_sedumi(variables) if is_sedumi(variables) else read_qp(variables)
    if suffix in _OTHER:
        raise FileError(f"{_FORMATS}, not from {suffix} files")
    lines = decode_lines(data)
    if find_banner(lines):
        raise FileError(f"this is a matrix; {_FORMATS}")
    first = next((line for line in lines if re.match(r"\s*[^\s#`]", line)), "")
    if suffix == ".cbf" or first.upper().split()[:1] == ["VER"]:
        return read_cbf(lines)
    if suffix in (".mps", ".qps") or is_mps(lines):
        return read_mps(lines)
    if suffix == ".dat-s" or re.match(r'\s*["*%{(+\d]', first):
        return read_sdpa(lines)
    raise FileError(f"the format is unknown; {_FORMATS}")


def _tidy(program: Program) -> Program:
    """With as few blocks as possible, and with A and P both dense or both sparse."""
    A, b, blocks, P = program.A, program.b, _merge(program.blocks), program.P
    if not blocks:  # Without constraints, one free row stands in.
        A = scipy.sparse.csr_array((1, len(program.q)))
        b, blocks = np.zeros(1), [Block("Free", 1)]
    matrices: list[Matrix] = [A] if P is None else [A, P]
    positions = sum(math.prod(matrix.shape) for matrix in matrices)
    filled = sum(m.nnz for m in matrices) >= _limits.DENSE_PROGRAM_FILL * positions
    limit = _limits.DENSE_PROGRAM_ENTRIES if filled else _limits.SMALL_PROGRAM_ENTRIES
    dense_up_to = positions if positions <= limit else 0
    A = finite(A, "A", dense_up_to)
    P = None if P is None else finite(P, "P", dense_up_to)
    return program._replace(A=A, b=b, blocks=blocks, P=P)


def _merge(blocks: list[Block]) -> list[Block]:
    """Drop empty blocks, write half-lines as orthants, and join linear neighbours."""
    merged: list[Block] = []
    for block in blocks:
        if block.size == 1 and block.cone in ("Lorentz", "PSD"):
            block = Block("Orthant", 1)
        if merged and merged[-1].cone == block.cone in ("Zero", "Orthant"):
            block = Block(block.cone, block.size + merged.pop().size)
        if block.size:
            merged.append(block)
    return merged


def build_program(program: Program) -> "ConicProgram":
    """The program in JAX arrays."""
    return jc.ConicProgram(
        program.q,
        program.A,
        program.b,
        build_cone(program.blocks),
        program.P,
        offset=program.offset,
        maximize=program.maximize,
    )


def build_cone(blocks: list[Block]) -> "AbstractCone":
    def build(block: Block) -> "AbstractCone":
        special = {"Exponential": (), "Power": (block.alpha,)}
        cone = getattr(jc, block.cone)(*special.get(block.cone, (block.size,)))
        return cone.dual if block.dual else cone

    distinct = {block: build(block) for block in set(blocks)}
    cones = [distinct[block] for block in blocks]
    return cones[0] if len(cones) == 1 else jc.Product(*cones)

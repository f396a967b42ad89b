"""SeDuMi's programs in MATLAB files: minimise c'x with Ax = b and x in K.

The result is the dual, maximise b'y with c - A'y in K*. That is the form of a
`ConicProgram`, with one unknown per equation where the primal has one per entry of its
matrices. The file's x is then the multiplier.
"""

import math
from collections.abc import Mapping

import numpy as np
import scipy.sparse

from ._arrays import Matrix, check_variables, finite, vector
from ._errors import FileError, quote
from ._limits import check_program
from ._program import Block, Program, dimension

_FORM = "minimise c'x with Ax = b and x in K"
# The duals of K's cones in the order of x, each with the least size of a block.
_DUALS = {
    "K.f": Block("Zero", 1),
    "K.l": Block("Orthant", 1),
    "K.q": Block("Lorentz", 1),
    "K.r": Block("RotatedLorentz", 2),
    "K.s": Block("PSD", 1),
}


def is_sedumi(variables: Mapping[str, Matrix]) -> bool:
    return "q" not in variables and (
        {"b", "c"} <= variables.keys() or any(key[:2] == "K." for key in variables)
    )


def read_sedumi(variables: Mapping[str, Matrix]) -> Program:
    matrices = [name for name in ("A", "At") if name in variables]
    cost = "C" if "C" in variables and "c" not in variables else "c"
    if len(matrices) != 1 or not {"b", cost} <= variables.keys():
        raise FileError(
            f"expected b, c, and either A or At, for SeDuMi's form: {_FORM}"
        )
    fields = [name for name in variables if name.startswith("K.")]
    note = check_variables(variables, (*matrices, "b", cost, *fields), _FORM)
    blocks = _blocks(variables)
    length = sum(b.size**2 if b.cone == "PSD" else b.size for b in blocks)

    (name,) = matrices
    shape = variables[name].shape
    if length not in shape or 0 in shape:
        raise FileError(f"{name} has shape {shape}, but K describes {length} variables")
    count = math.prod(shape) // length
    check_program(count, dimension(blocks))
    At = scipy.sparse.csr_array(finite(variables[name], name, dense_up_to=0))
    # SeDuMi takes the matrix either way round. Only a square one goes by its name.
    if shape[0] != length or (count == length and name == "A"):
        At = At.T
    b, c = _vector(variables, "b", count), _vector(variables, cost, length)
    svec = scipy.sparse.csr_array(scipy.sparse.block_diag([*map(_svec, blocks)]))
    return Program(b, svec @ At, svec @ c, blocks, maximize=True, dual=True, note=note)


def _blocks(variables: Mapping[str, Matrix]) -> list[Block]:
    fields = {
        name: vector(array, name, math.prod(array.shape))
        for name, array in variables.items()
        if name.startswith("K.") and 0 not in array.shape
    }
    for name, sizes in fields.items():
        if name not in _DUALS and sizes.any():
            kind = "complex variables" if "complex" in name else "cones"
            raise FileError(f"the {kind} of {quote(name)} are not supported")
    blocks = []
    for name, (cone, least, *_) in _DUALS.items():
        for size in filter(None, fields.get(name, [])):
            if not size.is_integer() or size < least:
                raise FileError(f"{name} cannot have a block of size {size:g}")
            blocks.append(Block(cone, int(size)))
    if not blocks:
        raise FileError(f"the struct K is missing or empty; SeDuMi's form is: {_FORM}")
    check_program(0, dimension(blocks))
    return blocks


def _vector(variables: Mapping[str, Matrix], name: str, size: int) -> np.ndarray:
    """As in SeDuMi, a single 0 or `[]` stands for a vector of zeros."""
    array = variables[name]
    if math.prod(array.shape) <= 1 and not array.sum():
        return np.zeros(size)
    return finite(vector(array, name, size)[:, None], name, dense_up_to=0).ravel()


def _svec(block: Block) -> Matrix:
    """The map to the rows of a block: from M by columns to svec((M + M') / 2)."""
    if block.cone != "PSD":
        return scipy.sparse.eye_array(block.size)
    low, high = np.sort(np.indices((block.size,) * 2).reshape(2, -1), axis=0)
    weights = np.where(low == high, 1, np.sqrt(0.5))
    places = high * (high + 1) // 2 + low, np.arange(low.size)
    return scipy.sparse.coo_array((weights, places))

"""The numeric variables of a MATLAB file.

Level 5 files (`save -v6` and `-v7`) are parsed here, because `scipy.io.loadmat` can
crash the interpreter on a damaged one and expands compressed variables without limit.
Such a file is a header and a sequence of elements, each a type, a length and a body.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from . import _limits
from ._arrays import Matrix, check_pointers
from ._errors import FileError, parsing

_HEADER = 128
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
# Types of element.
_DTYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_DTYPES |= {12: "i8", 13: "u8"}
_ARRAY, _COMPRESSED = 14, 15
# Classes and flags of an array.
_STRUCT, _CHAR, _SPARSE, _NUMERIC, _OPAQUE = 2, 4, 5, range(6, 16), 17
_LOGICAL, _COMPLEX = 0x200, 0x800

_Element = tuple[int, memoryview]
_TEXT, _OBJECT = np.full((1, 1), ""), np.full((1, 1), None)


def is_matlab(data: bytes, extension: str) -> bool:
    if data[124:_HEADER] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI"):
        return True
    # Level 4 has no signature, but starts with a small 32-bit integer.
    return extension == ".mat" and (data[:2] == b"\0\0" or data[2:4] == b"\0\0")


def read_variables(data: bytes) -> dict[str, Matrix]:
    """The variables, with the fields of structs as `struct.field`.

    One that holds no numbers gets a placeholder, so that it is not taken for absent.
    """
    if data[124:_HEADER] in (b"\0\2IM", b"\2\0MI"):
        raise FileError("MATLAB's -v7.3 format is not supported; save with -v7")
    with parsing("MATLAB file"):
        order = _BYTE_ORDERS.get(data[126:_HEADER])
        if order is None:
            return _level_4(data)
        variables: dict[str, Matrix] = {}
        expanded = 0
        for kind, body in _elements(memoryview(data)[_HEADER:], order):
            if kind == _COMPRESSED:
                (_, size) = struct.unpack(order + "II", _inflate(body, 8)[0])
                expanded += size
                _limits.check_bytes(expanded)
                element, complete = _inflate(body, size + 16)
                if not complete:
                    raise ValueError("a compressed variable has the wrong length")
                kind, body = next(_elements(memoryview(element), order))
            if kind != _ARRAY:
                raise ValueError(f"a variable has the type {kind}")
            variables.update(_variables(body, order))
        return variables


def _inflate(body: memoryview, size: int) -> tuple[bytes, bool]:
    inflater = zlib.decompressobj()
    return inflater.decompress(body, size), inflater.eof


def _elements(data: memoryview, order: str) -> Iterator[_Element]:
    position = 0
    while position < len(data):
        kind, size = struct.unpack_from(order + "II", data, position)
        if kind >> 16:  # Up to four bytes share the eight of their tag.
            kind, size, start, step = kind & 0xFFFF, kind >> 16, position + 4, 8
        else:
            padding = 0 if kind == _COMPRESSED else -size % 8
            start, step = position + 8, 8 + size + padding
        if start + size > min(len(data), position + step):
            raise ValueError("an element runs past the end")
        yield kind, data[start : start + size]
        position += step


def _variables(
    body: memoryview, order: str, field: str | None = None
) -> Iterator[tuple[str, Matrix]]:
    """Decode one array, or the fields of one struct."""
    if not body:
        return
    parts = _elements(body, order)

    def part() -> _Element:
        element = next(parts, None)
        if element is None:
            raise ValueError("a variable is incomplete")
        return element

    def numbers() -> np.ndarray:
        kind, content = part()
        if kind not in _DTYPES:
            raise ValueError(f"numbers have the type {kind}")
        return np.frombuffer(content, order + _DTYPES[kind])

    flags = int(numbers()[0])
    category = flags & 0xFF
    shape = (1, 1) if category == _OPAQUE else tuple(map(int, numbers()))
    name = bytes(part()[1]).decode("latin-1")
    name = field or name
    if not name:  # MATLAB's own workspace for objects
        return

    def values() -> np.ndarray:
        return numbers() + 1j * numbers() if flags & _COMPLEX else numbers()

    if category in _NUMERIC:
        _limits.check_shape(shape)
        yield name, values().reshape(shape, order="F")
    elif category == _SPARSE:
        rows, pointers = numbers().astype(np.int64), numbers().astype(np.int64)
        count = int(pointers[-1])
        _limits.check_shape(shape, count)
        rows = rows[:count]
        # MATLAB mislabels the type of a logical matrix's entries, which are all 1.
        stored = np.ones(len(rows)) if flags & _LOGICAL else values()[:count]
        stored = stored.astype(np.result_type(stored, np.float64))
        matrix = scipy.sparse.csc_array((stored, rows, pointers), shape=shape)
        check_pointers(matrix)
        yield name, matrix
    elif category == _STRUCT and field is None and math.prod(shape) == 1:
        width = int(numbers()[0])
        for key in np.frombuffer(part()[1], f"S{width}"):
            yield from _variables(part()[1], order, f"{name}.{key.decode('latin-1')}")
    elif 0 not in shape:
        yield name, _TEXT if category == _CHAR else _OBJECT


def _level_4(data: bytes) -> dict[str, Matrix]:
    """SciPy reads level 4 in Python, and within the bytes that the file has."""
    from scipy.io import loadmat  # slow to import, and seldom needed

    variables: dict[str, Matrix] = {}
    if 0 not in data[:4]:
        raise ValueError("the header is incomplete")
    for name, value in loadmat(io.BytesIO(data), spmatrix=False).items():
        if value.dtype.kind in "biufc":
            _limits.check_shape(value.shape, value.size)
            variables[name] = value
        elif value.size:
            variables[name] = _TEXT
    return variables

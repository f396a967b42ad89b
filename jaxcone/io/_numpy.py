"""NumPy's .npy and .npz files, and SciPy's sparse .npz, without pickles."""

import io
import math
import zipfile

import numpy as np
import scipy.sparse
from numpy.lib import format as npy

from ._arrays import Matrix, check_pointers, choose_array
from ._errors import FileError, parsing
from ._limits import check_shape


class _PickleError(FileError):
    pass


def read_npy(data: bytes) -> np.ndarray:
    stream = io.BytesIO(data)
    with parsing(".npy file"):
        major, _ = npy.read_magic(stream)
        header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, _, dtype = header(stream)
        if dtype.hasobject:
            raise _PickleError(
                "the array holds Python objects, and pickles are never loaded; save "
                "it as an array of floats"
            )
        check_shape(shape)
        if math.prod(shape) * dtype.itemsize > len(data) - stream.tell():
            raise FileError(f"the file is cut short of the shape {shape} it declares")
        return npy.read_array(io.BytesIO(data), allow_pickle=False)


def read_npz(archive: zipfile.ZipFile, data: bytes, name: str | None) -> Matrix:
    arrays: dict[str, np.ndarray] = {}
    pickled = None
    with parsing(".npz file"):
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                key = member.filename.removesuffix(".npy")
                try:
                    arrays[key] = read_npy(archive.read(member))
                except _PickleError as error:
                    pickled = error if name in (None, key) else pickled
    # The pickle may be the matrix that was meant, so no other is taken unasked.
    if pickled is not None:
        raise pickled
    if not {"format", "shape", "data"} <= arrays.keys():
        return choose_array(arrays, name)

    with parsing("sparse .npz file"):
        check_shape(tuple(arrays["shape"].tolist()), arrays["data"].size)
        matrix = scipy.sparse.load_npz(io.BytesIO(data))
        if matrix.format in ("csr", "csc", "bsr"):
            check_pointers(matrix)
        return scipy.sparse.coo_array(matrix)

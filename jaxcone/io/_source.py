"""From a path to bytes, and from bytes to lines of text."""

import bz2
import gzip
import io
import json
import lzma
import os
import re
import sys
import zipfile
from pathlib import Path
from typing import IO

from . import _limits
from ._errors import FileError, parsing

_COMPRESSORS = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\x00": lzma}
_CHUNK = 2**22

_FOREIGN = {
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded; save it with numpy.save",
    rb"\x89HDF": "an HDF5 file, such as FCLIB's or MATLAB's -v7.3, which is not "
    "supported; save the arrays as .npy or .mat (-v7)",
    rb"[^\n]*+\n[ \d\r]++\n(?i:[rcpiq][suhzr][ae])(?: ++\d++){3}": "a Harwell-Boeing or "
    "Rutherford-Boeing file, which is not supported; convert it to Matrix Market",
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file; save it as .xlsx or .csv",
    rb".{257}ustar": "a tar archive; unpack it first",
    rb"PK\x03\x04": "a zip archive; unpack it first",
}

# Not Unicode's NFKC, which would turn ten squared into 102.
_TO_ASCII = {
    **{code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)},  # full-width forms
    **dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2212\ufe63"), ord("-")),
    **dict.fromkeys(map(ord, "\u201c\u201d"), ord('"')),
    **dict.fromkeys(map(ord, "\u0085\u2028\u2029"), ord("\n")),
    **dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff")),  # invisible
}
# A byte outside UTF-8 stands for its character in Windows-1252. Code pages agree on
# dashes, quotes and spaces, and differ in labels and comments, which are dropped.
_TO_ASCII |= {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace").translate(_TO_ASCII)
    for byte in range(128, 256)
}


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Read a file, or standard input for "-", and undo its compression."""
    if path == "-":
        if sys.stdin is None:
            raise FileError("it is closed")
        data = _drain(sys.stdin.buffer)
    else:
        with Path(path).open("rb") as file:
            _limits.check_bytes(os.fstat(file.fileno()).st_size, "holds")
            data = _drain(file)
    for magic, compressor in _COMPRESSORS.items():
        if data.startswith(magic):
            with parsing("compressed file"):
                # A first pass that keeps nothing refuses a bomb in constant memory.
                with compressor.open(io.BytesIO(data)) as stream:
                    stream.seek(_limits.MAX_BYTES + 1)
                    _limits.check_bytes(stream.tell())
                data = compressor.decompress(data)
            break
    if not data:
        raise FileError("the file is empty")
    return data


def _drain(stream: IO[bytes]) -> bytes:
    buffer = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        buffer.write(chunk)
        _limits.check_bytes(buffer.tell(), "holds")
    return buffer.getvalue()


def extension(path: str | os.PathLike[str]) -> str:
    """The extension in lower case, without that of a compressor."""
    return Path(re.sub(r"\.(gz|bz2|xz)$", "", os.fspath(path).lower())).suffix


def open_archive(data: bytes) -> zipfile.ZipFile:
    """Open a zip archive. `zipfile` never expands a member past its declared size."""
    with parsing("zip archive"):
        archive = zipfile.ZipFile(io.BytesIO(data))
    _limits.check_bytes(sum(member.file_size for member in archive.infolist()))
    return archive


def decode_lines(data: bytes) -> list[str]:
    """The lines of a text in UTF-8, -16 or -32, or in a Windows code page."""
    for magic, description in _FOREIGN.items():
        if re.match(magic, data, re.DOTALL):
            raise FileError(f"this is {description}")
    encoding = json.detect_encoding(data)
    with parsing(f"{encoding.upper()} text"):
        text = data.decode(encoding, "surrogateescape")
    if not text.isascii():
        # In the code pages of East Asia, a bar can be the second byte of a character.
        text = re.sub("[\udc80-\udcff][|]", "\ufffd", text)
    text = text.rstrip("\x1a")  # DOS ends a file with Ctrl-Z.
    head = text[:4096]
    if len(re.findall(r"[\x00-\x08\x0e-\x1a]", head)) > 1 + len(head) // 20:
        raise FileError("this is neither text nor a supported binary format")
    text = plain(text)
    if not text or text.isspace():
        raise FileError("the file is empty")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if text.count("\n") > _limits.MAX_LINES:
        raise FileError(f"the file is over the limit of {_limits.MAX_LINES:,} lines")
    return text.split("\n")


def plain(text: str) -> str:
    """Replace typographic signs, quotes and digits by their ASCII forms."""
    return text if text.isascii() else text.translate(_TO_ASCII)

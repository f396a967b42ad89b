"""The folder in which the command keeps compiled programs."""

import contextlib
import hashlib
import os
import tempfile
from pathlib import Path

import platformdirs

MAX_BYTES = 2**28
_SUFFIX = ".program"


class Cache:
    """Files that carry a checksum. No failure to read or write one is an error."""

    def __init__(self, folder: Path):
        self._folder = folder

    def get(self, name: str) -> bytes | None:
        path = self._folder / (name + _SUFFIX)
        try:
            stored = path.read_bytes()
        except OSError:
            return None
        checksum, content = stored[:32], stored[32:]
        if checksum != _checksum(name, content):
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        return content

    def put(self, name: str, content: bytes) -> None:
        if len(content) > MAX_BYTES // 2:
            return
        with contextlib.suppress(OSError):
            # A draft has the suffix too, so that one left by a killed process ages out.
            handle, draft = tempfile.mkstemp(_SUFFIX, dir=self._folder)
            try:
                with os.fdopen(handle, "wb") as file:
                    file.write(_checksum(name, content) + content)
                os.replace(draft, self._folder / (name + _SUFFIX))
            finally:
                Path(draft).unlink(missing_ok=True)
                self._trim()

    def _trim(self) -> None:
        """Delete the files that were used longest ago, until the rest fit."""
        files = []
        for path in self._folder.glob("*" + _SUFFIX):
            with contextlib.suppress(OSError):  # Another command may have deleted it.
                status = path.stat()
                files.append((status.st_mtime_ns, status.st_size, path))
        total = 0
        for _, size, path in sorted(files, reverse=True):
            total += size
            if total > MAX_BYTES:
                path.unlink(missing_ok=True)


def open_cache() -> Cache | None:
    """The user's cache, unless others could write to it: its files are run as code."""
    try:
        folder = Path(
            os.environ.get("JAXCONE_CACHE_DIR")
            or platformdirs.user_cache_dir("jaxcone", appauthor=False)
        )
        folder = folder.absolute() / "programs"
        folder.parent.mkdir(0o700, parents=True, exist_ok=True)
        folder.mkdir(0o700, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # RuntimeError: the user has no home folder
        return None
    if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o077):
        return None
    return Cache(folder)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()

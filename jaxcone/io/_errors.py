"""Errors that name the file, the line and the cause."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class FileError(ValueError):
    """A fault in a file's content. `naming` adds the file's name."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause if line is None else f"line {line}: {cause}")


def quote(text: str) -> str:
    """Shorten text from a file and escape its control characters."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def source_name(path: str | os.PathLike[str]) -> str:
    return "standard input" if path == "-" else os.fspath(path)


@contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name in front of every fault found within."""
    try:
        yield
    except FileError as error:
        raise ValueError(f"{source_name(path)}: {error}") from None


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Report a failure of another library's parser as damage to the file.

    Such parsers raise nearly every type of exception on damaged input.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (FileError, MemoryError):
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:80] or type(error).__name__
        raise FileError(f"the {kind} is damaged or cut short ({detail!r})") from error

"""Run a subcommand, and turn what goes wrong into one line and an exit code."""

import atexit
import gc
import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from ._arguments import parse
from ._process import Exit, complain


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on `argv`, by default the process's, and return its exit code."""
    if argv is None:
        # Imports and tracing make many objects and little garbage: a tenth of the time
        # would go to searching them, and again when the process exits.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    try:
        if sys.stdout is None:
            raise ValueError("standard output is closed")
        arguments = parse(argv)
        # Imported late, so that --help and usage errors need neither NumPy nor JAX.
        command = importlib.import_module(f"._{arguments.command}", __package__)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: complain(
                f"note: {message}"
            )
            code = command.run(arguments)
        sys.stdout.flush()
        return code
    except KeyboardInterrupt:
        complain("interrupted")
        return Exit.interrupted
    except BrokenPipeError:
        _flush_or_discard()  # The reader has left, as `head` does.
        return Exit.broken_pipe
    except OSError as error:
        _flush_or_discard()
        cause = error.strerror or error
        complain(
            f"error: {error.filename}: {cause}" if error.filename else f"error: {cause}"
        )
        return Exit.bad_input
    except (ValueError, ImportError) as error:
        complain(f"error: {error}")
        return Exit.bad_input
    except (MemoryError, RuntimeError) as error:
        if (
            isinstance(error, RuntimeError)
            and "out of memory" not in str(error).lower()
        ):
            raise
        complain("error: the problem is too large for this machine's memory")
        return Exit.failed


def _flush_or_discard() -> None:
    """Python flushes standard output when it exits, and would report a failure again."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

"""Run a subcommand, and turn what goes wrong into one line and an exit code."""

import importlib
import os
import sys
from collections.abc import Sequence

from ._arguments import parse
from ._process import Exit, complain


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on `argv`, by default the process's, and return its exit code."""
    try:
        arguments = parse(argv)
        # Imported late, so that --help and usage errors need neither NumPy nor JAX.
        command = importlib.import_module(f"._{arguments.command}", __package__)
        code = command.run(arguments)
        sys.stdout.flush()
        return code
    except KeyboardInterrupt:
        complain("interrupted")
        return Exit.interrupted
    except BrokenPipeError:
        # The reader has left, as `head` does. Python flushes once more when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Exit.broken_pipe
    except OSError as error:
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

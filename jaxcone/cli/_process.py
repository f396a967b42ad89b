"""The process's dealings with the shell: exit codes, complaints and Ctrl-C."""

import enum
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


class Exit(enum.IntEnum):
    """Exit codes. docs/command.md lists them."""

    solved = 0
    failed = 1
    bad_input = 2
    infeasible = 3
    unbounded = 4
    interrupted = 130
    broken_pipe = 141


def complain(message: str) -> None:
    """Print one line to standard error, with every control character escaped."""
    text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in message)
    if sys.stderr is not None:
        print(f"jaxcone: {text}", file=sys.stderr)


@contextmanager
def killable() -> Iterator[Callable[[], None]]:
    """Let Ctrl-C end the process at once; Python would wait for compiled code to end.

    Yields a function to call whenever there is a partial result to print. After that, a
    first Ctrl-C makes its next call raise `KeyboardInterrupt`. Raised at any other time,
    that could leave XLA compiling in a thread, which crashes Python as it exits.
    """
    handler = signal.getsignal(signal.SIGINT)
    in_main = threading.current_thread() is threading.main_thread()
    if handler is not signal.default_int_handler or not in_main:
        yield lambda: None
        return
    pressed = False

    def note(*_: object) -> None:
        nonlocal pressed
        pressed = True
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    def checkpoint() -> None:
        if pressed:
            raise KeyboardInterrupt
        signal.signal(signal.SIGINT, note)

    signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield checkpoint
    finally:
        signal.signal(signal.SIGINT, handler)

"""The setting in which a command computes: its cache, and its display on a terminal."""

import argparse
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ._cache import open_cache


@contextmanager
def working(
    arguments: argparse.Namespace, activity: str, *, small: bool
) -> Iterator[Callable[..., None]]:
    """Run a solver within this. A small problem waits on the compiler, not on its code.

    Yields a function that takes a new `description`, `completed` and `total` to show.
    """
    from .._backend.executables import keeping_executables

    with _display(activity) as show:

        @contextmanager
        def compiling() -> Iterator[None]:
            show(note="compiling")
            yield
            show(note="")

        cache = None if arguments.no_cache else open_cache()
        with keeping_executables(cache, compiling, optimise=not small):
            yield show


@contextmanager
def _display(activity: str) -> Iterator[Callable[..., None]]:
    if sys.stderr is None or not sys.stderr.isatty():
        yield lambda **_: None
        return
    from rich import console, progress

    class Console(console.Console):
        def show_cursor(self, show: bool = True) -> bool:
            """Never hide the cursor: a killed process could not bring it back."""
            return False

    with progress.Progress(
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("{task.fields[note]}"),
        console=Console(stderr=True),
        transient=True,
    ) as bar:
        task = bar.add_task(activity, total=None, note="")

        def show(**changes: Any) -> None:
            bar.update(task, refresh="note" in changes, **changes)

        yield show

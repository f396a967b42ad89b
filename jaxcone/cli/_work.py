"""The setting in which a command computes: its cache, and its display on a terminal."""

import argparse
import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ._cache import cached


@contextmanager
def working(
    arguments: argparse.Namespace, activity: str, *, small: bool
) -> Iterator[Callable[..., None]]:
    """Run a solver within this. A small problem waits on the compiler, not on its code.

    Yields a function that takes a new `description`, `completed` and `total` to show.
    """
    from .._backend.tracing import unoptimised

    with (
        _display(f"compiling and {activity}") as show,
        cached(not arguments.no_cache),
        unoptimised(small),
    ):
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
        console=Console(stderr=True),
        transient=True,
    ) as bar:
        task = bar.add_task(activity, total=None)
        yield functools.partial(bar.update, task)

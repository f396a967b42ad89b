"""Tables and JSON on standard output, and files that are written whole or not at all."""

import argparse
import contextlib
import importlib.util
import io
import json
import os
import shutil
import sys
import uuid
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console
from rich.table import Table

_FIGURES = (".png", ".svg", ".pdf", ".eps", ".jpg", ".jpeg")


def check_outputs(arguments: argparse.Namespace, *inputs: str | None) -> None:
    """Refuse, before any work is done, an output that could not be written after it."""
    save, plot = arguments.save, arguments.plot
    taken = [os.path.realpath(name) for name in inputs if name]
    for path in filter(None, (save, plot)):
        target = Path(os.path.realpath(path))
        if str(target) in taken:
            raise ValueError(f"{path}: writing here would overwrite an input")
        if target.is_dir():
            raise ValueError(f"{path}: this is a folder; name a file")
        if not path.parent.is_dir():
            raise ValueError(f"{path}: the folder does not exist")
        if not os.access(path if path.exists() else target.parent, os.W_OK):
            raise ValueError(f"{path}: no permission to write")
    if save and save.suffix.lower() not in ("", ".json"):
        raise ValueError(f"{save}: --save writes JSON; end the name with .json")
    if plot and plot.suffix.lower() not in _FIGURES:
        raise ValueError(f"{plot}: end the name with one of {', '.join(_FIGURES)}")
    if plot and importlib.util.find_spec("matplotlib") is None:
        raise ImportError("--plot needs matplotlib: pip install matplotlib")


def deliver(
    arguments: argparse.Namespace,
    document: dict[str, Any],
    show: Callable[[], None],
    draw: Callable[[Any], object],
) -> None:
    """Save, print and plot a result. None of the three is lost if another fails."""
    text = _to_json(document) if arguments.json or arguments.save else ""
    with contextlib.ExitStack() as steps:  # runs them all, last one first
        if arguments.plot:
            steps.callback(_plot, arguments.plot, draw)
        steps.callback((lambda: sys.stdout.write(text)) if arguments.json else show)
        if arguments.save:
            steps.callback(write_whole, arguments.save, text.encode())


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=None, pad_edge=False)
    for title in header:
        table.add_column(title, justify="right")
    for row in rows:
        table.add_row(*row)
    # A fixed width, because Rich would cut digits off to fit a narrow terminal.
    console = Console(markup=False, emoji=False, highlight=False, width=200)
    with console.capture() as captured:
        console.print(table)
    print(captured.get())


def write_whole(path: Path, content: bytes) -> None:
    """Replace a file in one step, so that a failure leaves the old one as it was."""
    if path.exists() and not path.is_file():  # A pipe or device must not be replaced.
        path.write_bytes(content)
        return
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".jaxcone-{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def _plot(path: Path, draw: Callable[[Any], object]) -> None:
    from matplotlib.figure import Figure  # without pyplot, no display is needed

    figure = Figure(layout="constrained")
    draw(figure.subplots())
    image = io.BytesIO()
    figure.savefig(image, format=path.suffix[1:].lower(), dpi=200)
    write_whole(path, image.getvalue())


def _to_json(document: dict[str, Any]) -> str:
    """Strict JSON with one key on a line. A number that is not finite becomes null."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(entry) for key, entry in value.items()}
        array = np.asarray(value)
        if array.dtype.kind == "f":
            array = np.where(np.isfinite(array), array, np.array(None))
        return array.tolist()

    lines = (f' "{key}": {json.dumps(plain(v))}' for key, v in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"

"""`jaxcone spectrum`: read a matrix, find its cone eigenvalues, and report them."""

import argparse
import itertools
from typing import TYPE_CHECKING, Any, cast

import numpy as np

import jaxcone as jc

from ..io import read_matrix
from ._cone import build_cone, describe_cone, fit_cone
from ._output import check_outputs, deliver, print_table
from ._process import Exit, complain, killable
from ._work import working

if TYPE_CHECKING:
    from .._eigen import Eigenproblem, Spectrum

_FORMAT, _VERSION = "jaxcone-spectrum", 1
_COLUMNS = ("values", "upper", "residuals", "hits", "interior", "vectors")
# Up to here even unoptimised code runs for less time than optimising it would take.
_SMALL_ORDER, _FEW_STARTS = 12, 5000


def run(arguments: argparse.Namespace) -> Exit:
    check_outputs(arguments, arguments.file, arguments.B, arguments.C)
    with killable():
        problem = _read(arguments)
    found, starts, interrupted = _find(problem, arguments)
    count = int(found.count)
    document = {
        "format": _FORMAT,
        "version": _VERSION,
        "cone": describe_cone(problem.cone),
        "count": count,
        "complete": bool(found.complete) and not interrupted,
        "interrupted": interrupted,
        "starts": starts,
        "converged": int(found.converged),
        "overflow": bool(found.overflow),
        **{name: np.asarray(getattr(found, name))[:count] for name in _COLUMNS},
    }
    deliver(
        arguments,
        document,
        show=lambda: _show(found, document),
        draw=lambda axes: jc.plot.spectrum(found, ax=axes),
    )
    if interrupted:
        complain(f"interrupted after {starts:,} of {arguments.starts:,} starts")
        return Exit.interrupted
    if count == 0:
        advice = "" if document["complete"] else "; try more --starts or another --seed"
        complain(f"no eigenvalue was found{advice}")
        return Exit.failed
    return Exit.solved


def _read(arguments: argparse.Namespace) -> "Eigenproblem":
    """Make every check that needs no JAX before importing it, which takes a second."""
    A = _square(arguments.file, arguments.name)
    others = {
        letter: _square(path or arguments.file, name)
        for letter, path, name in (
            ("B", arguments.B, arguments.B_name),
            ("C", arguments.C, arguments.C_name),
        )
        if path is not None or name is not None
    }
    terms = fit_cone(arguments.cone, A.shape[0])

    import jax

    jax.config.update("jax_enable_x64", True)
    cone = build_cone(terms, arguments.angle, arguments.alpha)
    return jc.Eigenproblem(A, cone, **others)


def _square(path: str, name: str | None) -> Any:
    matrix = read_matrix(path, name=name)
    rows, columns = cast(tuple[int, int], matrix.shape)
    if rows != columns:
        near = abs(rows - columns) == 1
        raise ValueError(
            f"{'standard input' if path == '-' else path}: the matrix is not square: "
            f"it is {rows} x {columns}"
            + ("; if numbers label its rows or columns, remove them" if near else "")
        )
    return matrix


def _find(
    problem: "Eigenproblem", arguments: argparse.Namespace
) -> tuple["Spectrum", int, bool]:
    """The spectrum, the number of random starts run, and whether Ctrl-C ended them."""
    import jax

    devices = jax.local_devices()
    mesh = jax.sharding.Mesh(np.array(devices), ("starts",)) if devices[1:] else None
    find = jc.search if arguments.search else jc.spectrum
    latest: tuple[Spectrum, int] | None = None

    small = problem.cone.dim <= _SMALL_ORDER and arguments.starts <= _FEW_STARTS

    with (
        working(arguments, "finding eigenvalues", small=small) as show,
        killable() as checkpoint,
    ):

        def report(done: int, found: "Spectrum") -> None:
            nonlocal latest
            latest = found, done
            checkpoint()
            text = f"{int(found.count)} found in {done:,} starts"
            show(total=arguments.starts, completed=done, description=text)

        try:
            found = find(
                problem,
                key=jax.random.key(arguments.seed),
                starts=arguments.starts,
                progress=report,
                mesh=mesh,
            )
            jax.block_until_ready(found)
        except KeyboardInterrupt:
            if latest is None:
                raise
            return *latest, True
    return found, 0 if latest is None else latest[1], False


def _show(found: "Spectrum", document: dict[str, Any]) -> None:
    count, starts = document["count"], document["starts"]
    if count:
        shown = [starts > 0 or title != "hits" for title in found._header]
        header, *rows = (
            [*itertools.compress(row, shown)] for row in (found._header, *found._rows())
        )
        print_table(header, rows)

    intervals = int((document["upper"] > document["values"]).sum())
    kinds = (("eigenvalue", count - intervals), ("interval", intervals))
    tally = " and ".join(f"{n:,} {kind}{'s' * (n > 1)}" for kind, n in kinds if n)
    if document["complete"]:
        verdict = "The list is complete."
    else:
        verdict = "The list may be incomplete"
        if starts:
            verdict += f": {document['converged']:,} of {starts:,} starts converged"
        if document["overflow"]:
            verdict += ", and more values were found than could be kept"
        verdict += "."
    print(f"{tally or 'No eigenvalues'} on {document['cone']}. {verdict}")

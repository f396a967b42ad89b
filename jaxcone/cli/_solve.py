"""`jaxcone solve`: read a program, solve it, and report or save the solution."""

import argparse
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import jaxcone as jc

from .._newton.display import iteration_log
from ..io._problem import build_program, parse_program
from ._cone import describe_cone
from ._output import check_outputs, deliver
from ._process import Exit, killable
from ._work import working

if TYPE_CHECKING:
    from .._newton.solution import Solution

# A stored format: keys may be added, but a change of meaning needs a new version, and
# `_read_start` must go on reading every earlier one.
_FORMAT, _VERSION = "jaxcone-solution", 1
_EXITS = {
    "solved": Exit.solved,
    "infeasible": Exit.infeasible,
    "unbounded": Exit.unbounded,
}
# A ray of the dual certifies that the primal is infeasible, and conversely.
_OF_PRIMAL = {"infeasible": "unbounded", "unbounded": "infeasible"}
# Up to this many rows and variables, optimising the code takes longer than it saves.
_SMALL = 500


def run(arguments: argparse.Namespace) -> Exit:
    check_outputs(arguments, arguments.file)
    with killable():
        program = parse_program(arguments.file)
        point = None if arguments.start is None else _read_start(arguments.start)
        if point and program.dual:
            point.reverse()

        import jax

        jax.config.update("jax_enable_x64", True)
        with working(arguments, "solving", small=sum(program.A.shape) <= _SMALL):
            problem = build_program(program)
            solution = jc.solve(
                problem,
                start=jc.Start(*point) if point else None,
                tol=arguments.tol,
                max_steps=arguments.max_steps,
                history=True,
            )
            document = _document(solution, dual=program.dual)
    goal = "maximise" if problem.maximize else "minimise"
    cone = describe_cone(problem.cone)
    title = f"{goal} over {problem.q.size:,} variables, with b - Ax in {cone}"
    if program.dual:
        title = f"through the dual: {title}"
    deliver(
        arguments,
        document,
        show=lambda: _show(title, document, log=not arguments.quiet),
        draw=lambda axes: jc.plot.history(solution, ax=axes),
    )
    return _EXITS.get(document["status"], Exit.failed)


def _document(solution: "Solution", *, dual: bool) -> dict[str, Any]:
    """The solution in the file's own terms, even if its dual was solved."""
    assert solution.history is not None
    status, x, y = solution.status.name, solution.x, solution.y
    if dual:
        status, x, y = _OF_PRIMAL.get(status, status), y, x
    return {
        "format": _FORMAT,
        "version": _VERSION,
        "status": status,
        "message": jc.Status[status].message,
        "success": status == "solved",
        "value": None
        if status in ("infeasible", "unbounded")
        else float(solution.value),
        "residual": float(solution.residual),
        "steps": int(solution.steps),
        "x": np.asarray(x),
        "y": np.asarray(y),
        "s": np.asarray(solution.s),
        "history": {
            "residual": np.asarray(solution.history.residual),
            "kind": [jc.StepKind(k).name for k in solution.history.kind.tolist()],
        },
    }


def _show(title: str, document: dict[str, Any], *, log: bool) -> None:
    if log:
        print(title, end="\n\n")
        print(iteration_log(*document["history"].values()), end="\n\n")
    print(f"status    {document['status']}")
    if document["value"] is not None:
        caveat = "" if document["success"] else " (at the best point found)"
        print(f"value     {document['value']:.12g}{caveat}")
        print(f"residual  {document['residual']:.2e}")
    print(f"steps     {document['steps']}")
    if not document["success"]:
        print(document["message"])


def _read_start(path: str) -> list[np.ndarray]:
    foreign = ValueError(f"{path}: this is not a solution written by --save")
    try:
        saved = json.loads(Path(path).read_bytes())
        known, newer = saved["format"] == _FORMAT, saved["version"] > _VERSION
        point = [] if newer else [np.array(saved[key], float) for key in "xy"]
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise foreign from None
    if not known:
        raise foreign
    if newer:
        raise ValueError(f"{path}: this solution needs a newer release of jaxcone")
    if not all(np.isfinite(vector).all() for vector in point):
        raise ValueError(f"{path}: the saved point is not finite")
    return point

"""The command line's grammar and its help."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NoReturn

from .. import __version__
from ._cone import parse_cone

_SPECTRUM = """\
Find the numbers lambda for which some x != 0 in the cone K has y = Ax - lambda Bx in
the dual cone, with <x, y> = 0. The list is complete where a complete method applies;
elsewhere it comes from random starts. The last line of the output says which."""
_SPECTRUM_END = """\
cones:
  lorentz, orthant, psd, rotated, circular    one cone of the matrix's order
  exp:3x5, power:3x5                          5 exponential or power cones
  lorentz:3x20                                20 Lorentz cones of dimension 3
  zero:2,psd:3,orthant                        a product; psd:3 has dimension 6, and
                                              one block without a size takes the rest

exit codes:
  0 eigenvalues found, 1 none found, 2 bad input, 130 interrupted"""
_SOLVE_END = """\
exit codes:
  0 solved, 1 failed or inaccurate, 2 bad input, 3 infeasible, 4 unbounded"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see '{self.prog} --help')")


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="jaxcone",
        description="Eigenvalues relative to a cone, and convex conic programs.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxcone {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, help: str, text: str, end: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=help,
            description=text,
            epilog=end,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )

    summary = "list the eigenvalues of a matrix relative to a cone"
    _spectrum(command("spectrum", summary, _SPECTRUM, _SPECTRUM_END))
    summary = "solve a convex conic program"
    _solve(command("solve", summary, f"{summary.capitalize()}.", _SOLVE_END))
    return parser.parse_args(argv)


def _spectrum(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        metavar="FILE",
        help="the matrix A: Matrix Market, delimited text, .npy, .npz, .mat or .xlsx, "
        "possibly compressed; - is standard input",
    )
    add(
        "--cone",
        type=parse_cone,
        default="lorentz",
        help="the cone K, as below (default: lorentz)",
    )
    add(
        "--angle",
        type=_between(0, 90),
        metavar="DEGREES",
        help="the half-aperture of circular cones",
    )
    add("--alpha", type=_between(0, 1), help="the exponent of power cones")
    add("--name", help="the variable or sheet, if FILE holds several matrices")
    add("--B", metavar="FILE", help="the matrix B (default: the identity)")
    add("--B-name", metavar="NAME", help="the variable or sheet that holds B")
    add("--C", metavar="FILE", help="a matrix C, which adds -lambda^2 Cx to y")
    add("--C-name", metavar="NAME", help="the variable or sheet that holds C")
    add(
        "--search",
        action="store_true",
        help="use random starts even where a complete method applies",
    )
    add(
        "--starts",
        type=_integer(1),
        metavar="N",
        default=1000,
        help="the number of random starts (default: 1000)",
    )
    add(
        "--seed",
        type=_integer(0, 2**63 - 1),
        metavar="N",
        default=0,
        help="the seed of the random starts (default: 0)",
    )
    _outputs(parser, "the spectrum")


def _solve(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file",
        metavar="FILE",
        help="the program: MPS, QPS, CBF, SDPA sparse (.dat-s), or a QP or SeDuMi "
        "problem in .mat form, possibly compressed; - is standard input",
    )
    add(
        "--tol",
        type=_between(0, 1),
        help="the error allowed, relative to the data (default: 1e-9)",
    )
    add("--max-steps", type=_integer(1), metavar="N", help="the limit on steps")
    add("--start", metavar="FILE", help="start from a solution written by --save")
    add("-q", "--quiet", action="store_true", help="leave out the iteration log")
    _outputs(parser, "the residual at each step")


def _outputs(parser: argparse.ArgumentParser, plotted: str) -> None:
    add = parser.add_argument
    add("--json", action="store_true", help="print the result as JSON")
    add("-o", "--save", type=Path, metavar="FILE", help="write that JSON to a file")
    add("--plot", type=Path, metavar="FILE", help=f"draw {plotted} (.png, .svg, .pdf)")
    add(
        "--no-cache",
        action="store_true",
        help="neither load nor keep compiled programs",
    )


def _integer(least: int, most: int = 2**31 - 1) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if not least <= (value := int(text)) <= most:
            raise argparse.ArgumentTypeError(f"expected {least} to {most}, got {value}")
        return value

    return integer


def _between(low: float, high: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not low < (value := float(text)) < high:
            raise argparse.ArgumentTypeError(
                f"expected a number strictly between {low} and {high}, got {text}"
            )
        return value

    return number

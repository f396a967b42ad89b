"""The notation of `--cone`, such as `lorentz:3x20,orthant:5`."""

import argparse
import math
import re
from typing import TYPE_CHECKING, NamedTuple

import jaxcone as jc

if TYPE_CHECKING:
    from .._cones import AbstractCone

_CLASSES = {
    "lorentz": "Lorentz",
    "orthant": "Orthant",
    "psd": "PSD",
    "rotated": "RotatedLorentz",
    "circular": "Circular",
    "exp": "Exponential",
    "power": "Power",
    "zero": "Zero",
    "free": "Free",
}
_ALIASES = {"exponential": "exp", "pow": "power"}
_THREE_DIMENSIONAL = ("exp", "power")


class Term(NamedTuple):
    """`copies` equal cones. Without a size, the cone takes the coordinates left over."""

    name: str
    size: int | None
    copies: int

    @property
    def dim(self) -> int:
        size = self.size or 0
        return self.copies * (size * (size + 1) // 2 if self.name == "psd" else size)


def parse_cone(text: str) -> list[Term]:
    terms = []
    for part in re.split(r"[,+]", text.lower().replace(" ", "")):
        match = re.fullmatch(r"([a-z]+)(?::([1-9]\d{0,9})(?:x([1-9]\d{0,9}))?)?", part)
        if match is None or match[1] not in _CLASSES | _ALIASES:
            raise argparse.ArgumentTypeError(
                f"{part!r} is not a cone; write NAME, NAME:SIZE or NAME:SIZExCOUNT, "
                f"where NAME is one of {', '.join(_CLASSES)}"
            )
        name, size, copies = match.groups()
        name = _ALIASES.get(name, name)
        if name in _THREE_DIMENSIONAL:
            if size not in (None, "3"):
                raise argparse.ArgumentTypeError(
                    f"{name} cones have dimension 3; write {name}:3xCOUNT for several"
                )
            size = 3
        terms.append(Term(name, int(size) if size else None, int(copies or 1)))
    if sum(term.size is None for term in terms) > 1:
        raise argparse.ArgumentTypeError("only one block may be left without a size")
    return terms


def fit_cone(terms: list[Term], order: int) -> list[Term]:
    """Fill in the missing size, and check the dimension against a matrix's order."""
    rest = order - sum(term.dim for term in terms)
    unsized = next((term for term in terms if term.size is None), None)
    if (rest != 0) if unsized is None else (rest < 1):
        bound = "" if unsized is None else "more than "
        raise ValueError(
            f"the cone has dimension {bound}{order - rest}, but the matrix has order "
            f"{order}"
        )
    if unsized is None:
        return terms
    sized = unsized._replace(
        size=math.isqrt(2 * rest) if unsized.name == "psd" else rest
    )
    if sized.dim != rest:
        raise ValueError(
            f"no psd cone has dimension {rest}: symmetric matrices of order k have "
            "dimension k(k+1)/2 = 1, 3, 6, 10, ..."
        )
    return [sized if term is unsized else term for term in terms]


def build_cone(
    terms: list[Term], degrees: float | None, alpha: float | None = None
) -> "AbstractCone":
    names = {term.name for term in terms}
    if ("circular" in names) != (degrees is not None):
        raise ValueError("--cone circular and --angle DEGREES go together")
    if ("power" in names) != (alpha is not None):
        raise ValueError("--cone power and --alpha ALPHA go together")
    blocks = []
    for name, size, copies in terms:
        angle = math.radians(degrees or 0)
        special = {"circular": (size, angle), "exp": (), "power": (alpha,)}
        blocks += [getattr(jc, _CLASSES[name])(*special.get(name, (size,)))] * copies
    return blocks[0] if len(blocks) == 1 else jc.Product(*blocks)


def describe_cone(cone: "AbstractCone") -> str:
    """The cone with its sizes named, `Lorentz(n=4)`, as version 1 of the JSON has it."""
    text = re.sub(r"(?<=PSD\()", "order=", str(cone))
    text = re.sub(r"(Circular\(\d+, )", r"\1angle=", text)
    return re.sub(r"\((?=\d+[,)])", "(n=", text)

"""Complementarity functions, as small parts that compose.

A C-function of a cone K is a map `phi(cone, x, y)` that is zero exactly where x is in K,
y is in the dual cone and `<x, y> = 0`. `jaxcone.CFunctionNewton(phi)` solves with one.
`ncp` holds the scalar ones and `theta` the maps to compose them with. The constructions
are those of Chang, Yang, Nguyen and Chen, "Novel constructions of complementarity
functions associated with symmetric cones".
"""

from . import ncp, theta
from ._base import AbstractCFunction, Entrywise
from ._check import Counterexample, find_counterexample
from ._classical import FischerBurmeister, NaturalResidual
from ._composed import Composed, Mangasarian
from ._forms import LorentzForm, MatrixForm
from ._frames import Commuting, Eigenwise, FramePairs
from ._merit import eigenvalue_merit, merit

__all__ = [
    "AbstractCFunction",
    "Commuting",
    "Composed",
    "Counterexample",
    "Eigenwise",
    "Entrywise",
    "FischerBurmeister",
    "FramePairs",
    "LorentzForm",
    "Mangasarian",
    "MatrixForm",
    "NaturalResidual",
    "eigenvalue_merit",
    "find_counterexample",
    "merit",
    "ncp",
    "theta",
]

"""Problems over cones, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

# Names load on first use, so that the command starts without JAX and extras stay optional.
_EXPORTS = {
    "._cones": (
        "AbstractCone",
        "Albert",
        "Circular",
        "Exponential",
        "Free",
        "HermitianPSD",
        "LinearImage",
        "Lorentz",
        "Orthant",
        "PSD",
        "Power",
        "Product",
        "QuaternionPSD",
        "RotatedLorentz",
        "Zero",
        "smat",
        "svec",
    ),
    "._newton.solution": ("History", "Solution", "Start"),
    "._newton.status": ("Status", "StatusArray", "StepKind"),
    "._problem.base": ("AbstractMethod", "AbstractProblem"),
    "._complementarity": (
        "CFunctionNewton",
        "Complementarity",
        "MixedComplementarity",
        "SmoothingNewton",
    ),
    "._conic": ("ConicProgram", "PathFollowing"),
    "._diagnosis": ("Diagnosis", "diagnose"),
    "._eigen": (
        "Eigenproblem",
        "NaturalEquation",
        "NormalEquation",
        "PseudoTransient",
        "Spectrum",
        "follow",
        "lowest",
        "search",
    ),
    "._eigen.method": ("AbstractEigenMethod",),
    "._nonlinear": (
        "AugmentedLagrangian",
        "NaturalKKT",
        "NonlinearProgram",
        "ProjectionEquations",
    ),
    "._solve": ("solve",),
    "._spectrum": ("copositivity", "spectrum"),
    "._spectrum.copositivity": ("Copositivity",),
}
_MODULES = ("cfunctions", "clarke", "cvxpy", "gallery", "io", "jordan", "nn", "plot")
_HOMES = {name: home for home, names in _EXPORTS.items() for name in names}

__version__ = "0.1.0"
__all__ = sorted(_HOMES)  # pyright: ignore[reportUnsupportedDunderAll]


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_MODULES])


if TYPE_CHECKING:
    from . import cfunctions as cfunctions
    from . import clarke as clarke
    from . import cvxpy as cvxpy
    from . import gallery as gallery
    from . import io as io
    from . import jordan as jordan
    from . import nn as nn
    from . import plot as plot
    from ._complementarity import CFunctionNewton as CFunctionNewton
    from ._complementarity import Complementarity as Complementarity
    from ._complementarity import MixedComplementarity as MixedComplementarity
    from ._complementarity import SmoothingNewton as SmoothingNewton
    from ._cones import PSD as PSD
    from ._cones import AbstractCone as AbstractCone
    from ._cones import Albert as Albert
    from ._cones import Circular as Circular
    from ._cones import Exponential as Exponential
    from ._cones import Free as Free
    from ._cones import HermitianPSD as HermitianPSD
    from ._cones import LinearImage as LinearImage
    from ._cones import Lorentz as Lorentz
    from ._cones import Orthant as Orthant
    from ._cones import Power as Power
    from ._cones import Product as Product
    from ._cones import QuaternionPSD as QuaternionPSD
    from ._cones import RotatedLorentz as RotatedLorentz
    from ._cones import Zero as Zero
    from ._cones import smat as smat
    from ._cones import svec as svec
    from ._conic import ConicProgram as ConicProgram
    from ._conic import PathFollowing as PathFollowing
    from ._diagnosis import Diagnosis as Diagnosis
    from ._diagnosis import diagnose as diagnose
    from ._eigen import Eigenproblem as Eigenproblem
    from ._eigen import NaturalEquation as NaturalEquation
    from ._eigen import NormalEquation as NormalEquation
    from ._eigen import PseudoTransient as PseudoTransient
    from ._eigen import Spectrum as Spectrum
    from ._eigen import follow as follow
    from ._eigen import lowest as lowest
    from ._eigen import search as search
    from ._eigen.method import AbstractEigenMethod as AbstractEigenMethod
    from ._newton.solution import History as History
    from ._newton.solution import Solution as Solution
    from ._newton.solution import Start as Start
    from ._newton.status import Status as Status
    from ._newton.status import StatusArray as StatusArray
    from ._newton.status import StepKind as StepKind
    from ._nonlinear import AugmentedLagrangian as AugmentedLagrangian
    from ._nonlinear import NaturalKKT as NaturalKKT
    from ._nonlinear import NonlinearProgram as NonlinearProgram
    from ._nonlinear import ProjectionEquations as ProjectionEquations
    from ._problem.base import AbstractMethod as AbstractMethod
    from ._problem.base import AbstractProblem as AbstractProblem
    from ._solve import solve as solve
    from ._spectrum import copositivity as copositivity
    from ._spectrum import spectrum as spectrum
    from ._spectrum.copositivity import Copositivity as Copositivity
else:

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return importlib.import_module(f".{name}", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module 'jaxcone' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(_HOMES[name], __name__), name)
        return globals()[name]

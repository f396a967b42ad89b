"""Problems over cones, in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

# Names load on first use, so that the command starts without JAX and extras stay optional.
_EXPORTS = {
    "._cones": (
        "AbstractCone",
        "Albert",
        "Circular",
        "Free",
        "HermitianPSD",
        "LinearImage",
        "Lorentz",
        "Orthant",
        "PSD",
        "Product",
        "QuaternionPSD",
        "RotatedLorentz",
        "Zero",
        "smat",
        "svec",
    ),
    "._newton.solution": ("Solution", "Start"),
    "._newton.status": ("Status", "StepKind"),
    "._problems.complementarity": (
        "CFunctionNewton",
        "Complementarity",
        "SmoothingNewton",
    ),
    "._problems.conic": ("ConicProgram", "PathFollowing"),
    "._problems.diagnosis": ("Diagnosis", "diagnose"),
    "._problems.eigen": (
        "Eigenproblem",
        "NaturalEquation",
        "NormalEquation",
        "PseudoTransient",
        "Spectrum",
        "search",
    ),
    "._problems.nonlinear": (
        "AugmentedLagrangian",
        "NaturalKKT",
        "NonlinearProgram",
        "ProjectionEquations",
    ),
    "._problems.solve": ("solve",),
    "._problems.spectrum": ("copositivity", "spectrum"),
}
_MODULES = ("cfunctions", "clarke", "cvxpy", "gallery", "io", "jordan", "nn", "plot")
_HOMES = {name: home for home, names in _EXPORTS.items() for name in names}

__version__ = "0.1.0"
__all__ = sorted(_HOMES)  # pyright: ignore[reportUnsupportedDunderAll]


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_MODULES])


if TYPE_CHECKING:
    pass
else:

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return importlib.import_module(f".{name}", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module 'jaxcone' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(_HOMES[name], __name__), name)
        return globals()[name]

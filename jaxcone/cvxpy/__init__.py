"""CVXPY problems: a solver for `problem.solve`, and a differentiable layer."""

try:
    import cvxpy as _cvxpy  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "jaxcone.cvxpy needs CVXPY: pip install cvxpy.", name=error.name
    ) from error

from ._layer import CvxpyLayer
from ._solver import Solver

__all__ = ["CvxpyLayer", "Solver"]

"""Sparse products and a sparse LDL', in pure JAX for a pattern known on the host."""

from .analysis import Analysis, analyse, fits
from .costs import Costs, with_costs
from .ldl import LDL, factor, solve_definite
from .pattern import Pattern
from .products import gather, product, row_maxima

__all__ = [
    "LDL",
    "Analysis",
    "Costs",
    "Pattern",
    "analyse",
    "factor",
    "fits",
    "gather",
    "product",
    "row_maxima",
    "solve_definite",
    "with_costs",
]

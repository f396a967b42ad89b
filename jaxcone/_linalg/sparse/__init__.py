"""Sparse products and a sparse LDL', in pure JAX for a pattern known on the host."""

from .analysis import Analysis, analyse
from .ldl import LDL, factor, is_definite
from .pattern import Pattern
from .products import gather, product, row_maxima

__all__ = [
    "LDL",
    "Analysis",
    "Pattern",
    "analyse",
    "factor",
    "gather",
    "is_definite",
    "product",
    "row_maxima",
]

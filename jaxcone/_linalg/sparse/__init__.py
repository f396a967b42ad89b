"""Sparse products and a sparse LDL', in pure JAX for a pattern known on the host."""

from .analysis import Analysis, analyse
from .ldl import LDL, factor
from .pattern import Pattern
from .products import product, row_maxima

__all__ = ["LDL", "Analysis", "Pattern", "analyse", "factor", "product", "row_maxima"]

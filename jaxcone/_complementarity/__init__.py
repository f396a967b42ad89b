"""Complementarity problems on a cone or between bounds."""

from .cfunction_newton import CFunctionNewton as CFunctionNewton
from .method import SmoothingNewton as SmoothingNewton
from .problem import Complementarity as Complementarity
from .problem import MixedComplementarity as MixedComplementarity

"""Complementarity problems over a cone."""

from .cfunction_newton import CFunctionNewton as CFunctionNewton
from .problem import Complementarity as Complementarity
from .smoothing import SmoothingNewton as SmoothingNewton

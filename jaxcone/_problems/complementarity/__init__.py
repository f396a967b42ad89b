"""Complementarity problems over a cone."""

from .problem import Complementarity as Complementarity
from .smoothing import SmoothingNewton as SmoothingNewton

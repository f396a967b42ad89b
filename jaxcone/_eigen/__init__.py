"""Eigenvalues relative to a cone."""

from .follow import follow as follow
from .full_steps import NaturalEquation as NaturalEquation
from .full_steps import NormalEquation as NormalEquation
from .lowest import lowest as lowest
from .problem import Eigenproblem as Eigenproblem
from .pseudo_transient import PseudoTransient as PseudoTransient
from .result import Spectrum as Spectrum
from .search import search as search

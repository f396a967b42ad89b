"""Eigenvalues relative to a cone."""

from .problem import Eigenproblem as Eigenproblem
from .pseudo_transient import PseudoTransient as PseudoTransient

"""Programs whose objective and constraints are arbitrary JAX functions."""

from .lagrangian import AugmentedLagrangian as AugmentedLagrangian
from .problem import NonlinearProgram as NonlinearProgram
from .published import NaturalKKT as NaturalKKT
from .published import ProjectionEquations as ProjectionEquations

"""Builders of example problems."""

from .friction import coulomb_friction as coulomb_friction
from .programs import circular_program as circular_program
from .programs import matrix_completion as matrix_completion
from .programs import nearest_correlation as nearest_correlation
from .transformations import lyapunov as lyapunov
from .transformations import stein as stein

"""Builders of example problems."""

from .programs import circular_program as circular_program
from .programs import matrix_completion as matrix_completion
from .programs import nearest_correlation as nearest_correlation

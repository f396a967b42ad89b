"""Convex programs with a linear or quadratic objective."""

from .method import PathFollowing as PathFollowing
from .problem import ConicProgram as ConicProgram

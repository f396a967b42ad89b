"""Convex programs with a linear or quadratic objective."""

from .problem import ConicProgram as ConicProgram
from .method import PathFollowing as PathFollowing

"""Readers for matrix files and for files of conic programs."""

from ._matrix import read_matrix
from ._problem import read_problem

__all__ = ["read_matrix", "read_problem"]

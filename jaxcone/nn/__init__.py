"""Equinox layers that project or solve, and an optax step that keeps a cone."""

from ._optax import keep_in_cone
from ._projection import Projection
from ._solving import (
    AbstractLayer,
    ComplementarityLayer,
    ConicLayer,
    EigenLayer,
    MixedComplementarityLayer,
    NonlinearLayer,
)

__all__ = [
    "AbstractLayer",
    "ComplementarityLayer",
    "ConicLayer",
    "EigenLayer",
    "MixedComplementarityLayer",
    "NonlinearLayer",
    "Projection",
    "keep_in_cone",
]

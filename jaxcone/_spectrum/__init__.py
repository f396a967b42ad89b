"""All eigenvalues relative to a cone, where they can be enumerated."""

from .complete import spectrum as spectrum
from .copositivity import copositivity as copositivity

"""Figures of spectra, convergence and cones. They need the extra `plot`.

Each function draws on the matplotlib axes `ax`, or in a new figure if that is None,
and returns the axes. Colours and fonts follow matplotlib's current style.
"""

try:
    import matplotlib as _matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "jaxcone.plot needs matplotlib: `pip install matplotlib`, or install jaxcone "
        "with its extra `plot`."
    ) from error

from ._basins import basins
from ._branches import branches
from ._cone import cone
from ._profiles import profiles
from ._results import history, spectrum

__all__ = ["basins", "branches", "cone", "history", "profiles", "spectrum"]

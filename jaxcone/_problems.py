"""The module under which the release at 83b97ee pickled a `Spectrum`."""

import sys

from ._eigen import result

sys.modules[f"{__name__}.eigen"] = sys.modules[f"{__name__}.eigen.result"] = result

"""Whether a solution is regular, and so whether to trust its derivatives."""

from .conditions import diagnose as diagnose
from .report import Diagnosis as Diagnosis

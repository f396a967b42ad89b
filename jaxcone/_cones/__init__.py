"""Cones: projections, their generalized Jacobians, and Jordan algebras."""

from .albert import Albert as Albert
from .base import AbstractCone as AbstractCone
from .circular import Circular as Circular
from .exponential import Exponential as Exponential
from .hermitian import HermitianPSD as HermitianPSD
from .hermitian import QuaternionPSD as QuaternionPSD
from .image import LinearImage as LinearImage
from .lorentz import Lorentz as Lorentz
from .orthant import Orthant as Orthant
from .power import Power as Power
from .product import Product as Product
from .psd import PSD as PSD
from .psd import smat as smat
from .psd import svec as svec
from .rotated import RotatedLorentz as RotatedLorentz
from .subspaces import Free as Free
from .subspaces import Zero as Zero

"""The KKT system that every step and derivative solves, in several factorisations."""

from .choice import always_fits as always_fits
from .choice import fits_in_memory as fits_in_memory
from .choice import with_kkt as with_kkt
from .interface import AbstractKKT as AbstractKKT
from .interface import Factors as Factors

"""The cones of a lifted problem, as an interior method sees them: barriers, scalings and faces."""

from .base import BlockFamily, Eigenframe
from .lorentz import Lorentz
from .nonsymmetric import Exponential, Power
from .product import Cones, Frames, Scalings
from .semidefinite import Semidefinite

__all__ = [
    "BlockFamily",
    "Cones",
    "Eigenframe",
    "Exponential",
    "Frames",
    "Lorentz",
    "Power",
    "Scalings",
    "Semidefinite",
]

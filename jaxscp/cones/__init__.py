"""Convex cones for `Conic` constraints."""

from .base import Cone
from .exponential import ExponentialCone
from .nonnegative import NonnegativeCone
from .norm import NormCone, SecondOrderCone
from .power import PowerCone
from .semidefinite import PSDCone

__all__ = [
    "Cone",
    "ExponentialCone",
    "NonnegativeCone",
    "NormCone",
    "PSDCone",
    "PowerCone",
    "SecondOrderCone",
]

"""Convex cones for `Conic` constraints."""

from .base import Cone
from .nonnegative import NonnegativeCone
from .norm import NormCone, SecondOrderCone
from .semidefinite import PSDCone

__all__ = ["Cone", "NonnegativeCone", "NormCone", "PSDCone", "SecondOrderCone"]

"""Convex sets that the variables are kept in."""

from .ball import Ball
from .base import Domain
from .box import Box
from .intersection import Intersection
from .polyhedron import Polyhedron
from .simplex import Simplex

__all__ = ["Ball", "Box", "Domain", "Intersection", "Polyhedron", "Simplex"]

"""The KKT system of a lifted problem. It serves the interior method, its polish and the derivative."""

from .dense import DenseKKT
from .lifting import Lifting
from .oracle import Derivatives
from .sparse import SparseKKT
from .structure import SparseStructure, Structure
from .system import KKT, Diagonals, Units

__all__ = ["KKT", "Derivatives", "Diagonals", "Units", "assembled"]


def assembled(structure: Structure, lifting: Lifting, derivatives: Derivatives, units: Units) -> KKT:
    if isinstance(structure, SparseStructure):
        return SparseKKT(structure, lifting, derivatives, units)
    return DenseKKT(structure, lifting, derivatives, units)

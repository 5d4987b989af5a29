"""The KKT system of a lifted problem. It serves the interior method, its finish and the derivative."""

from jax import Array

from .dense import DenseKKT
from .derivatives import Derivatives, hessian_entries, jacobian_entries
from .lifting import Lifting
from .sparse import SparseKKT
from .structure import SparseStructure, Structure
from .system import KKT, Diagonals, Units

__all__ = ["KKT", "Derivatives", "Diagonals", "Units", "assembled", "hessian_entries", "jacobian_entries"]


def assembled(structure: Structure, lifting: Lifting, derivatives: Derivatives, coefficients: Array) -> KKT:
    if isinstance(structure, SparseStructure):
        return SparseKKT(structure, lifting, derivatives, coefficients)
    return DenseKKT(structure, lifting, derivatives, coefficients)

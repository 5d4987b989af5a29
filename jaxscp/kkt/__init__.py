"""The KKT system of a lifted problem. It serves the interior method, its polish and the derivative."""

import jax.numpy as jnp

from ..form.point import Derivatives
from .dense import DenseKKT
from .lifting import Lifting
from .sparse import SparseKKT
from .structure import SparseStructure, Structure
from .system import KKT, Diagonals, Units

__all__ = ["KKT", "Derivatives", "Diagonals", "Units", "assembled"]


def assembled(structure: Structure, lifting: Lifting, derivatives: Derivatives, units: Units) -> KKT:
    """Where an entry of the Hessian is not finite, as for |x|^1.5 at 0, it counts as zero."""
    jacobian, hessian = derivatives
    derivatives = Derivatives(jacobian, jnp.where(jnp.isfinite(hessian), hessian, 0))
    if isinstance(structure, SparseStructure):
        return SparseKKT(structure, lifting, derivatives, units)
    return DenseKKT(structure, lifting, derivatives, units)

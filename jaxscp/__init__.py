"""Nonsmooth, nonconvex constrained optimisation by sequential convex programming, in JAX.

The names in `__all__`, here and in `jaxscp.models`, are the public interface.
"""

from . import _moved, models  # noqa: F401
from .batch import multistart, solve_batch
from .cones import Cone, ExponentialCone, NonnegativeCone, NormCone, PowerCone, PSDCone, SecondOrderCone
from .domains import Ball, Box, Polyhedron, Simplex
from .layer import Layer
from .methods import ILPA, SCP, SMBA, SSQP, SCPls
from .path import solve_path
from .plotting import plot_convergence, plot_path
from .problem import Conic, Equality, Inequality, Problem
from .scipy_style import minimize
from .solution import Solution, SolveError
from .solver import solve
from .status import Status
from .terms import (
    L1,
    L2,
    MCP,
    SCAD,
    CappedL1,
    GroupL2,
    Hinge,
    LInf,
    LogPenalty,
    Lq,
    LqHinge,
    Max,
    Nuclear,
    Term,
    TopK,
)

__all__ = [
    # Stating and solving
    "Problem", "solve", "solve_batch", "solve_path", "multistart", "minimize", "Layer", "models",
    # Results
    "Solution", "SolveError", "Status", "plot_convergence", "plot_path",
    # Terms
    "Term", "L1", "L2", "LInf", "GroupL2", "Nuclear", "Max", "Hinge", "TopK",
    "SCAD", "MCP", "CappedL1", "LogPenalty", "Lq", "LqHinge",
    # Constraints and cones
    "Inequality", "Equality", "Conic", "Cone", "NonnegativeCone", "SecondOrderCone", "NormCone", "PSDCone",
    "ExponentialCone", "PowerCone",
    # Domains
    "Box", "Ball", "Simplex", "Polyhedron",
    # Methods
    "SCP", "SCPls", "SMBA", "ILPA", "SSQP",
]  # fmt: skip

"""Nonsmooth, nonconvex constrained optimisation by sequential convex programming, in JAX.

The names in `__all__`, here and in `jaxscp.models`, are the public interface.
"""

from .domains import Ball, Box, Polyhedron, Simplex
from .methods import SCP, SCPls
from .problem import Equality, Inequality, Problem
from .solution import Solution, SolveError
from .solver import solve
from .status import Status
from .terms import L1, L2, MCP, SCAD, CappedL1, GroupL2, LInf, LogPenalty, Lq, Nuclear, Term, TopK
from . import models
from .batch import solve_batch
from .layer import Layer
from .cones import Cone, NonnegativeCone, NormCone, PSDCone, SecondOrderCone
from .problem import Conic
from .methods import SMBA
from .batch import multistart
from .methods import ILPA
from .terms import Hinge, Max
from .terms import LqHinge
from .methods import SSQP

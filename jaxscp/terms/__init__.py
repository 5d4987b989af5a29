"""Nonsmooth terms: convex functions with a prox, and differences of them."""

from .base import Expression, Summand, Term
from .folded import MCP, SCAD, CappedL1, LogPenalty, Lq
from .group_l2 import GroupL2
from .hinge import Hinge
from .l1 import L1
from .l2 import L2
from .linf import LInf
from .lq_hinge import LqHinge
from .max import Max
from .nuclear import Nuclear
from .topk import TopK

__all__ = [
    "L1",
    "L2",
    "MCP",
    "SCAD",
    "CappedL1",
    "Expression",
    "GroupL2",
    "Hinge",
    "LInf",
    "LqHinge",
    "Max",
    "LogPenalty",
    "Lq",
    "Nuclear",
    "Summand",
    "Term",
    "TopK",
]

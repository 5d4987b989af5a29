"""The algorithms. Each builds a convex model, solves it, and accepts the step or stiffens."""

from .augmented import Augmented
from .base import Curvatures, Method
from .elastic import Elastic
from .ilpa import ILPA
from .interior import Interior
from .moving_balls import SCP, SCPls
from .newton import Newton
from .smba import SMBA
from .ssqp import SSQP

__all__ = [
    "ILPA",
    "SCP",
    "SMBA",
    "SSQP",
    "Augmented",
    "Curvatures",
    "Elastic",
    "Interior",
    "Method",
    "Newton",
    "SCPls",
]

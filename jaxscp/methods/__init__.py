"""The algorithms. Each builds a convex model, solves it, and accepts the step or stiffens."""

from .base import Algorithm, Curvatures, Method
from .interior import Interior
from .papers.ilpa import ILPA
from .papers.moving_balls import SCP, SCPls
from .papers.smba import SMBA
from .papers.ssqp import SSQP
from .proximal.augmented import Augmented
from .proximal.elastic import Elastic
from .proximal.gauss_newton import GaussNewton
from .proximal.newton import Newton

__all__ = [
    "ILPA",
    "SCP",
    "SMBA",
    "SSQP",
    "Algorithm",
    "Augmented",
    "Curvatures",
    "Elastic",
    "GaussNewton",
    "Interior",
    "Method",
    "Newton",
    "SCPls",
]

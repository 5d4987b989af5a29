"""The algorithms. Each builds a convex model, solves it, and accepts the step or stiffens."""

from .base import Curvatures, Method
from .elastic import Elastic
from .moving_balls import SCP, SCPls
from .newton import Newton

__all__ = ["SCP", "Curvatures", "Elastic", "Method", "Newton", "SCPls"]

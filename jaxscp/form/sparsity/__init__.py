"""Finding the pattern of a Jacobian while tracing, with nothing declared."""

from .dependence import NoPattern
from .propagation import jacobian_pattern

__all__ = ["NoPattern", "jacobian_pattern"]

"""Finding the pattern of a Jacobian while tracing, with nothing declared."""

from .dependence import NoPattern
from .propagation import Product

__all__ = ["NoPattern", "Product"]

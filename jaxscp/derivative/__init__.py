"""The one implicit derivative that all methods share."""

from .check import check_system
from .rule import with_derivative

__all__ = ["check_system", "with_derivative"]

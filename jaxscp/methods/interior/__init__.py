"""The primal-dual interior method. Equation numbers are those of Wächter and Biegler (2006)."""

from .method import Interior
from .state import Log

__all__ = ["Interior", "Log"]

"""Robust matrix completion: model (2) of the iLPA paper."""

from .model import complete_matrix
from .result import Completion

__all__ = ["Completion", "complete_matrix"]

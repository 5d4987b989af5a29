"""Fitting a model to data, with standard errors."""

from .model import fit
from .result import Fit

__all__ = ["Fit", "fit"]

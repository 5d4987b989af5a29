"""Kinks that are written in NumPy style, unfolded into terms and into variables that bound them."""

from .relaxation import Bound, FoundTerm, Relaxation, may_have_kinks

__all__ = ["Bound", "FoundTerm", "Relaxation", "may_have_kinks"]

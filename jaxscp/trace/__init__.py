"""All that reads the user's functions as jaxprs: lowering, kinks, sparsity and linearity."""

from .lowering import lower

__all__ = ["lower"]

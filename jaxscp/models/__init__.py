"""Ready models. Each takes the keywords of `solve`."""

from .recovery import sparse_recovery

__all__ = ["sparse_recovery"]

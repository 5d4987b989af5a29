"""`minimize`, with the arguments and the habits of `scipy.optimize.minimize`."""

from .minimize import minimize

__all__ = ["minimize"]

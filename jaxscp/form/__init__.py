"""The standard form that every problem is lowered to, and every method works on.

    minimise  f(x) + P(x) + Σ φⱼ(Fⱼ(x))

`x` is a flat real vector. `f` is the smooth objective less the subtracted terms. `P` holds the
domain and the terms whose joint prox with it is exact. Everything else is a block: a convex φⱼ
with a prox, applied to some rows of one smooth map F. A constraint's φⱼ is an indicator.
"""

from .blocks import Block
from .point import Point
from .standard import StandardForm

__all__ = ["Block", "Point", "StandardForm"]

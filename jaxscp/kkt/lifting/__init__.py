"""The standard form with its terms and domain written as rows, which is how an interior method sees it.

    minimise  f(x) + ⟨cost, t⟩ + Σ φ(Rᵢ)   over v = (x, t),   with lower ≤ x ≤ upper

R is a sparse affine function of (F(x), x, t). Its rows come in this order: equalities; inequalities
R ≤ 0; kinks, with φ(R) = max(slope R, R); the heads of second-order cones; their tails; and the other cones.
Each entry of t helps to state a term or a norm, or else is elastic: it moves a constraint's point along the
centre of its cone, and is held at zero unless feasibility is being restored.
"""

from .builder import BELOW, BLOCK, EQUAL, HEAD, KINK, TAIL, Duals, NoBarrier
from .problem import Lifting

__all__ = ["BELOW", "BLOCK", "EQUAL", "HEAD", "KINK", "TAIL", "Duals", "Lifting", "NoBarrier"]

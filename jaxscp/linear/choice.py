"""Which algebra suits which sizes. `width` is the size of the largest array that a product makes."""

from ..numerics import limits
from .base import Algebra
from .dense import Dense
from .matrix_free import MatrixFree

# The most steps of a Krylov method. A Newton step may be rough, but a derivative must be right.
_MODEL_STEPS = 400
_DUAL_STEPS = 200
_DERIVATIVE_STEPS = 20_000


def for_models(size: int, rows: int, width: int, is_first_order: bool) -> Algebra:
    """For a method's Newton systems in `size` variables."""
    entries = size * rows
    fits = entries <= limits.DENSE_ENTRIES and size * entries <= limits.DENSE_PRODUCTS
    is_cheap = size <= limits.ALWAYS_DENSE_VARIABLES or size * width <= limits.DENSE_WORK
    is_dense = size <= limits.DENSE_VARIABLES and fits and is_cheap and not is_first_order
    return Dense(width) if is_dense else MatrixFree(_MODEL_STEPS)


def for_duals() -> Algebra:
    """For systems with an unknown for each row, which need only a digit or two."""
    return MatrixFree(_DUAL_STEPS)


def for_derivative(unknowns: int, width: int) -> Algebra:
    if unknowns <= limits.DIRECT_DERIVATIVE:
        return Dense(width)
    can_fall_back = unknowns <= limits.FALLBACK_DERIVATIVE
    return MatrixFree(unknowns, Dense(width)) if can_fall_back else MatrixFree(_DERIVATIVE_STEPS)

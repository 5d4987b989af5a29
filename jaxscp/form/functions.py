"""The user's functions as they were traced, and what tracing found out about them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from .layout import Layout
from .recovery import SparseRecovery


def _absent(*_: Any) -> Array:
    raise AssertionError("A form without its functions cannot evaluate them.")


class Functions(eqx.Module):
    """The part of a `StandardForm` that an edit of a formula changes. All take x in the user's units."""

    # f is smooth(x, remainders) + kink_weight × kinked(x, kink_side), plus the form's hinges.
    smooth: Callable[[Array, Any], Array] = _absent
    # A function of a kink, such as log(1 + |x|), is a term plus a remainder (`trace/unfolding/folding.py`).
    # If there are any, `remainders` is 1, or 0 while the tangents with slopes `fold_weights_at` replace them.
    remainders: Array | None = None
    fold_weights_at: Callable[[Array], list[Array]] | None = None
    # The nonlinear residuals whose squares f adds up, if it has any.
    residuals: Callable[[Array], Array] | None = None
    # The subtracted terms that have kinks, with their sign. A homotopy may turn their weight down.
    kinked: Callable[[Array, Array], Array] = _absent
    kink_weight: Any = None
    # F(x, kink_side), and those of its rows that state a `Polyhedron`.
    rows: Callable[[Array, Array], Array] = _absent
    domain_rows: Callable[[Array], Array] = _absent
    # If new variables bound some kinks from above, this lowers each of them onto its kink.
    tightened: Callable[[Array], Array] | None = None
    # If a kink was taken out of a function, this gives the objective and the violations as they were written.
    as_written: Callable[[Array], tuple[Array, Array]] | None = None
    recovery: SparseRecovery | None = None  # the data, if `sparse_recovery` stated the problem
    is_valid: Any = None  # every parameter is within its range

    # The layout of each constraint's value, or None where that is empty.
    constraint_layouts: tuple[Layout | None, ...] = eqx.field(static=True, default=())
    # The size of the largest array that f or F makes, which stands for the cost of a product.
    width: int = eqx.field(static=True, default=1)
    # Where the kinks are that could not be taken out. A solve may stall on them.
    kinks_left: tuple[str, ...] = eqx.field(static=True, default=())
    has_smooth: bool = eqx.field(static=True, default=False)
    is_sum_of_squares: bool = eqx.field(static=True, default=False)  # f is those squares plus an affine part
    has_composite_terms: bool = eqx.field(static=True, default=False)  # a term applies to a map of x
    # There is a domain, and a function such as a root whose slope may be infinite on its edge.
    may_be_steep: bool = eqx.field(static=True, default=False)
    # That function is a logarithm, which keeps a solution off the edge, but maybe by very little.
    has_barrier: bool = eqx.field(static=True, default=False)
    # A `Simplex` is stated as bounds and a last row, which a stored `WarmStart` does not hold.
    has_simplex_row: bool = eqx.field(static=True, default=False)

    def smooth_part(self, x: Array) -> Array:
        return self.smooth(x, np.ones((), x.dtype) if self.remainders is None else self.remainders)

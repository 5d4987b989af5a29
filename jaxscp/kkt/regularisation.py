"""The two shifts, of the variables and of the rows, that a factorisation without pivoting needs.

A variable without curvature, or a row, has a pivot as small as its shift if it is eliminated early. One over
that is then added to its neighbours, and must not round their own entries away.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics import tolerances
from ..numerics.arrays import largest, positive_or, typical
from ..numerics.flat import join
from .system import KKT, Diagonals, Shifts

# This share of a shift stays in the system, so that refinement cannot run far along a null space.
_TRACE = 1e-4
# A column or a row that is almost zero is not scaled up to one, since it may be only rounding error.
_SMALLEST_COLUMN = 1e-3
_LARGEST_SCALE = 1e12
# A pinned variable cannot move, so its entries must not set the scale of the other rows that it is in.
_PINNED = 1e-8


def _runaway(v: Array) -> Array:
    """A factor that lowers the variables' shift as they grow, so that an unbounded problem can run away."""
    return jnp.maximum(tolerances.flat_shift(v) * largest(v), 1)


def convex_shifts(
    kkt: KKT,
    diagonals: Diagonals,
    v: Array,
    has_barrier: Any = False,
    least: Any = 0.0,
    multiplier: Any = 1.0,
) -> Shifts:
    """The shifts for an equilibrated convex problem. `multiplier` is the typical size of y."""
    size = v.size
    diagonal = kkt.diagonal + diagonals.primal
    is_held = diagonals.is_held[:size]
    flat = tolerances.flat_shift(v)
    weakest = jnp.min(jnp.where(is_held | has_barrier, 1, diagonal), initial=1)
    shift = tolerances.beyond_rounding(v) / positive_or(weakest, 0)
    shift = jnp.maximum(jnp.clip(shift, tolerances.least_shift(v) * jnp.any(has_barrier), flat), least)
    # Large variables move far.
    balance = multiplier / typical(v) / _runaway(v)
    sizes = jnp.where(np.arange(diagonals.is_held.size) < size, balance, 1 / balance)
    kept = _TRACE * shift * sizes
    inverse_curvatures = jnp.where(
        has_barrier & ~is_held, 1 / jnp.maximum(diagonal + kept[:size], shift * balance), 0
    )
    factored = jnp.maximum(
        shift * sizes, jnp.pad(kkt.least_row_shifts(inverse_curvatures, balance), (size, 0))
    )
    return Shifts(jnp.ones_like(sizes), factored, kept)


def general_shifts(
    kkt: KKT, diagonals: Diagonals, v: Array, delta_c: Any = 0.0, is_restoring: Any = False
) -> Shifts:
    """The shifts for any problem. The matrix is equilibrated first, with the curvatures of its barriers.

    While the method `is_restoring`, the equalities may be violated, and so pin no variable.
    """
    lifting = kkt.lifting
    size = v.size
    flat = tolerances.flat_shift(v)
    diagonal = jnp.abs(kkt.diagonal + diagonals.primal)
    is_free = ~diagonals.is_held[:size]
    # The multipliers of slack rows leave traces of curvature, and active bounds add a huge one.
    is_curved = is_free & (diagonal > flat) & (diagonal < 1e3)
    logs = jnp.sum(jnp.log(jnp.where(is_curved, diagonal, 1))) / jnp.maximum(jnp.sum(is_curved), 1)
    balance = jnp.maximum(jnp.exp(logs), 1e-6) / _runaway(v)

    couplings = kkt.column_sizes(1 / positive_or(kkt.row_sizes(jnp.ones_like(v)), 1))
    columns = is_free / jnp.maximum(jnp.maximum(jnp.sqrt(diagonal / balance), couplings), _SMALLEST_COLUMN)
    is_pinned = np.pad(kkt.structure.is_pinned, (0, size - kkt.structure.is_pinned.size))
    columns *= jnp.where(is_pinned & jnp.logical_not(is_restoring), _PINNED, 1)
    dual_diagonal = jnp.concatenate([diagonals.dual, lifting.cones.dual_diagonal(diagonals.frames)])
    rows = 1 / positive_or(
        lifting.pooled(jnp.maximum(jnp.sqrt(dual_diagonal * balance), kkt.row_sizes(columns))), 1
    )
    rows = jnp.minimum(rows, _LARGEST_SCALE)
    scale = join([columns / jnp.sqrt(balance), rows * jnp.sqrt(balance)], v.dtype)

    row_shifts = jnp.maximum(tolerances.least_shift(v), kkt.least_row_shifts(0 * v, jnp.ones_like(balance)))
    factored = join([jnp.full_like(v, tolerances.variable_shift(v)), row_shifts], v.dtype)
    return Shifts(
        scale, factored, jnp.pad(jnp.maximum(_TRACE * row_shifts, delta_c * scale[size:] ** 2), (size, 0))
    )

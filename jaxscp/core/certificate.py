"""The KKT conditions, entry by entry, from the oracle's entries. They alone decide a verdict.

Each entry of the Lagrangian's gradient is set beside the terms that cancel in it. This is the componentwise
backward error of Oettli and Prager (1964), with the exception that Arioli, Demmel and Duff (1989) make for
unknowns that are negligible. `docs/precision.md` states the promise.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..form.optimality import ROOM
from ..numerics import tolerances
from ..numerics.arrays import tiny
from .lean import clip, maximum, minimum, quotients, reduced, where
from .state import Answer, Phase, Programme

# An unknown is negligible if it is this share of the others, and of a move that would change the cost.
_NEGLIGIBLE = 1e-2
# Where all unknowns vanish, the others count as this share of their unit.
_LEAST_SIZE = 1e-3
# A large row must hold to the tolerance of this share of its size, and a large slope of the next.
_ROW_SHARE = 1e-5
_SLOPE_SHARE = 1e-2
# However curved the cost is, the multipliers' slopes must balance to this share. So no weight is too small.
_BALANCE = 1e-2


class Certificate(NamedTuple):
    stationarity: Array
    feasibility: Array
    complementarity: Array
    error: Array  # the largest of those
    allowed: Array  # the largest gradient that counts as zero, in each entry
    natural: Array  # a move of each entry that is neither longer than the others nor changes the cost
    room: Array  # how far each entry can move in the direction that its gradient asks for
    violations: Array
    by_variables: Array  # |K| |w|, as its part through the variables
    by_rows: Array  # and its part through the multipliers
    length: Array  # the largest variable
    y_length: Array
    change: Array  # the most that the Lagrangian changes, to first order, if a variable moves by its own size


def violations_of(programme: Programme, gradient: Array) -> Array:
    """A row is violated if it pushes its multiplier to a side that has no bound."""
    lower, upper = jnp.unstack(programme.bounds)
    return where(programme.is_row & (where(gradient > 0.0, upper, -lower) == np.inf), abs(gradient), 0)


def sizes(programme: Programme, entries: Any, curvature: Array, of: Array) -> tuple[Array, Array]:
    """|K| times a vector, as its parts through the variables and through the multipliers."""
    by_variables, by_rows = programme.algebra.products(entries, of, abs)
    return by_variables + curvature * of, by_rows


def certify(
    programme: Programme,
    phase: Phase,
    answer: Answer,
    tol: Array,
    cost_unit: Array,
    fall: Array,
    has_run_away: Any,
) -> Certificate:
    """For a scaled `answer`. `fall` is how much the objective has changed since the start."""
    is_row, units = programme.is_row, phase.units
    lower, upper = jnp.unstack(phase.bounds)
    w, gradient, curvature = abs(answer.w), abs(answer.gradient), abs(answer.diagonal)
    noise, balance, one = quotients((tolerances.sum_rounding(w), tol), (_BALANCE, tol), (1, cost_unit))
    least = float(np.finfo(w.dtype).tiny)

    spreads = sizes(programme, answer.entries, curvature, w)
    slopes = gradient + where(is_row, *spreads)
    x = where(is_row, 0, w)
    _, (length, y_length, change, first_order) = reduced(
        maxima=[x, w - x, x * (slopes + spreads[0]), x * slopes]
    )

    # The cost's unit is the user's one, or less if the cost is seen to vary by less.
    cost = clip(maximum(change, fall), tiny(w), one)
    curved = jnp.sqrt(curvature * cost)
    others = where(is_row, maximum(y_length, _LEAST_SIZE), maximum(length, _LEAST_SIZE / maximum(units, 1)))
    widest = where(is_row, upper - lower, np.inf)
    natural = minimum(others, cost / (slopes + curved), widest)
    # A linear solve leaves rounding error of the others' size in an unknown that should be zero.
    blur = minimum(
        4.0 * noise * minimum(others, widest), maximum(cost, minimum(fall, change)) / (slopes + curved)
    )
    own = maximum(w, _NEGLIGIBLE * natural, blur, least)
    by_variables, by_rows = sizes(programme, answer.entries, curvature, own)

    # What cancels in each entry, but no more than one of the user's units unless rounding demands it.
    cancelling = gradient + where(is_row, by_variables, by_rows)
    share = where(is_row, maximum(_ROW_SHARE, 4.0 * noise), maximum(_SLOPE_SHARE, 4.0 * noise))
    unit = clip(units * one, share * cancelling, where(is_row, cancelling, ROOM * cancelling))
    # Huge multipliers that cancel excuse no real gain, even if their rounding error would.
    gain = ROOM * maximum(cost, fall, abs(answer.values[1])) / own
    unit = where(is_row, unit, minimum(clip(gain, 4.0 * noise * cancelling, unit), gain * lax.rsqrt(tol)))
    # Where slopes fade at a minimum, the curvature tells what a residual costs.
    curved = maximum(curved, minimum(by_variables, cost / own))
    excused = where(
        spreads[1] > 0.0, clip(balance * spreads[1], tolerances.least_excuse(w) * curved, curved), curved
    )
    rounding = noise * (by_variables + jnp.sqrt(curvature * abs(answer.values[0])))
    # Far along a ray, rounding hides the very slope that has brought the objective down so far.
    rounding = where(has_run_away, minimum(rounding, balance * fall / own), rounding)
    unit += where(is_row, least, excused + rounding + least)

    # An entry next to a bound counts as on it, unless the rest of the way matters, as it does at a pole.
    room = where(programme.sign * answer.gradient > 0.0, answer.w - lower, upper - answer.w)
    distance = maximum(
        room / own, minimum(room, 1 / tiny(w)) * gradient / (ROOM * maximum(cost, first_order))
    )
    residuals = minimum(gradient / unit, distance)
    violations = violations_of(programme, answer.gradient)
    _, found = reduced(maxima=[where(is_row, 0, residuals), violations / unit, where(is_row, residuals, 0)])
    rest = maximum(*found), tol * unit, natural, room, violations, *spreads, length, y_length, change
    return Certificate._make((*found, *rest))

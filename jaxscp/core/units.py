"""The units in which a solve works, from the derivatives at its start.

The paper's constants suit only sizes near one. So the variables share a unit that the start suggests, or each
gets its own if they look unlike. Rows and the cost are then scaled as in section 3.8, except that a quadratic
programme is equilibrated (Ruiz, 2001).
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics import limits
from .certificate import Certificate, sizes
from .lean import all_of, any_of, clip, maximum, minimum, positive_or, reduced, where
from .state import Course, Programme, Search

# The shared unit is one, unless the start shows the variables' size to be further from it than this factor.
_BAND = 30.0
# Sizes with this standard deviation, in decades, may be in different units. Chance alone gives half a decade.
_DECADES = 1.5
# The method copes with variables whose natural lengths are within this factor of their shared unit.
_SPREAD = 100.0
# g_max: a steeper gradient is scaled down to this.
_STEEPEST = 100.0
# A function whose value, slope and curvature are all smaller is scaled up to this.
_FLATTEST = 0.1
# Each of Ruiz's iterations halves the decades by which a row is off, so few are needed.
_EQUILIBRATIONS = 6


def _power_of_two(x: Array) -> Array:
    """The nearest one to a positive `x`. Scaling by it changes no digit."""
    info = np.finfo(x.dtype)
    bits = lax.bitcast_convert_type(x * 2**0.5, np.dtype(f"uint{info.bits}"))
    return lax.bitcast_convert_type(bits & ~np.array(2**info.nmant - 1, bits.dtype), x.dtype)


def measured(
    programme: Programme,
    course: Course,
    search: Search,
    found: Certificate,
    objective: Array,
    equilibrates: Any,
) -> tuple[Array, Array]:
    """The units of w and of the cost, for a `search` at a point in the user's own."""
    is_row = programme.is_row
    lower, upper = jnp.unstack(programme.bounds)
    is_variable = ~is_row & (lower < upper)
    is_own = all_of(is_variable, ~programme.is_hidden)
    gradient, curvature = abs(search.gradient), abs(search.diagonal)
    slopes = where(is_variable, gradient + found.by_rows, 0)
    entries = search.system.entries

    # At zero a row's value may be only rounding error of its data, and equilibration does without it.
    row_sizes = where(all_of(equilibrates, found.by_variables == 0.0), 0, gradient + found.by_variables)
    norms, through_rows = sizes(
        programme, entries, curvature, where(is_row, 1.0 / positive_or(row_sizes, np.inf), is_own)
    )
    own, has_own, shared = _lengths(
        programme, course, search, found, abs(objective), where(is_own, slopes, 0), norms, through_rows
    )
    lengths = where(has_own & (own > 0.0), own, shared)
    changes = norms * shared
    if np.ndim(programme.is_hidden):
        lengths = _with_hidden(programme, entries, lengths)
        changes += programme.algebra.products(entries, where(programme.is_hidden, lengths, 0), abs)[0]

    def equilibrated(carry: Any) -> Any:
        scales, _, left = carry
        by_variables, by_rows = sizes(programme, entries, curvature, where(is_row | is_variable, scales, 0))
        curved, coupled = (where(is_variable, scales * each, 0) for each in (by_variables, by_rows))
        totals, (cost,) = reduced(
            [curved, coupled, curved + coupled > 0.0],
            [where(is_variable, scales * maximum(slopes, by_variables), 0)],
        )
        # Rows and columns cannot all sum to one unless they are as many, and x's unit would drift for ever.
        cost = positive_or(cost, 1)
        columns = (curved + cost * coupled) * totals[2] / positive_or(totals[0] + cost * totals[1], 1)
        sums = where(is_row, scales * by_variables, columns)
        return (
            where(all_of(equilibrates, left > 1), scales * lax.rsqrt(positive_or(sums, 1)), scales),
            by_variables,
            left - 1,
        )

    first = (
        where(is_row, 1.0 / positive_or(changes, 1), lengths),
        norms,
        1 + _EQUILIBRATIONS * equilibrates.astype(np.int32),
    )
    is_once = isinstance(equilibrates, np.bool_) and not equilibrates
    lengths, changes, _ = (
        equilibrated(first) if is_once else lax.while_loop(lambda carry: carry[2] > 0, equilibrated, first)
    )

    def unit(steepest: Array, whole: Array) -> Array:
        banded = where(
            any_of(equilibrates, has_own), steepest, clip(1, steepest / _STEEPEST, whole / _FLATTEST)
        )
        return _power_of_two(where(steepest > 0.0, banded, where(whole > 0.0, whole, 1)))

    falls = where(is_row & (upper < np.inf) & (lower < upper), changes, slopes * lengths)
    (total,), (steepest, bend) = reduced([falls], [falls, where(is_variable, lengths * changes, 0)])
    cost_unit = unit(where(equilibrates, maximum(steepest, 1e-2 * bend), steepest), maximum(total, bend))
    # A row that no variable moves may be only rounding error, and is not scaled up.
    row_units = unit(changes, maximum(where(changes > 0.0, changes, 1), gradient))
    return where(is_row, cost_unit / row_units, _power_of_two(lengths)), cost_unit


def _with_hidden(programme: Programme, entries: Any, lengths: Array) -> Array:
    """The lengths with those of the hidden variables.

    A bound on a term has that term's unit, whatever x has. So it moves as far as its rows do with x.
    """
    is_row, is_hidden, products = programme.is_row, programme.is_hidden, programme.algebra.products
    by_own = products(entries, where(is_row | is_hidden, 0, lengths), abs)[0]
    moves = is_row & (by_own > 0.0)
    total = products(entries, where(moves, 1.0 / by_own, 0), abs)[1]
    count = products(entries, moves.astype(lengths.dtype), lambda each: abs(jnp.sign(each)))[1]
    return where(is_hidden & (total > 0.0), count / total, lengths)


def _lengths(
    programme: Programme,
    course: Course,
    search: Search,
    found: Certificate,
    objective: Array,
    slopes: Array,
    norms: Array,
    through_rows: Array,
) -> tuple[Array, Array, Array]:
    """Each variable's natural length or zero, whether those are to be the units, and a common unit."""
    is_row = programme.is_row
    lower, upper = jnp.unstack(programme.bounds)
    width = where(any_of(is_row, programme.is_hidden), 0, upper - lower)
    is_variable = width > 0.0
    curvature = abs(search.diagonal)
    shortness = through_rows + 1.0 / width

    def logs_of(values: Array) -> list[Array]:
        is_known = is_variable & (values > 0.0) & (values < limits.INFINITE)
        logs = jnp.log(where(is_known, values, 1))
        return [is_known, logs, logs * logs]

    # A start at or near zero changes the cost by less than the moves that the rows and the curvature allow.
    gains = logs_of(slopes / (shortness + curvature / slopes))[:2]
    moments = [each for values in (abs(search.point[0]), width, slopes) for each in logs_of(values)]
    has_slope = is_row & (norms > 0.0)
    distances = [where(has_slope, each / norms, 0) for each in (abs(search.gradient), found.violations)]
    (square, count, logs, *moments), (far, violated, widest, spanned, longest) = reduced(
        [slopes * slopes, *gains, *moments],
        [
            *distances,
            width,
            where(width < limits.INFINITE, width, 0),
            where(any_of(is_row, programme.is_hidden), 0, abs(search.point[0])),
        ],
    )
    change = maximum(found.change, where(count > 0.0, jnp.exp(logs / count), 0))
    change = positive_or(change, positive_or(objective, 1))

    # A natural length is a move that the cost or a row feels as much as any other's. The path begins some way
    # off a bound, whatever the rows say of a start that lies on it.
    natural = 1.0 / (slopes / change + jnp.sqrt(curvature / change) + shortness)
    natural = maximum(
        natural, where((width < limits.INFINITE) & (course.measures < 1.0), 1e-2 * minimum(width, 1), 0)
    )
    natural = where(is_variable & (natural < np.inf), natural, 0)

    # A start at zero has no size to tell of, but its distance from the rows' boundaries has.
    size = positive_or(longest, far)
    to_zero = objective * lax.rsqrt(square)
    most = minimum(maximum(size, far, spanned, where(to_zero < np.inf, to_zero, 0)), widest)
    # The median of three, since any one may be large or small by chance.
    least = clip(positive_or(to_zero, np.inf), minimum(size, violated), maximum(size, violated))
    shared = clip(1, least / _BAND, positive_or(_BAND * most, 1))

    # Slopes come last, since a small regulariser makes them differ in any units.
    by_start, by_widths, by_slopes = (
        count * squares - total * total > float(_DECADES * np.log(10)) ** 2 * count * count
        for count, total, squares in (moments[:3], moments[3:6], moments[6:])
    )
    looks_unscaled = where(moments[0] + moments[3] > 0.0, by_start | by_widths, by_slopes)
    ratios = positive_or(natural, shared) / shared
    _, (spread,) = reduced(maxima=[maximum(ratios, 1.0 / ratios)])
    return natural, (course.measures + looks_unscaled > 0.0) & (spread > _SPREAD), shared

"""The boxes and the first point of a phase, which are all that tells one phase from another."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics import limits, tolerances
from ..numerics.probes import scrambled
from .certificate import Certificate, violations_of
from .lean import all_of, any_of, clip, first_of, maximum, minimum, packed, reduced, where
from .newton import gaps
from .outcome import STRETCH
from .phases import Turn, following
from .state import (
    CENTRE,
    ESTIMATE,
    PATH,
    POLISH,
    RAY,
    RESTORE,
    RHO,
    START,
    Course,
    Marks,
    Phase,
    Programme,
    Settings,
    State,
    either,
    sided,
)
from .units import measured

# λ_max. Least-squares multipliers that are larger than this are discarded.
_TRUSTED = 1e3
# A gap or a multiplier is clearly the one to vanish if the next step takes this much more of it.
_CLEAR_LEAD = 0.25
# A multiplier of this many units presses firmly.
_FIRM = 0.1
# The restoration ends once the violation has fallen to this share of its first value.
_KAPPA_RESTORE = 0.1


def next_phase(
    programme: Programme, settings: Settings, state: State, course: Course, k: Marks, found: Certificate
) -> State:
    """The state at the beginning of the phase that follows, or with the status that ends the solve."""
    phase, search = state
    is_row, dtype = programme.is_row, phase.units.dtype
    ahead, turn = following(settings, course, k, found.length)
    was_start, kind = course.kind == START, turn.kind
    # A finished solve keeps the units and the boxes that its factors belong to.
    goes_on = turn.goes_on
    restores = kind == RESTORE

    units, cost_unit = measured(programme, course, search, found, k.objective, settings.is_quadratic)
    units, cost_unit = (
        where(goes_on & (kind == START), 1, where(was_start, new, old))
        for new, old in ((units, phase.units), (cost_unit, course.cost_unit))
    )
    stated = programme.bounds / units
    elastic = where(stated[1] < np.inf, 0, clip(stated, -RHO, RHO))
    bounds = where(restores & is_row & ~programme.is_exempt, elastic, stated)
    width = bounds[1] - bounds[0]
    is_bound = where(is_row, abs(bounds) < np.inf, abs(programme.bounds) < limits.INFINITE)
    is_bound &= width > tolerances.beyond_rounding(width) * abs(bounds)
    is_bound = all_of(is_bound, any_of(~programme.is_exempt, is_row, restores))
    has_barrier = is_bound & ~((kind == START) | (kind == ESTIMATE) | (kind == POLISH) | (kind == RAY))

    gradient = search.gradient * (units / phase.units) * (course.cost_unit / cost_unit)
    origin = where(was_start, search.reached, phase.origin)
    way = where(is_row, 0, search.reached - origin)
    violations = violations_of(programme, gradient)
    (violation,), (worst, longest) = reduced([violations], [violations, abs(way / units)])
    predicts = all_of(settings.is_quadratic, course.predicts > 0.0)
    # Mehrotra's steps need a start that is central for multipliers as large as ρ.
    mu = where(
        restores,
        maximum(turn.mu, where(all_of(settings.is_quadratic, ahead.predicts), RHO * worst, worst)),
        turn.mu,
    )
    mu = where(all_of(settings.smooths, kind == CENTRE), settings.smoothing / cost_unit, mu)

    base = first_of(
        [(turn.from_origin, origin), (turn.from_best, search.best), (turn.from_zero, 0)], search.reached
    )
    size = where(base == 0.0, phase.units, abs(base))
    base += where(turn.is_nudged & ~is_row, _nudges(base.size, dtype) * size, 0)
    # Entries that have settled would only climb if they were carried along a ray.
    has_left = (way / units) ** 2 > where(longest > STRETCH, longest, 0)
    base += where((kind == RAY) & has_left, ahead.goal * way, 0)
    forgets = (kind == ESTIMATE) | turn.from_origin | turn.is_restored
    w = where(is_row & forgets, 0, base / units)
    w, z = _inside(programme, state, turn, w, gradient, bounds, is_bound, mu, course.push, restores, predicts)
    w = where((kind == POLISH) & ~was_start, _on_face(state), w)
    trial = where(turn.resumes, phase.left, jnp.concatenate([w[None], where(has_barrier, z, 0)]))

    ahead = ahead._replace(
        kind=where(goes_on, kind, course.kind),
        cost_unit=cost_unit,
        goal=where(restores, where(course.seeks == 1.0, 0, _KAPPA_RESTORE * violation), ahead.goal),
    )
    kept = Marks._fields.index("mu")
    blank = np.array(Marks()[kept + 1 :], dtype)
    marks = jnp.concatenate([search.marks[:kept], mu[None], blank])
    return State(
        Phase(
            bounds=where(goes_on, bounds, phase.bounds),
            has_barrier=where(goes_on, has_barrier, phase.has_barrier),
            units=units,
            origin=origin,
            left=where(course.kind == PATH, search.point, phase.left),
            course=packed(ahead, dtype),
        ),
        search._replace(
            trial=trial,
            filter=where(settings.is_quadratic, search.filter, jnp.full_like(search.filter, np.inf)),
            marks=where(goes_on, marks, search.marks),
        ),
    )


def _nudges(size: int, dtype: Any) -> np.ndarray:
    """Steps amplify any move along negative curvature, so no eigenvector is needed (Jin and others, 2017).

    The alternating part keeps each entry, and each difference of neighbours, well away from zero.
    """
    places = np.arange(size, dtype=np.uint32)
    shares = 1.7 * (scrambled(places + 1) / 2**32 - 0.5) + np.where(places % 2, -1, 1)
    return (tolerances.saddle_push(np.zeros(0, dtype)) * shares).astype(dtype)


def _on_face(state: State) -> Array:
    """The path's next point, with each active entry beyond its bound, where the polish will hold it.

    A bound is active if its gap is about to fall faster than its multiplier, which is Tapia's indicator.
    Where neither is about to fall, the smaller one vanishes.
    """
    phase, search = state
    gap = gaps(search.point[0], phase.bounds, phase.has_barrier)
    z, move = search.point[1:], search.move
    lead = move[1:] / z - sided(move[:1]) / gap
    lead = where(phase.has_barrier, where(abs(lead) > _CLEAR_LEAD, lead, _CLEAR_LEAD * jnp.sign(z - gap)), 0)
    # Where the rows leave no interior, a gap is closed from the start, and only its multiplier can fall.
    lead = where(phase.has_barrier & (gap < tolerances.closed_gap(gap)) & (z > _FIRM), z, lead)
    lower, upper = jnp.unstack(lead)
    w = where(jnp.isfinite(search.trial[0]), search.trial[0], search.point[0])
    return first_of([((lower > 0.0) & (lower >= upper), -np.inf), (upper > 0.0, np.inf)], w)


def _inside(
    programme: Programme,
    state: State,
    turn: Turn,
    w: Array,
    gradient: Array,
    bounds: Array,
    is_bound: Array,
    mu: Array,
    push: Array,
    restores: Array,
    predicts: Any,
) -> tuple[Array, Array]:
    """w moved inside its bounds, and their multipliers."""
    is_row = programme.is_row
    lower, upper = jnp.unstack(bounds)
    has_lower, has_upper = jnp.unstack(is_bound)
    width = upper - lower
    is_bounded = has_lower | has_upper
    is_kink = is_row & has_upper

    # Section 3.6 starts with slacks and multipliers of one. Mehrotra's start lies as far inside the bounds
    # as the least-squares point lies outside them.
    estimate = where(turn.is_estimated & jnp.isfinite(state.search.move[0]), state.search.move[0], 0)
    rows = where(predicts, where(is_kink, 0, minimum(gradient, 0)) + estimate, gradient)
    outside = where(
        is_row,
        where(is_bounded & ~is_kink, rows, 0),
        either(where(is_bound, sided(bounds - (w + estimate)), 0)),
    )
    _, (outside, of_rows, of_bounds) = reduced(
        maxima=[outside, where(is_row, abs(estimate), 0), where(is_bounded, abs(estimate), 0)]
    )
    one = np.ones((), w.dtype)
    room = where(predicts, maximum(1.5 * outside, one), one)
    multiplier = where(predicts, maximum(of_bounds, one), one)
    is_trusted = is_row & ~is_bounded & (of_rows <= _TRUSTED)
    w += where(where(predicts, ~(is_row & is_bounded), is_trusted), estimate, 0)
    by_estimate = where(
        is_row,
        where(is_kink, np.inf, where(predicts, multiplier + maximum(estimate, 0), multiplier)),
        where(predicts, minimum(room, 0.25 * width), 0),
    )

    # At these gaps each product is mu, if the gradient's pressure is the multiplier.
    pressure = maximum(sided(programme.sign * gradient), 0)
    centred = 2.0 * mu / (pressure + jnp.sqrt(pressure * pressure + 4.0 * mu))
    pushed = push * minimum(maximum(abs(bounds), 1), width)
    changes_rows = restores | turn.is_restored
    cases = [
        (turn.is_estimated, by_estimate),
        (turn.is_centred | (changes_rows & is_row), centred),
        (turn.is_pushed & ~is_row, pushed),
        # A pinned variable has a barrier only in the restoration.
        (restores & programme.is_exempt, minimum(mu / RHO, pushed)),
    ]
    margins = where(is_bound, minimum(first_of(cases, 0), 0.5 * width), 0)
    w = clip(w, *jnp.unstack(bounds + sided(margins)))

    # The best slacks (33) of a row that has two.
    has_two = is_kink & changes_rows
    least, half = mu / width, 0.5 * abs(gradient)
    slacks = least + least * least / (jnp.sqrt(least * least + half * half) + half) + pressure
    w = where(has_two, lower + mu / slacks[0], w)

    gap = gaps(w, bounds, is_bound)
    first_slacks = maximum(where(all_of(~predicts, ~is_kink), 0, room) - sided(rows), room)
    # A bound that is far away must not decide the mean product.
    first_z = minimum(
        where(predicts, multiplier + maximum(-sided(estimate), 0), 1), 1e3 * room * multiplier / gap
    )
    cases = [
        (turn.is_estimated, where(is_row, first_slacks, first_z)),
        (has_two, slacks),
        (changes_rows & ~is_row, minimum(mu / gap, RHO)),
    ]
    return w, first_of(cases, mu / gap)

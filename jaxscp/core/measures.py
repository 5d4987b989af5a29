"""The measures of a trial: θ, φ and the optimality error (5) of Wächter and Biegler (2006)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics import tolerances
from .certificate import Certificate, violations_of
from .lean import all_of, any_of, maximum, minimum, quotients, reduced, where
from .newton import gaps
from .state import CENTRE, RESTORE, Answer, Course, Programme, State, both, either, sided

# s_max of (5). Multipliers larger than this scale the optimality error down.
_S_MAX = 100.0
# κ_d of section 3.7, which keeps a barrier from pushing a variable with one bound away for ever.
_DAMPING = 1e-5
# The same for an inequality's multiplier, which stays finite even if the row leaves no interior. That lets
# the row be violated by this share of mu (Haeser, Hinder and Ye, 2021).
RELAXATION = 1e-4


class Measures(NamedTuple):
    theta: Array
    cost: Array  # with that of the slacks
    logs: Array  # φ is the cost less mu times this
    theta_noise: Array
    phi_noise: Array
    violation: Array  # the sum of the rows' own
    priced: Array  # the rows times their multipliers
    dual: Array
    primal: Array
    product: Array  # the largest
    mean: Array
    error: Array
    natural: Array  # the longest projected gradient step
    balance: Array  # the variables' typical curvature, over their couplings
    user_length: Array
    has_moved: Array
    leaves_ray: Array  # some violation has grown by more than a ray's may
    has_pairs: Array
    is_outside: Array  # some inequality is violated, however little


def scaled(programme: Programme, state: State, course: Course, answer: Answer, is_quadratic: Any) -> Answer:
    units = state.phase.units
    slopes = units / course.cost_unit
    w = answer.w / units
    gradient = answer.gradient * slopes
    # An infinite slope that holds an entry on its bound, as √x does at 0, counts as a finite one.
    is_steep = either((w == state.phase.bounds) & (sided(gradient) == np.inf))
    is_wall = all_of(~is_quadratic, is_steep, ~programme.is_row)
    return Answer(
        w,
        where(is_wall, jnp.sign(gradient), gradient),
        answer.diagonal * slopes * units,
        programme.algebra.scaled(answer.entries, slopes, units),
        answer.values / course.cost_unit,
    )


def residual(
    programme: Programme, state: State, course: Course, z: Array, gradient: Array, mu: Array, predicts: Any
) -> Array:
    """Of stationarity and of the rows, with the bounds' multipliers and the slacks."""
    lower, upper = jnp.unstack(state.phase.bounds)
    # Mehrotra's steps change mu so fast that a relaxation with it would move ill-conditioned rows too far.
    relaxed = where(any_of(predicts, programme.is_wall), 0, RELAXATION * mu)
    damping = where(programme.is_row, relaxed, where(course.kind == CENTRE, 0, _DAMPING * mu))
    pulls = both(sided(where(state.phase.has_barrier, damping, 0) - z))
    return where(lower < upper, gradient + programme.sign * pulls, 0)


def measured(
    programme: Programme,
    state: State,
    course: Course,
    z: Array,
    missed: Array,
    given: Answer,
    answer: Answer,
    found: Certificate,
) -> Measures:
    """At the scaled `answer`, with the multipliers `z` and the residual `missed`."""
    phase, search = state
    is_row, has_barrier = programme.is_row, phase.has_barrier
    lower, upper = jnp.unstack(phase.bounds)
    gap = gaps(answer.w, phase.bounds, has_barrier)
    w, gradient, missed = abs(answer.w), abs(answer.gradient), abs(missed)
    is_free = lower < upper
    is_slack = is_row & has_barrier
    row_sizes = where(is_row & is_free, found.by_variables + gradient, 0)
    damped = where(has_barrier & ~has_barrier[::-1], _DAMPING * gap, 0)
    logs = both(jnp.log(where(is_slack, z, gap)) - where(is_row, 0, damped))
    # A gap within rounding of its bound can close no further, and must not hold mu up.
    products = where(gap > tolerances.sum_rounding(w) * w, gap * z, 0)
    # The multipliers of slack rows leave traces of curvature, and active bounds add a huge one.
    curvature = abs(answer.diagonal + both(z / gap))
    is_curved = ~is_row & is_free & (curvature > tolerances.flat_shift(w)) & (curvature < 1e3)
    primal = where(is_row, missed, 0)
    sums = [
        primal,
        both(where(is_slack, sided(phase.bounds) * z, 0)),
        # Any entry that is not finite shows here.
        logs + 0.0 * (gradient + found.by_variables + found.by_rows),
        row_sizes,
        w * where(is_row, row_sizes, gradient + found.by_rows),
        found.violations,
        where(is_row, answer.w * answer.gradient, 0),
        both(products),
        both(has_barrier.astype(w.dtype)),
        where(is_row, w, both(z)),
        is_free,
        jnp.log(where(is_curved, curvature / search.system.couplings, 1)),
        is_curved,
    ]
    allowed = (
        violations_of(programme, search.gradient) + tolerances.farkas_certificate(w) * found.by_variables
    )
    maxima = [
        missed - primal,
        primal,
        either(products),
        minimum(gradient, found.room),
        where(is_row, 0, abs(given.w)),
        ~is_row & (given.w != search.reached),
        found.violations > allowed,
        (found.violations > 0.0) & (programme.bounds[0] == 0.0),
    ]
    totals, (dual, primal, product, natural, user_length, has_moved, leaves_ray, is_outside) = reduced(
        sums, maxima
    )
    (
        theta,
        by_bounds,
        logs,
        row_size,
        cost_size,
        violation,
        priced,
        products,
        pairs,
        multipliers,
        size,
        *curved,
    ) = totals
    # s_d of (5) is one, or the multipliers' mean over s_max.
    usual = maximum(size, 1) * _S_MAX
    multipliers = maximum(multipliers, usual)
    cost = where(course.kind == RESTORE, 0, answer.values[0]) - by_bounds
    dual, product, mean, logs_mean, shrinkage = quotients(
        (dual * usual, multipliers),
        (product * usual, multipliers),
        (products, maximum(pairs, 1)),
        (curved[0], maximum(curved[1], 1)),
        # The variables' shift falls as they grow, so that an unbounded problem can run away.
        (1, maximum(tolerances.flat_shift(w) * found.length, 1)),
    )
    return Measures(
        theta=theta,
        cost=cost,
        logs=logs,
        theta_noise=tolerances.value_rounding(w) * row_size,
        phi_noise=tolerances.value_rounding(w) * (abs(cost) + cost_size),
        violation=violation,
        priced=priced,
        dual=dual,
        primal=primal,
        product=product,
        mean=mean,
        error=maximum(dual, primal, mean),
        natural=natural,
        balance=maximum(jnp.exp(logs_mean), 1e-6) * shrinkage,
        user_length=user_length,
        has_moved=has_moved > 0.0,
        leaves_ray=leaves_ray > 0.0,
        has_pairs=pairs > 0.0,
        is_outside=is_outside > 0.0,
    )

"""How a phase stands after a pass: whether it goes on, and if not how it has ended."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics import tolerances
from .certificate import Certificate
from .lean import all_of, any_of, first_of, maximum, minimum, where
from .measures import Measures
from .newton import FIRST_DELTA_W, Step
from .state import (
    CENTRE,
    CHECK,
    FAILED,
    GOES_ON,
    NOT_CONVEX,
    PATH,
    POLISH,
    RAN_AWAY,
    RAY,
    RESTORE,
    RESTORED,
    RHO,
    SUCCEEDED,
    Course,
    Marks,
    Settings,
)

# The path is given up after this many steps without progress. Mehrotra's are given up sooner.
_PATIENCE = 30.0
_PREDICTORS_PATIENCE = 20.0
# A polish is given up at this many steps that do not halve its error. That of a warm start has more.
_SLOW_STEPS = 2.0
_SLOW_WARM_STEPS = 5.0
# The path ends near the solution, so a polish's step of this share of x shows that its face is wrong.
_LONG_STEP = 0.3
_LONG_WARM_STEP = 100.0
# Below this mean product, a first polish is tried as soon as the steps are short and each pair has a side.
_EARLY_POLISH = 1e-3
_SHORT_STEP = 0.03
# After a polish that failed, the path goes on until mu is ten times less, or for this many steps.
_RESUMED_STEPS = 4.0
# Each probe of a ray is this many times as far as the last, until x has this many times lost all its digits.
STRETCH = 1e3
_LONGEST_RAY = 1e14
# The most Newton steps from a solution back to the central path.
_CENTRING_STEPS = 60.0


def outcome(
    settings: Settings,
    course: Course,
    old: Marks,
    k: Marks,
    at: Measures,
    found: Certificate,
    step: Step,
    accepted: Array,
    has_inertia: Array,
    is_too_short: Any,
    predicts: Any,
) -> Array:
    """For a pass that has turned the marks `old` into `k`. A refused trial `is_too_short` to be halved."""
    kind, tol = course.kind, settings.tol
    is_certified = found.error <= tol
    has_no_step = ~(has_inertia & (step.norm < np.inf))
    size = maximum(found.length, 1)
    is_warm = course.is_warm > 0.0
    is_on_path, is_restoring = kind == PATH, kind == RESTORE

    is_clear = (step.doubt < 0.5) & (course.polishes == 0.0) & (step.norm < _SHORT_STEP * size)
    due = where(is_clear, _EARLY_POLISH, minimum(tolerances.face_mu(tol), 1e-2 * course.polished_at))
    shows_face = (at.mean <= due) & (at.error <= maximum(minimum(1e3 * due, 1e-2), 1e2 * tol))
    shows_face &= at.has_pairs & any_of(predicts, k.mu < old.mu) & (k.delta_w == 0.0)
    shows_face |= is_certified & ((at.mean <= 0.1 * course.polished_at) | (k.iterations > _RESUMED_STEPS))

    gain = course.first_objective - k.objective
    # Far out, rounding hides a violation, and a problem with no feasible point would seem unbounded.
    runs_away = (size > course.horizon) & ((gain > 0.0) | (k.was_feasible + course.seeks == 0.0))
    runs_away |= gain > course.horizon**3 * (abs(course.first_objective) + course.cost_unit)
    # Two parts of a falling sum may overflow with opposite signs.
    has_overflowed = k.objective == -np.inf
    has_overflowed |= jnp.isnan(k.objective) & (course.goal > STRETCH)
    keeps_falling = has_overflowed | ((k.objective < old.objective) & ~at.leaves_ray)

    is_far = at.user_length > _LONGEST_RAY * tolerances.runaway(tol)

    is_least = maximum(found.stationarity, found.complementarity) <= tolerances.farkas_certificate(tol)
    # Proximal steps raise dependent rows' multipliers slowly, but the same proof holds at a lower price.
    is_priced = at.priced >= (1 - tolerances.farkas_certificate(tol)) * found.y_length * at.violation
    is_level = RHO * found.stationarity < tolerances.farkas_certificate(tol) * found.y_length
    is_least = any_of(is_least, all_of(predicts, is_priced, is_level))
    is_stuck = has_no_step | (k.stalls > where(predicts, _PREDICTORS_PATIENCE, _PATIENCE))
    # A centre is to lie inside every wall, unless some rows leave no room. A point that is sought as proof of
    # feasibility is to meet the tolerance.
    is_inside = ~at.is_outside | (at.violation <= at.theta_noise)
    may_end = is_stuck | where(
        course.enters > 0.0, is_inside, (course.seeks != 1.0) | (found.feasibility <= tol)
    )
    is_feasible = found.feasibility <= feasible(tol)
    is_restored = (at.violation <= course.goal) | (is_feasible & may_end)
    is_least &= may_end | ~is_feasible
    is_long = step.norm > where(is_warm, _LONG_WARM_STEP * size, _LONG_STEP * size)
    is_slow = k.stalls >= where(is_warm, _SLOW_WARM_STEPS, _SLOW_STEPS)
    is_centring = all_of(settings.smooths, kind == CENTRE)
    is_lost = has_no_step | (k.delta_w > FIRST_DELTA_W) | (k.iterations > _CENTRING_STEPS)
    is_searching = is_on_path | is_restoring
    is_judged = (kind == POLISH) | (kind == CHECK)

    cases = [
        ((kind == RAY) & keeps_falling, where(has_overflowed | is_far, SUCCEEDED, RAN_AWAY)),
        (
            all_of(~settings.is_quadratic, ~accepted, is_searching, old.iterations > 0.0, ~is_too_short),
            GOES_ON,
        ),
        (~accepted, FAILED),
        (is_restoring & is_restored & (old.iterations > 0.0), RESTORED),
        (is_on_path & runs_away, RAN_AWAY),
        (all_of(predicts, is_searching, ~has_inertia), NOT_CONVEX),
        ((is_restoring & is_least) | (is_on_path & shows_face) | (is_judged & is_certified), SUCCEEDED),
        (all_of(is_centring, is_lost), FAILED),
        (all_of(is_centring, step.reach > tolerances.central_step(tol)), GOES_ON),
        (
            (is_searching & is_stuck) | (kind == CHECK) | (is_judged & (has_no_step | is_long | is_slow)),
            FAILED,
        ),
        (is_searching | is_judged, GOES_ON),
    ]
    return first_of(cases, np.asarray(SUCCEEDED, tol.dtype))


def feasible(tol: Array) -> Array:
    """The residual below which a violation is no evidence of infeasibility."""
    return maximum(tol, tolerances.real_violation(tol))

"""Which phase follows which.

    START     the given point, in the user's units. It gives the solve its own units.
    ESTIMATE  least-squares multipliers, or Mehrotra's start.
    PATH      the barrier problems.
    RESTORE   the same with no cost, and each multiplier's box cut at ρ. That minimises the violation.
    POLISH    Newton's steps on the face that the path shows, which give exact zeros and bounds.
    CHECK     the path's own point, if no polish serves.
    RAY       ever further points along the way that the iterates have run.
    CENTRE    back from the solution to the central path, for a smoothed derivative.

New units, a push off a saddle and a search for a feasible point each go back to START.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics import tolerances
from ..status import RUNNING, Status
from .lean import all_of, any_of, first_of, maximum, settled, where
from .outcome import STRETCH, feasible
from .search import SADDLE_MARGIN, is_above_saddle
from .state import (
    CENTRE,
    CHECK,
    ESTIMATE,
    FAILED,
    GOES_ON,
    NOT_CONVEX,
    PATH,
    POLISH,
    RAN_AWAY,
    RAY,
    RESTORE,
    RESTORED,
    START,
    SUCCEEDED,
    Course,
    Marks,
    Settings,
)

# μ₀.
FIRST_MU = 0.1
# After this many polishes, a point of the path may be the answer.
_POLISHES = 2.0
# A solve starts again at most this many times. A stall counts twice, and a push off a saddle once.
_RESTARTS = 6.0
# The path goes on at this mu after a push off a saddle.
_PUSHED_MU = 1e-4
# A linear programme forgets a start that is longer than this, which could only cost its solution digits.
_FAR_START = 30.0
# Each phase takes a step or ends the solve, except in cycles that this many cut short.
_MOST_PHASES = 1000.0


class Turn(NamedTuple):
    """How the next phase's first point is made."""

    kind: Array
    goes_on: Array
    mu: Array
    from_origin: Array  # and not from the last point
    from_best: Array
    from_zero: Any
    is_nudged: Array  # it is pushed a little, in general position
    is_pushed: Array  # it is moved off its bounds as a cold start is
    is_centred: Array  # it keeps its multipliers, and is moved to where each product is mu
    is_estimated: Array
    is_restored: Array
    resumes: Array  # it is the point at which the path was left


def following(settings: Settings, course: Course, k: Marks, length: Array) -> tuple[Course, Turn]:
    """The course after a phase that has ended with the marks `k`, but for its cost's unit and its goal."""
    tol, dtype = settings.tol, settings.tol.dtype
    starting, estimating, on_path, restoring, polishing, checking, probing, centring = (
        course.kind == kind for kind in (START, ESTIMATE, PATH, RESTORE, POLISH, CHECK, RAY, CENTRE)
    )
    has_succeeded, has_failed, is_restored = (k.outcome == each for each in (SUCCEEDED, FAILED, RESTORED))
    is_certified = maximum(k.stationarity, k.feasibility, k.complementarity) <= tol
    is_violated = k.feasibility > feasible(tol)
    is_warm = course.is_warm > 0.0
    never_feasible = (k.was_feasible == 0.0) & (course.seeks < 2.0)
    has_steps, may_restart = k.steps < settings.max_steps, course.restarts < _RESTARTS
    has_started, lacks_start = starting & has_succeeded, starting & has_failed

    # A solution whose matrix had to be damped is a saddle.
    is_solved = (polishing | checking) & has_succeeded
    margin = SADDLE_MARGIN * tol * (abs(k.objective) + course.cost_unit)
    is_saddle = (
        is_solved & (k.delta_w > 0.0) & (k.objective < course.saddle - margin) & may_restart & has_steps
    )
    is_worse = is_solved & is_above_saddle(settings, course, k.objective)
    # So far out that no point has yet been seen to be feasible, rounding may hide a violation.
    is_doubtful = is_solved & never_feasible & (course.seeks == 0.0)
    is_answer = is_solved & ~(is_saddle | is_worse | is_doubtful)

    # Before it says unbounded, or infeasible of curved rows, a solve seeks a feasible point from its origin.
    predicted = all_of(settings.is_quadratic, course.predicts > 0.0)
    is_indefinite = all_of(settings.is_quadratic, k.outcome == NOT_CONVEX)
    jams = all_of(predicted, on_path | restoring, has_failed, is_violated)
    is_least, has_run_away = restoring & has_succeeded, k.outcome == RAN_AWAY
    is_lost = any_of(
        has_run_away & on_path, is_doubtful, all_of(jams, on_path), all_of(~settings.is_affine, is_least)
    )
    seeks = is_lost & never_feasible & (course.seeks == 0.0)
    restores = any_of(
        all_of(~predicted, on_path, has_failed, is_violated), all_of(restoring, any_of(jams, is_indefinite))
    )
    # If a certified point of the path fails its check, with the hidden bounds tight, going on cannot help.
    is_finished = (has_failed & ~is_violated) | (is_certified & (course.polishes + 1.0 >= _POLISHES))
    is_spent = (course.is_spent > 0.0) | (on_path & is_finished)

    polish_fails = polishing & has_failed
    is_cold = any_of(polish_fails & is_warm, all_of(on_path, any_of(jams, is_indefinite)))
    checks = polish_fails & ~is_warm & (is_spent | (course.polishes >= _POLISHES))
    resumes = ((polish_fails & ~is_warm) | (checking & has_failed)) & ~(is_spent | checks)
    resumes |= probing & has_failed
    is_far = all_of(
        settings.is_quadratic,
        settings.is_linear > 0.0,
        has_started & (course.phases == 0.0),
        length > _FAR_START,
    )
    forgets = all_of(is_far, ~(is_warm | is_certified))
    is_near = has_started & (course.given_mu > 0.0) & ~(is_certified & (course.restarts == 0.0))
    is_estimated = estimating & has_succeeded
    cases = [
        (k.outcome == GOES_ON, course.kind),
        (any_of(seeks, forgets), START),
        (restores | (has_started & (course.seeks == 1.0)), RESTORE),
        (is_near | is_estimated | resumes | is_restored, PATH),
        (has_started & (is_warm | is_certified), POLISH),
        (has_started | is_cold, ESTIMATE),
        (has_run_away, RAY),
        (on_path, POLISH),
        (checks, CHECK),
        (is_answer, CENTRE),
    ]
    kind = first_of(cases, np.asarray(START, dtype))
    goes_to_start, goes_to_polish = kind == START, kind == POLISH
    restarts = all_of(goes_to_start & ~seeks, ~forgets)
    has_stalled = restarts & ~(is_saddle | is_worse | lacks_start)

    cases = [
        (settings.is_valid == 0.0, Status.INVALID_INPUT),
        (any_of(all_of(settings.smooths, centring), all_of(~settings.smooths, is_answer)), Status.CONVERGED),
        (all_of(settings.smooths, is_answer), RUNNING),
        (is_restored & (course.enters > 0.0), Status.CONVERGED),
        (is_least & never_feasible & ~seeks, Status.INFEASIBLE),
        (probing & has_succeeded & (course.seeks == 3.0) & (k.was_feasible == 0.0), Status.STALLED),
        (probing & has_succeeded, Status.UNBOUNDED),
        (lacks_start & (k.accepted_steps == 0.0) & ((course.phases > 0.0) | ~has_steps), Status.NONFINITE),
        # A start that is certified needs its face's factors, which take no step.
        (~has_steps & ~(has_started & is_certified & goes_to_polish), Status.MAX_STEPS),
        ((restarts & ~may_restart) | (course.phases > _MOST_PHASES), Status.STALLED),
    ]
    status = first_of(cases, np.asarray(RUNNING, dtype))

    is_new = goes_to_start | (kind == ESTIMATE)
    polishes = on_path & goes_to_polish
    gives_up = any_of(is_indefinite, all_of(jams, ~seeks), is_saddle, has_stalled & (course.restarts > 0.0))
    path_mu = where(on_path, k.mu, where(starting, FIRST_MU, course.path_mu))
    ahead = course._replace(
        status=status,
        is_warm=where(goes_to_start, restarts & ~lacks_start, starting),
        given_mu=where(is_saddle, np.asarray(_PUSHED_MU, dtype), 0),
        measures=where(has_stalled, 1, course.measures),
        saddle=where(is_saddle, k.objective, where(is_worse, np.nan, course.saddle)),
        phases=course.phases + 1.0,
        predicts=all_of(predicted, ~gives_up),
        seeks=where(
            seeks, 1, where(is_restored & (course.seeks == 1.0), 3.0 - (k.feasibility <= tol), course.seeks)
        ),
        goal=where(probing, STRETCH * course.goal, STRETCH),
        # The functions may not be finite so far from the start.
        push=where((estimating | on_path) & (k.iterations == 0.0), 1e-2 * course.push, course.push),
        path_mu=path_mu,
        polishes=where(is_new, 0, course.polishes + polishes),
        polished_at=where(is_new, np.inf, where(polishes, k.mean, course.polished_at)),
        is_spent=is_spent & ~is_new,
        has_run_away=maximum(course.has_run_away, has_run_away),
        restarts=course.restarts + restarts + has_stalled,
        first_objective=where(jnp.isfinite(course.first_objective), course.first_objective, k.objective),
        horizon=where(
            starting,
            tolerances.horizon(tol),
            where(probing & has_failed, STRETCH * course.horizon, course.horizon),
        ),
    )
    returns = resumes | checks
    # A second restoration takes its mu from the violation alone, so its multipliers begin near their price.
    cases = [
        (is_near, course.given_mu),
        (restores & restoring, 0),
        (returns | is_restored | restores, path_mu),
    ]
    turn = Turn(
        kind=kind,
        goes_on=status == float(RUNNING),
        mu=first_of(cases, FIRST_MU),
        from_origin=seeks | is_cold,
        from_best=has_stalled | is_worse,
        from_zero=forgets,
        is_nudged=is_saddle | (seeks & is_least) | (lacks_start & jnp.isfinite(k.objective)),
        is_pushed=(kind == ESTIMATE) | lacks_start | (starting & (kind == RESTORE)),
        is_centred=any_of(is_near, all_of(settings.smooths, is_answer)),
        is_estimated=is_estimated,
        is_restored=is_restored,
        resumes=returns,
    )
    return ahead, settled(turn, dtype)

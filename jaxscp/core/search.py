"""One pass of the interior method of Wächter and Biegler (2006): it judges a trial, and proposes the next.

Equation numbers are the paper's. Every phase is this pass on other boxes and another first point. A quadratic
programme's model is exact, so its steps need no line search.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics import tolerances
from ..numerics.arrays import epsilon
from . import filter as line_search
from .certificate import Certificate, certify
from .lean import all_of, any_of, clip, first_of, maximum, minimum, opened, packed, where
from .measures import RELAXATION, Measures, measured, residual, scaled
from .newton import FIRST_DELTA_W, Request, gaps, newton_step
from .outcome import feasible, outcome
from .state import (
    CENTRE,
    CHECK,
    ESTIMATE,
    PATH,
    POLISH,
    RAN_AWAY,
    RAY,
    RESTORE,
    START,
    SUCCEEDED,
    Answer,
    Course,
    Marks,
    Programme,
    Search,
    Settings,
    State,
    both,
    either,
    sided,
)

# τ_min of (8), and the nearest to the boundary that shifted factors can go.
_TAU_MIN = 0.99
_TAU_MAX = 0.9999
# A push off a saddle must change the objective by this many tolerances to count.
SADDLE_MARGIN = 100.0
# A slack takes up its row's room only to this many units, or until its product is this many times mu. Beyond
# that the row has left its model far behind, which θ must show.
_OFF_CENTRE = 10.0
# The least violation is seldom unique, so Mehrotra's steps begin only after these have centred its search.
_CENTRING_STEPS = 2.0
# A step of Mehrotra's that is this short has jammed, which counts as five without progress.
_JAMMED = 1e-4
# A second-order correction must keep this share of the step's length.
_SHORTEST_CORRECTION = 0.01


def search_pass(
    programme: Programme, settings: Settings, state: State, course: Course, given: Answer
) -> tuple[Search, Certificate]:
    phase, search = state
    k = opened(Marks, search.marks)
    kind, is_row, dtype = course.kind, programme.is_row, given.w.dtype
    on_path = (kind == PATH) | (kind == RESTORE)
    predicts = all_of(settings.is_quadratic, course.predicts > 0.0)
    searches = all_of(~settings.is_quadratic, on_path, k.iterations > 0.0)
    is_opening = course.phases == 0.0

    # Measure the trial. A cost that steps do not change has no unit of its own.
    answer = scaled(programme, state, course, given, settings.is_quadratic)
    _, objective, violation = jnp.unstack(given.values)
    fall = abs(course.first_objective - objective) / course.cost_unit
    fall = where(
        (kind == RESTORE) | ((fall == 0.0) & (k.accepted_steps > 0.0)), 1, where(fall < np.inf, fall, 0)
    )
    found = certify(programme, phase, answer, settings.tol, course.cost_unit, fall, course.has_run_away > 0.0)
    # An inequality's slack takes up any room that its row has, which lowers both θ and φ.
    is_slack = all_of(~predicts, is_row & phase.has_barrier & ~phase.has_barrier[::-1])
    room = minimum(RELAXATION * k.mu - answer.gradient, _OFF_CENTRE * maximum(k.mu / abs(answer.w), 1))
    z = where(is_slack, maximum(search.trial[1:], room), search.trial[1:])
    true_room = maximum(-answer.gradient, tolerances.sum_rounding(z) * (found.by_variables + k.mu))
    z = where(all_of(programme.is_wall, is_slack), true_room, z)
    missed = residual(programme, state, course, z, answer.gradient, k.mu, predicts)
    at = measured(programme, state, course, z, missed, given, answer, found)

    # Judge it. Near a solution rounding may hide every gain in θ and φ, but not one in the error.
    is_finite = jnp.isfinite(at.theta + at.cost + at.logs + objective)
    judgement = line_search.judged(search.filter, k, at)
    rise = at.cost - k.mu * at.logs - k.phi
    is_near = (k.least_error < jnp.sqrt(jnp.sqrt(settings.tol))) & (k.delta_w == 0.0)
    is_near &= (at.error < 0.5 * k.least_error) & (rise < k.least_error)
    is_refused = all_of(searches, ~(judgement.passes | is_near))
    accepted = all_of(is_finite, kind != RAY, ~is_refused)
    corrects = all_of(~settings.is_affine, is_refused, is_finite, k.trials == 0.0, at.theta >= k.theta)

    # The iterate. Only a line search goes back to the last one.
    stays = all_of(~settings.is_quadratic, ~accepted)
    w, z, gradient, diagonal, entries, balance = jax.tree.map(
        lambda old, new: where(stays, old, new),
        (
            search.point[0],
            search.point[1:],
            search.gradient,
            search.diagonal,
            search.system.entries,
            k.balance,
        ),
        (answer.w, z, answer.gradient, answer.diagonal, answer.entries, at.balance),
    )
    mu = where(
        accepted & on_path, where(predicts, at.mean, line_search.lowered_mu(k, at, found.length)), k.mu
    )
    point = jnp.concatenate([w[None], z])

    # The step from it. A second-order correction changes only the rows' residual (24).
    residuals = residual(programme, state, course, z, gradient, mu, predicts)
    residuals = where(all_of(corrects, is_row), k.alpha * residuals + missed, residuals)
    request = _request(
        programme,
        state,
        course,
        k,
        at,
        found,
        w,
        z,
        gradient,
        residuals,
        diagonal,
        mu,
        balance,
        predicts,
        settings.tol,
    )
    request = request._replace(
        is_wanted=any_of(accepted, corrects) & (kind != START),
        first_delta_w=where(corrects, k.delta_w, 0),
        checks_rank=all_of(~predicts, on_path, found.error > settings.tol),
    )
    move, step, system, delta_w, has_inertia = newton_step(
        programme, request, search.system._replace(entries=entries), search.move
    )
    # A correction that a boundary cuts so short is not of second order. It would pass only by going nowhere.
    is_cut = all_of(corrects, step.alpha < _SHORTEST_CORRECTION * k.alpha)
    move, corrects = where(is_cut, search.move, move), all_of(corrects, ~is_cut)
    is_halved = all_of(stays, ~corrects)
    alpha, alpha_z = where(is_halved, 0.5 * k.alpha, step.alpha), where(is_halved, k.alpha_z, step.alpha_z)
    is_dual = jnp.stack([is_row & any_of(predicts, either(phase.has_barrier)), ~is_row, ~is_row])
    trial = point + where(is_dual, alpha_z, alpha) * move

    # What the next trial is judged against.
    is_candidate = ~is_opening & ~all_of(settings.smooths, kind == CENTRE)
    is_counted = is_candidate & (course.enters == 0.0)
    is_feasible = where(
        found.length < tolerances.near_start(mu), found.feasibility <= settings.tol, violation <= settings.tol
    )
    is_feasible = (is_feasible & (found.feasibility <= feasible(settings.tol))) | (violation == 0.0)
    ahead = _with_progress(course, k, at, found, rise, alpha, predicts)._replace(
        accepted_steps=k.accepted_steps + (is_counted & at.has_moved),
        was_feasible=where(is_feasible & (found.length < tolerances.horizon(mu)), 1, k.was_feasible),
        letter=_letter(course, k, judgement, searches, predicts),
        objective=objective,
        stationarity=found.stationarity,
        feasibility=found.feasibility,
        complementarity=found.complementarity,
        violation=violation,
        mean=at.mean,
        theta_0=where(k.iterations == 0.0, maximum(at.theta, 1), k.theta_0),
        phi=at.cost - mu * at.logs,
        slope=step.slope,
        alpha_z=alpha_z,
        step_norm=step.norm,
        delta_w=delta_w,
        last_delta_w=where(all_of(~predicts, delta_w > 0.0), delta_w, k.last_delta_w),
        iterations=k.iterations + 1.0,
        refusals=where(k.trials > k.corrects, k.refusals + k.trials, 0),
        resets=where(all_of(searches, judgement.resets), k.resets + 1.0, k.resets),
    )
    marks = Marks(*(where(accepted, new, old) for new, old in zip(ahead, k, strict=True)))._replace(
        steps=k.steps + (is_counted & (at.has_moved | ~accepted)),
        is_shown=(accepted & is_counted) | (is_opening & (course.enters == 0.0)),
        objective=where(accepted | (kind == RAY) | is_opening, objective, k.objective),
        mu=mu,
        balance=balance,
        alpha=where(corrects, k.alpha, alpha),
        trials=where(stays, k.trials + 1.0, 0),
        corrects=corrects,
    )
    is_too_short = judgement.is_too_short | ~(k.alpha * k.step_norm > 1e-2 * tolerances.last_place(mu))
    ended = outcome(
        settings, course, k, marks, at, found, step, accepted, has_inertia, is_too_short & ~corrects, predicts
    )
    # Without the barrier, XLA would work out the outcome again in each kernel that depends on it.
    vector = lax.optimization_barrier(packed(marks._replace(outcome=ended), dtype))
    ended = opened(Marks, vector).outcome

    values = objective, found.stationarity, found.feasibility, found.complementarity, violation
    is_best = is_opening | (
        accepted & is_candidate & _is_better(settings, course, search.best_values, values, ended)
    )
    is_added = accepted & ~judgement.is_f_type & (k.iterations > 0.0)
    corners = line_search.updated(search.filter, k, is_added, (mu < k.mu) | judgement.resets)
    following = Search(
        trial=trial,
        point=point,
        # A correction that is refused leaves the first direction to be shortened.
        move=where(corrects, search.move, move),
        gradient=where(kind == RAY, search.gradient, gradient),
        diagonal=diagonal,
        system=system,
        is_held=request.is_held,
        filter=where(settings.is_quadratic, search.filter, corners),
        reached=where(accepted | is_opening, given.w, search.reached),
        best=where(is_best, given.w, search.best),
        best_values=where(is_best, packed(values, dtype), search.best_values),
        marks=vector,
    )
    return following, found


def _request(
    programme: Programme,
    state: State,
    course: Course,
    k: Marks,
    at: Measures,
    found: Certificate,
    w: Array,
    z: Array,
    gradient: Array,
    residuals: Array,
    diagonal: Array,
    mu: Array,
    balance: Array,
    predicts: Any,
    tol: Array,
) -> Request:
    """The Newton system of the present phase."""
    phase, search = state
    kind, sign, is_row = course.kind, programme.sign, programme.is_row
    lower, upper = jnp.unstack(phase.bounds)
    is_polish, is_estimate = kind == POLISH, kind == ESTIMATE
    on_path = (kind == PATH) | (kind == RESTORE)

    # The polish holds an entry on its bound if the last step overshot that, or if the gradient presses on it.
    # A constraint that is only just active does not bind, so that curvature across it can show a saddle.
    least = where(is_row & (upper == np.inf), -found.allowed, found.allowed)
    presses = (sided(sign * gradient) > least) | (sided(search.trial[0] - phase.bounds) < 0.0)
    # At a certified point, an entry that keeps a gradient is as good as on its bound.
    is_pressed = (found.error <= tol) & (abs(gradient) > found.allowed)
    is_held = (lower == upper) | (is_polish & (either((w == phase.bounds) & presses) | is_pressed))

    # In the restoration a variable is damped in proportion to its size, as in (29).
    gap = gaps(w, phase.bounds, phase.has_barrier)
    is_damped = all_of(~predicts, kind == RESTORE, ~is_row)
    barriers = diagonal + sign * both(z / gap) + where(is_damped, jnp.sqrt(mu) / maximum(w * w, 1), 0)

    # The least-squares multipliers (36) have so large a diagonal that the Hessian does not count. For
    # Mehrotra's start it does, and the step also moves towards the rows.
    has_lower, has_upper = lower > -np.inf, upper < np.inf
    is_bounded = has_lower | has_upper
    large = where(predicts, 1, np.asarray(1 / epsilon(mu), mu.dtype))
    of_variables = where(predicts, diagonal + where(is_bounded, large, 1e-6), large)
    estimating = where(is_row, where(is_bounded, -1.0 / large, 0), of_variables)
    rows = where(predicts, where(has_lower & ~has_upper, maximum(gradient, 0), gradient), 0)

    # Multipliers that are not unique must not drift off (Schwan and others, 2023; Wright, 1998).
    # Rounding makes dependent rows inconsistent, and would drive them too if the weight fell below it.
    weight = maximum(tolerances.first_proximal(mu) * minimum(mu, 1), tolerances.beyond_rounding(mu))
    by_path = where(all_of(predicts, on_path | is_estimate), weight, 0)
    by_polish = where(all_of(is_polish, ~programme.is_wall), RELAXATION * minimum(at.natural, 1), by_path)
    return Request(
        is_wanted=None,
        w=w,
        has_barrier=phase.has_barrier,
        gap=gap,
        z=z,
        gradient=gradient,
        residual=where(is_estimate & is_row, rows, residuals),
        diagonal=where(is_estimate, estimating, barriers),
        is_held=is_held,
        balance=where(is_estimate, large, balance) * search.system.couplings,
        proximal=where(is_row, by_polish / maximum(found.y_length, 1), by_path / maximum(found.length, 1)),
        mu=mu,
        tau=clip(1.0 - mu, _TAU_MIN, _TAU_MAX),
        is_convex=predicts,
        predicts=all_of(
            predicts, at.has_pairs, (kind == PATH) | (on_path & (k.iterations >= _CENTRING_STEPS))
        ),
        first_delta_w=None,
        # Rounding alone never needs a shift as large as the first δ_w, so beyond that the cost is not convex.
        last_delta_w=where(predicts, 3 * tolerances.flat_shift(mu), k.last_delta_w),
        most_delta_w=where(
            all_of(predicts, on_path), FIRST_DELTA_W, np.asarray(tolerances.hopeless_damping(mu), mu.dtype)
        ),
        checks_rank=None,
    )


def _with_progress(
    course: Course, k: Marks, at: Measures, found: Certificate, rise: Array, alpha: Array, predicts: Any
) -> Marks:
    """The marks with the count of steps that have made no progress, and what the next must beat."""
    is_polish = course.kind == POLISH
    error = where(is_polish, at.natural, at.error)
    share = where(is_polish, 0.5, np.asarray(0.9, error.dtype))
    is_nearer, is_surer = error < share * k.least_error, found.error < share * k.least_residual
    has_gained = at.theta < where(predicts, 0.999, 0.9) * k.theta - at.theta_noise
    has_gained = any_of(has_gained, all_of(~predicts, rise < -1e3 * at.phi_noise))
    # So far down the path, only the certificate tells of progress. If it does not, the units have gone stale.
    is_deep = ~is_polish & (error < tolerances.least_error(error))
    progresses = is_surer | (~is_deep & (is_nearer | (has_gained & ~is_polish)))
    is_jammed = any_of(is_deep & ~progresses, all_of(predicts, ~is_polish, alpha < _JAMMED))
    stalls = where(progresses, where(is_polish, k.stalls, 0), k.stalls + 1.0)
    return k._replace(
        # With no filter to stop them Mehrotra's steps can cycle, so their least violation is the one to beat.
        theta=where(all_of(predicts, k.iterations > 0.0), minimum(at.theta, k.theta), at.theta),
        stalls=where(is_jammed, stalls + 4.0, stalls),
        least_error=where(is_nearer, error, k.least_error),
        least_residual=where(is_surer, found.error, k.least_residual),
    )


def _letter(
    course: Course, k: Marks, judgement: line_search.Judgement, searches: Any, predicts: Any
) -> Array:
    """For the table. A capital marks a second-order correction."""
    by_filter = where(judgement.is_f_type, ord("f"), ord("h")) - (ord("a") - ord("A")) * k.corrects
    cases = [
        (course.kind == POLISH, ord("p")),
        (k.iterations == 0.0, ord(" ")),
        (predicts, ord("m")),
        (searches, where(judgement.passes, by_filter, ord("s"))),
    ]
    return first_of(cases, np.asarray(ord("q"), k.mu.dtype))


def _is_better(settings: Settings, course: Course, best: Array, values: Any, ended: Array) -> Array:
    """The lower objective among feasible points, or else the lower violation. A verdict's point wins."""
    old_objective, _, old_feasibility, _, old_violation = jnp.unstack(best)
    objective, _, feasibility, _, violation = values
    was_feasible, is_feasible = old_feasibility <= settings.tol, feasibility <= settings.tol
    is_lower = objective <= old_objective + settings.tol * abs(old_objective)
    is_better = where(was_feasible, is_feasible & is_lower, is_feasible | ~(violation > old_violation))
    is_verdict = (course.kind == POLISH) | (course.kind == CHECK) | ((course.kind == RESTORE) & ~was_feasible)
    is_verdict &= (ended == SUCCEEDED) & ~is_above_saddle(settings, course, objective)
    return is_better | is_verdict | ((ended == RAN_AWAY) & (course.kind == PATH))


def is_above_saddle(settings: Settings, course: Course, objective: Array) -> Array:
    """Whether a push off a saddle has led somewhere worse."""
    return objective > course.saddle + SADDLE_MARGIN * settings.tol * abs(course.saddle)

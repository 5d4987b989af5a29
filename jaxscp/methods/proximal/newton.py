"""Sequential convex models in the metric of the exact Lagrangian Hessian: the general default."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...domains import Box
from ...form import Point, StandardForm
from ...form.optimality import Assessment
from ...linear.maps import LinearMap
from ...numerics import tolerances
from ...numerics.arrays import inner, largest, norm, positive_or, tiny
from ...numerics.probes import probe_like
from ...numerics.trees import select
from ...subproblems.multipliers import Model, ModelSolution, solve_model
from ...subproblems.projection import rounding_gap
from ..base import PROGRESS, Curvatures, Method, Step, has_settled, objective_change, value_noise
from ..quasi_newton import Pairs
from .merit import DOUBTFUL_FAILURES, INFEASIBLE_FAILURES, SETTLED, Merit, Outcome, is_violated
from .penalty import first_penalty, penalised, reach, row_weights

# The method is exhausted after this many trials without progress.
_PATIENCE = 40
# A trial is accepted if it achieves this share of the decrease that its model predicts.
_ACCEPTED = 1e-2


class _State(NamedTuple):
    merit: Merit
    damping: Array
    inner_penalty: Array  # at which `solve_model` starts
    correction: Array  # the rows' linearisation error at the last trial, if it is being retried
    retried_decrease: Array  # the decrease predicted for that trial, and otherwise zero
    backs_off: Array  # the last trial was not finite, so the next stops short of it
    was_rejected: Array  # the last trial failed outright
    was_perturbed: Array  # the solve has had its one push off a saddle of the violation
    best_error: Array
    stall_count: Array
    is_new: Array  # no curvature has been seen yet
    is_exact: Array  # the model has the exact Hessian, and not the Gauss-Newton one
    pairs: Pairs | None  # where the functions have no second derivative


class Newton(Method):
    """Stabilised SQP on the standard form.

    Each model keeps P and the blocks whole, takes the Hessian of the Lagrangian plus a damping
    term, and penalises the linearised rows as the augmented Lagrangian does. So the model is never
    infeasible, and dependent constraints do no harm. Near a solution the damping vanishes and the
    penalty grows, and the step becomes semismooth Newton on the optimality residual.
    """

    name: ClassVar[str] = "newton"

    def systems(self, form: StandardForm) -> tuple[str, ...]:
        return ("models",)

    def init(self, form: StandardForm, point: Point, assessment: Assessment, known: Curvatures) -> _State:
        length = reach(form, point, assessment)
        unit = assessment.slope / length
        infinite = jnp.full_like(unit, jnp.inf)
        count = jnp.int32(0)
        false = jnp.array(False)
        penalty = positive_or(known.penalty, first_penalty(form) * unit)
        merit = Merit(point.y, penalty, row_weights(form, point, length), infinite, infinite, count, count)
        damping = unit * jnp.clip(assessment.error, 1e-4, 1)
        inner_penalty = jnp.full_like(unit, 10.0 if point.x.size <= 32 else 1e-2)
        pairs = Pairs.none(point.x) if form.lacks_curvature else None
        return _State(
            merit=merit,
            damping=damping,
            inner_penalty=inner_penalty,
            correction=0 * point.y,
            retried_decrease=0 * unit,
            backs_off=false,
            was_rejected=false,
            was_perturbed=false,
            best_error=infinite,
            stall_count=count,
            is_new=~false,
            is_exact=known.penalty > 0,
            pairs=pairs,
        )

    def step(self, form: StandardForm, point: Point, assessment: Assessment, state: _State) -> Step:
        length = reach(form, point, assessment)
        hessian = _model_hessian(form, point, state)
        sample = probe_like(point.x)
        h_sample, h_scaled = jax.vmap(hessian.apply)(jnp.stack([sample, sample * point.x]))
        unit = jnp.maximum(assessment.slope / length, norm(h_sample) / sample.size**0.5)  # of the curvature

        # A start of perfect symmetry can be a saddle of the violation; one push off it tells.
        perturbs = (state.merit.failures >= INFEASIBLE_FAILURES) & ~state.was_perturbed
        damping = jnp.where(perturbs, state.damping + state.merit.penalty + 10 * unit, state.damping)
        push = jnp.where(perturbs, 0.03 * damping * length, 0) * sample
        push += _push_off_bounds(form, point, assessment, hessian)
        last = state._replace(merit=_with_least_penalty(form, assessment, state, length, unit))
        trial, solved, outcome, usable = _try_step(form, point, assessment, last, hessian, push, damping)

        merit = last.merit
        before, after = (merit.infeasibility(form, each.rows) for each in (point, trial))
        is_sound = usable & trial.is_finite
        descends = outcome.ratio > _ACCEPTED
        # The objective may fall without limit outside the constraints, faster than a penalty rises.
        strays = after > 2 * before + length
        accepted = is_sound & ((descends & ~strays) | perturbs)
        # The second-order correction: a trial that only the rows' curvature spoilt is retried with it known.
        was_retry = last.retried_decrease < 0
        retry = is_sound & ~accepted & ~strays & ~was_retry & (outcome.predicted < 0)
        retry &= outcome.missed_cost > 0.5 * (outcome.actual - outcome.predicted)
        retry &= norm(outcome.missed * jnp.sqrt(merit.weights)) < 0.5 * norm(outcome.move)
        # An entropy or a barrier fails only on the domain's very edge. Stopping short of it suits
        # them better than damping, which would shorten the move of every entry alike.
        backs_off = usable & ~trial.is_finite & ~last.backs_off & (form.prox.domain is not None)

        updated = merit.updated(form, trial, assessment, solved, outcome, length, unit)
        merit = select(accepted & ~perturbs & ~last.backs_off, updated, merit)
        # A large penalty allows only short steps along curved constraints, and makes hard models.
        is_too_large = (was_retry & ~accepted) | (merit.age % 10 == 9) | (solved.budget_used >= 1)
        # It also amplifies rounding in the multipliers, which then is all that the residual shows.
        is_rounded = (outcome.ratio == 1) & (last.stall_count > 1)
        is_too_large |= is_rounded & (assessment.stationarity > assessment.complementarity)
        is_too_large &= (merit.failures < DOUBTFUL_FAILURES) & (merit.penalty > 30 * unit)
        factor = jnp.where(is_sound & strays & descends, 4, jnp.where(is_too_large, 0.1, 1))
        merit = merit._replace(penalty=factor * merit.penalty, age=merit.age + 1)

        damping = _next_damping(solved, outcome, accepted, unit)
        # If the Hessian overflowed, the damping is all the model's curvature: Barzilai and Borwein's is best.
        secant = inner(outcome.move, trial.gradient - point.gradient) / inner(outcome.move, outcome.move)
        damping = jnp.where(accepted & (norm(h_sample) == 0) & (secant > 0), secant, damping)
        # The objective may fall for ever along rows that cannot be met. Far out, rounding would hide them.
        is_stuck = jnp.abs(after - before) < 1e-3 * jnp.minimum(before, largest(outcome.move))
        is_stuck &= is_violated(assessment)
        excess = largest(outcome.move) / length / jnp.where(merit.failures > 0, SETTLED, 1)
        damping = jnp.maximum(damping, jnp.where(accepted & is_stuck, 2 * excess * solved.damping, 0))
        damping = jnp.where(retry | backs_off, solved.damping, jnp.where(perturbs, last.damping, damping))
        damping = jnp.maximum(damping, tolerances.least_damping(point.x) * assessment.gradient_unit / length)

        has_fallen = outcome.actual < -8 * outcome.noise - assessment.tol * jnp.abs(point.objective)
        progressed = (assessment.error < PROGRESS * last.best_error) | (accepted & has_fallen)
        state = _State(
            merit=merit,
            damping=damping,
            inner_penalty=solved.inner_penalty,
            correction=jnp.where(retry, outcome.missed, 0),
            retried_decrease=jnp.where(retry, outcome.predicted, 0),
            backs_off=backs_off,
            was_rejected=jnp.where(retry | backs_off, last.was_rejected, ~accepted),
            was_perturbed=last.was_perturbed | perturbs,
            best_error=jnp.minimum(last.best_error, assessment.error),
            stall_count=jnp.where(progressed, 0, last.stall_count + 1),
            is_new=jnp.array(False) if last.pairs is None else ~jnp.any(last.pairs.moves != 0),
            is_exact=jnp.where(accepted, has_settled(point.smooth, trial.smooth), last.is_exact),
            pairs=last.pairs and last.pairs.after(form, point, trial, accepted),
        )
        is_infeasible, is_futile = merit.verdict(form, point, assessment)
        exhausted = is_infeasible | (state.stall_count > _PATIENCE) | is_futile
        curvature = largest(h_scaled) / positive_or(largest(point.x), 1)
        curvature = curvature if state.pairs is None else state.pairs.curvature
        # The point that proves infeasibility is kept, since the next one may not.
        return Step(trial, accepted & ~is_infeasible, state, curvature, exhausted | ~jnp.isfinite(damping))

    def curvatures(self, state: _State, known: Curvatures) -> Curvatures:
        return known._replace(penalty=jnp.where(state.merit.failures > 0, known.penalty, state.merit.penalty))


def _model_hessian(form: StandardForm, point: Point, state: _State) -> LinearMap:
    if state.pairs is not None:
        return state.pairs.hessian(form.algebra.is_direct)
    # The last model's multipliers are the better guess at the solution's, but only the merit
    # function's own give its true Hessian.
    merit = state.merit
    own = form.dual(point.rows, merit.center, merit.penalty * merit.weights)
    y = jnp.where(state.was_rejected | (merit.failures > 1), own, point.y)
    return form.hessian(point._replace(y=y), state.is_exact)


def _with_least_penalty(
    form: StandardForm, assessment: Assessment, state: _State, length: Array, unit: Array
) -> Merit:
    """The merit function, with a penalty that suits the first curvature that is seen."""
    merit = state.merit
    least = first_penalty(form) * jnp.where(state.is_new, unit, 0.1 * assessment.slope / length)
    # Multipliers shift the rows by y / penalty, which must stay on the scale of x.
    by_shift = 0.1 * largest(merit.center / jnp.sqrt(merit.weights)) / length * (merit.failures == 0)
    return merit._replace(penalty=jnp.maximum(merit.penalty, jnp.maximum(least, by_shift)))


def _try_step(
    form: StandardForm,
    point: Point,
    assessment: Assessment,
    state: _State,
    hessian: LinearMap,
    push: Array,
    damping: Array,
) -> tuple[Point, ModelSolution, Outcome, Array]:
    """Solve the model and evaluate the result, which is usable if it is known to be in the domain."""
    merit = state.merit
    jacobian = form.jacobian(point)
    exact = form.in_domain_rows
    gradient = point.gradient + push
    rows = point.rows + state.correction
    model = Model(form, point.x, gradient, rows, jacobian, merit.weights, exact, merit.penalty, hessian)
    max_gap = rounding_gap(point.x, assessment.length) if form.domain_row_count else jnp.inf
    accuracy = assessment.model_accuracy
    y = jnp.where(exact, point.y, merit.center)
    solved = solve_model(model, y, assessment.subgradient, damping, state.inner_penalty, accuracy, max_gap)
    usable = (solved.gap <= max_gap) & jnp.all(jnp.isfinite(solved.x))
    x = jnp.where(usable, solved.x, point.x)
    x = jnp.where(state.backs_off, form.prox.project(point.x + 0.9 * (x - point.x)), x)

    def modelled_at(x: Array) -> tuple[Array, Array, Array]:
        """H move, the linearised rows, and the model's change outside the blocks."""
        move = x - point.x
        h_move = hessian.apply(move)
        prox_change = form.prox.value(x) - form.prox.value(point.x)
        return h_move, rows + jacobian.apply(move), inner(move, point.gradient + h_move / 2) + prox_change

    penalties = merit.penalty * merit.weights
    shortened = None
    if form.hinges is not None:
        _, linearised, change = modelled_at(x)
        before, modelled = penalised(form, merit.center, penalties, point.rows, linearised)
        length, shortened = form.hinges.best_length(point.x, x - point.x, change + (modelled - before))
        x = jnp.where(length < 1, form.prox.project(point.x + length * (x - point.x)), x)
    trial = form.evaluate(x, solved.y, point.kink_side)
    move = x - point.x
    h_move, linearised, change = modelled_at(x)
    before, modelled, after = penalised(form, merit.center, penalties, point.rows, linearised, trial.rows)
    predicted = change + (modelled - before) if shortened is None else shortened
    block_change = form.block_value(trial.rows) - form.block_value(point.rows)
    modelled_grad_lag = gradient + jacobian.transpose(trial.y) + h_move + solved.damping * move
    outcome = Outcome(
        move=move,
        predicted=jnp.where(state.retried_decrease < 0, state.retried_decrease, predicted),
        actual=objective_change(point, trial, assessment.length) - block_change + (after - before),
        noise=value_noise(point, trial.y) + tolerances.value_rounding(move) * jnp.abs(before),
        is_rounding=largest(move) <= tolerances.prox_rounding(move) * largest(point.x),
        missed=trial.rows - linearised,
        missed_cost=after - modelled,
        residual=norm(trial.grad_lag - modelled_grad_lag),
    )
    return trial, solved, outcome, usable


def _push_off_bounds(form: StandardForm, point: Point, assessment: Assessment, hessian: LinearMap) -> Array:
    """A tilt of the model away from bounds with no multiplier, along which the Lagrangian curves down."""
    if not isinstance(form.prox.domain, Box):
        return jnp.zeros_like(point.x)
    nudge = jnp.full_like(point.x, tiny(point.x))
    inward = -jnp.sign(form.prox.overshoot(point.x, nudge) + form.prox.overshoot(point.x, -nudge))
    inward = jnp.where(point.grad_lag == 0, inward, 0)
    return 0.1 * assessment.length * inward * jnp.minimum(inward * hessian.apply(inward), 0)


def _next_damping(solved: ModelSolution, outcome: Outcome, accepted: Array, unit: Array) -> Array:
    """Levenberg and Marquardt's rule: the better the model predicted a step, the less damped the next."""
    damping = solved.damping
    ratio = outcome.ratio
    factor = jnp.where(
        jnp.abs(ratio - 1) < 0.05, 0.03, jnp.where(ratio > 0.7, 0.2, jnp.where(ratio < 0.25, 2, 1))
    )
    # Damping also makes a model easier to solve, so it stays while models are hard.
    lowered = damping * jnp.maximum(
        factor, jnp.where(solved.budget_used > 0.5, 1, jnp.where(solved.budget_used > 0.25, 0.2, 0))
    )
    lowered = jnp.where(solved.budget_used >= 1, jnp.maximum(4 * damping, 1e-4 * unit), lowered)
    # The damping must reach the model's own curvature along the step before it shortens the step.
    squared_move = positive_or(inner(outcome.move, outcome.move), jnp.inf)
    own = -outcome.predicted / squared_move
    shortfall = (outcome.actual - outcome.predicted) / squared_move
    raised = jnp.maximum(4 * damping, positive_or(jnp.minimum(own, shortfall), positive_or(own, 0)))
    return jnp.where(accepted, lowered, raised)

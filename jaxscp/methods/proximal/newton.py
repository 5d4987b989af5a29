"""Sequential convex models in the metric of the exact Lagrangian Hessian: the general default."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...domains import Box
from ...form import Point, StandardForm
from ...form.optimality import Assessment, is_locally_infeasible
from ...linear.maps import LinearMap
from ...numerics import tolerances
from ...numerics.arrays import epsilon, inner, largest, norm, positive_or, tiny
from ...numerics.probes import probe_like
from ...numerics.trees import select
from ...subproblems.multipliers import Model, ModelSolution, solve_model
from ...subproblems.projection import rounding_gap
from ..base import PROGRESS, Curvatures, Method, Step, has_settled, objective_change, value_noise
from ..quasi_newton import Pairs
from .penalty import first_penalty, penalised, reach, row_weights

# The method is exhausted after this many trials without progress.
_PATIENCE = 40
# After this many failed updates in a row, the method starts to look for the least violating point.
_INFEASIBLE_UPDATES = 5
# Steps have settled when they are shorter than this share of x.
_SETTLED = 1e-3
# A trial is accepted if it achieves this share of the decrease that its model predicts.
_ACCEPTED = 1e-2


class _Merit(NamedTuple):
    """The augmented Lagrangian that trials are judged on. It changes only at multiplier updates."""

    center: Array  # the multiplier estimate
    penalty: Array
    weights: Array  # 1 / ‖Jᵢ‖²
    distance: Array  # how far the constraints were from holding at the last update
    error: Array  # the least residual at an update
    failed_updates: Array  # consecutive updates that came no closer to feasibility
    age: Array  # trials since the last update


class _State(NamedTuple):
    merit: _Merit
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


class _Outcome(NamedTuple):
    """A trial, compared with what its model said."""

    move: Array
    predicted: Array
    actual: Array
    noise: Array
    is_rounding: Array  # the move is no longer than the prox's rounding error
    missed: Array  # the rows' linearisation error
    missed_cost: Array  # its share of actual − predicted
    residual: Array  # the norm of the Lagrangian's gradient that the step left or caused

    @property
    def ratio(self) -> Array:
        ratio = (self.actual - self.noise) / jnp.minimum(self.predicted - self.noise, -self.noise)
        unmeasurable = self.is_rounding | (jnp.maximum(self.actual, jnp.abs(self.predicted)) <= self.noise)
        return jnp.where(unmeasurable, 1, ratio)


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
        merit = _Merit(point.y, penalty, row_weights(form, point, length), infinite, infinite, count, count)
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
        eps = epsilon(point.x)
        length = reach(form, point, assessment)
        merit = state.merit
        # The last model's multipliers are the better guess at the solution's, but only the merit
        # function's own give its true Hessian.
        own = form.dual(point.rows, merit.center, merit.penalty * merit.weights)
        weighed = point._replace(y=jnp.where(state.was_rejected | (merit.failed_updates > 1), own, point.y))
        if state.pairs is None:
            hessian = form.hessian(weighed, state.is_exact)
        else:
            hessian = state.pairs.hessian(form.algebra.is_direct)
        sample = probe_like(point.x)
        h_move, h_scaled = jax.vmap(hessian.apply)(jnp.stack([sample, sample * point.x]))
        unit = jnp.maximum(assessment.slope / length, norm(h_move) / sample.size**0.5)
        least_penalty = first_penalty(form) * jnp.where(state.is_new, unit, 0.1 * assessment.slope / length)
        # Multipliers shift the rows by y / penalty, which must stay on the scale of x.
        least_penalty = jnp.maximum(
            least_penalty,
            0.1 * largest(merit.center / jnp.sqrt(merit.weights)) / length * (merit.failed_updates == 0),
        )
        state = state._replace(merit=merit._replace(penalty=jnp.maximum(merit.penalty, least_penalty)))

        # A start of perfect symmetry can be a saddle of the violation; one push off it tells.
        perturbs = (merit.failed_updates >= _INFEASIBLE_UPDATES) & ~state.was_perturbed
        damping = jnp.where(perturbs, state.damping + merit.penalty + 10 * unit, state.damping)
        push = jnp.where(perturbs, 0.03 * damping * length, 0) * sample
        push += _push_off_bounds(form, point, assessment, hessian)
        trial, solved, outcome, usable = _try_step(form, point, assessment, state, hessian, push, damping)

        merit = state.merit
        ratio = outcome.ratio
        retrying = state.retried_decrease < 0
        # The objective may fall without limit outside the constraints, faster than a penalty rises.
        strayed = (
            _infeasibility(form, merit, trial.rows) > 2 * _infeasibility(form, merit, point.rows) + length
        )
        sound = usable & trial.is_finite
        accepted = sound & (((ratio > _ACCEPTED) & ~strayed) | perturbs)
        # Curved constraints spoil a good step by their second-order error; retry with it known.
        retry = sound & ~accepted & ~strayed & ~retrying & (outcome.predicted < 0)
        retry &= outcome.missed_cost > 0.5 * (outcome.actual - outcome.predicted)
        retry &= norm(outcome.missed * jnp.sqrt(merit.weights)) < 0.5 * norm(outcome.move)

        updated = _updated(form, merit, trial, assessment, solved, outcome, length, unit)
        merit = select(accepted & ~perturbs & ~state.backs_off, updated, merit)
        # A stiff penalty allows only short steps along curved constraints, and makes hard models.
        too_stiff = (retrying & ~accepted) | (merit.age % 10 == 9) | (solved.budget_used >= 1)
        # It also amplifies rounding in the multipliers, which then is all that the residual shows.
        too_stiff |= (
            (outcome.ratio == 1)
            & (state.stall_count > 1)
            & (assessment.stationarity > assessment.complementarity)
        )
        too_stiff &= (merit.failed_updates < 3) & (merit.penalty > 30 * unit)
        factor = jnp.where(sound & strayed & (ratio > _ACCEPTED), 4, jnp.where(too_stiff, 0.1, 1))
        merit = merit._replace(penalty=factor * merit.penalty, age=merit.age + 1)

        damping = _next_damping(solved, outcome, accepted, unit)
        # If the Hessian overflowed, the damping is all the model's curvature: Barzilai and Borwein's is best.
        secant = inner(outcome.move, trial.gradient - point.gradient) / inner(outcome.move, outcome.move)
        damping = jnp.where(accepted & (norm(h_move) == 0) & (secant > 0), secant, damping)
        # The objective may fall for ever along rows that cannot be met. Far out, rounding would hide them.
        before, after = (_infeasibility(form, state.merit, each.rows) for each in (point, trial))
        is_stuck = _is_violated(assessment) & (
            jnp.abs(after - before) < 1e-3 * jnp.minimum(before, largest(outcome.move))
        )
        excess = largest(outcome.move) / length / jnp.where(merit.failed_updates > 0, _SETTLED, 1)
        damping = jnp.maximum(damping, jnp.where(accepted & is_stuck, 2 * excess * solved.damping, 0))
        # An entropy or a barrier fails only on the domain's very edge. Stopping short of it suits
        # them better than damping, which would shorten the move of every entry alike.
        backs_off = usable & ~trial.is_finite & ~state.backs_off & (form.prox.domain is not None)
        damping = jnp.where(retry | backs_off, solved.damping, jnp.where(perturbs, state.damping, damping))
        damping = jnp.maximum(damping, tolerances.least_damping(eps) * assessment.gradient_unit / length)
        descended = outcome.actual < -8 * outcome.noise - assessment.tol * jnp.abs(point.objective)
        progressed = (assessment.error < PROGRESS * state.best_error) | (accepted & descended)
        state = _State(
            merit=merit,
            damping=damping,
            inner_penalty=solved.inner_penalty,
            correction=jnp.where(retry, outcome.missed, 0),
            retried_decrease=jnp.where(retry, outcome.predicted, 0),
            backs_off=backs_off,
            was_rejected=jnp.where(retry | backs_off, state.was_rejected, ~accepted),
            was_perturbed=state.was_perturbed | perturbs,
            best_error=jnp.minimum(state.best_error, assessment.error),
            stall_count=jnp.where(progressed, 0, state.stall_count + 1),
            # The penalty is set by the first curvature that is known.
            is_new=jnp.array(False) if state.pairs is None else ~jnp.any(state.pairs.moves != 0),
            is_exact=jnp.where(accepted, has_settled(point.smooth, trial.smooth), state.is_exact),
            pairs=state.pairs and state.pairs.after(form, point, trial, accepted),
        )
        # Each failed update raises the penalty tenfold; after this many the objective no longer counts.
        decades = _INFEASIBLE_UPDATES + (3 if tolerances.is_double(eps) else 2)
        # A few more sharpen the evidence well past what the certificate asks, since its units are other ones.
        sharp = tolerances.farkas_certificate(eps) / 30
        share = jnp.where(merit.failed_updates < decades + 3, sharp, tolerances.farkas(eps))
        infeasible = (merit.failed_updates >= decades) & is_locally_infeasible(form, point, assessment, share)
        exhausted = infeasible | (state.stall_count > _PATIENCE) | (merit.failed_updates > 2 * decades)
        curvature = largest(h_scaled) / positive_or(largest(point.x), 1)
        curvature = curvature if state.pairs is None else state.pairs.curvature
        # The point that proves infeasibility is kept, since the next one may not.
        return Step(trial, accepted & ~infeasible, state, curvature, exhausted | ~jnp.isfinite(damping))

    def curvatures(self, state: _State, known: Curvatures) -> Curvatures:
        return known._replace(
            penalty=jnp.where(state.merit.failed_updates > 0, known.penalty, state.merit.penalty)
        )


def _try_step(
    form: StandardForm,
    point: Point,
    assessment: Assessment,
    state: _State,
    hessian: LinearMap,
    push: Array,
    damping: Array,
) -> tuple[Point, ModelSolution, _Outcome, Array]:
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
    outcome = _Outcome(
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


def _updated(
    form: StandardForm,
    merit: _Merit,
    trial: Point,
    assessment: Assessment,
    solved: ModelSolution,
    outcome: _Outcome,
    length: Array,
    unit: Array,
) -> _Merit:
    """The merit function after an accepted step. Its multipliers are updated once it is nearly minimised."""
    dual_step = jnp.where(form.in_domain_rows, 0, trial.y - merit.center)
    distance = norm(dual_step / jnp.sqrt(merit.weights)) / merit.penalty
    # The relative-error test of inexact multiplier methods, or plain progress to optimality.
    error = outcome.residual / merit.penalty + norm(outcome.missed * jnp.sqrt(merit.weights))
    minimised = (error <= 0.5 * distance) & (solved.budget_used < 1)
    improved = assessment.error <= 0.3 * merit.error
    # Multipliers that mostly balance the damping would overshoot, and be slow to come back.
    may_update = solved.damping * norm(outcome.move) <= 0.5 * norm(trial.jac_t_y)
    may_update |= (merit.failed_updates > 0) | (merit.age >= 5)
    # Repeated failures are evidence of infeasibility only if the steps have become short, and
    # not because of the damping: a move as long as x must be unable to gain much.
    settled = (largest(outcome.move) <= _SETTLED * length) & (
        outcome.residual * length <= merit.penalty * distance**2
    )
    minimised &= (merit.failed_updates < 3) | settled | (distance <= 0.5 * merit.distance)
    fails = minimised & _is_violated(assessment) & (distance > 0.9 * merit.distance)
    slow = (distance > 0.03 * merit.distance) & (
        jnp.maximum(assessment.complementarity, assessment.feasibility) > assessment.tol
    )
    affordable = (merit.penalty < unit * tolerances.largest_penalty(unit)) & (solved.budget_used < 0.3)
    # The least violating point depends on the weights. While it is sought they rest, and are as
    # nearly equal as conditioning allows, so that it is least in the user's units.
    common = jnp.max(jnp.where(form.violation(trial.rows) > 0, merit.weights, 0), initial=0)
    resting = jnp.clip(common, merit.weights, 1e4 * merit.weights)
    resting = jnp.where(merit.failed_updates == _INFEASIBLE_UPDATES, resting, merit.weights)
    weights = jnp.where(
        merit.failed_updates >= _INFEASIBLE_UPDATES, resting, row_weights(form, trial, length)
    )
    fresh = _Merit(
        center=trial.y,
        penalty=jnp.where(fails | (minimised & slow & affordable), 10, 1) * merit.penalty,
        weights=weights,
        distance=distance,
        error=jnp.minimum(merit.error, assessment.error),
        failed_updates=jnp.where(
            fails, merit.failed_updates + 1, jnp.where(minimised, 0, merit.failed_updates)
        ),
        age=0 * merit.age,
    )
    stale = (weights > 16 * merit.weights) | (merit.weights > 16 * weights)
    kept = merit._replace(weights=jnp.where(stale, weights, merit.weights))
    chosen = select(may_update & (minimised | improved), fresh, kept)
    # A row's share of the merit is least at −center² / 2 over its penalty, which would fall without limit
    # as the row steepens. So such a row keeps the force that the model found, and not the multiplier.
    shares = jnp.where(stale, jnp.sqrt(jnp.minimum(weights / merit.weights, 1)), 1)
    return chosen._replace(center=shares * chosen.center)


def _push_off_bounds(form: StandardForm, point: Point, assessment: Assessment, hessian: LinearMap) -> Array:
    """A force away from bounds that hold nothing back and along which the Lagrangian curves down."""
    if not isinstance(form.prox.domain, Box):
        return jnp.zeros_like(point.x)
    nudge = jnp.full_like(point.x, tiny(point.x))
    inward = -jnp.sign(form.prox.overshoot(point.x, nudge) + form.prox.overshoot(point.x, -nudge))
    inward = jnp.where(point.grad_lag == 0, inward, 0)
    return 0.1 * assessment.length * inward * jnp.minimum(inward * hessian.apply(inward), 0)


def _is_violated(assessment: Assessment) -> Array:
    """Whether the violation is more than rounding error, from which a search would leave a good point."""
    return assessment.feasibility > jnp.maximum(assessment.tol, tolerances.real_violation(assessment.tol))


def _infeasibility(form: StandardForm, merit: _Merit, rows: Array) -> Array:
    return largest(form.violation(rows) * jnp.sqrt(merit.weights))


def _next_damping(solved: ModelSolution, outcome: _Outcome, accepted: Array, unit: Array) -> Array:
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

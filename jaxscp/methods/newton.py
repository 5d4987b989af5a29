"""Sequential convex models in the metric of the exact Lagrangian Hessian: the general default."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..domains import Box
from ..form import Point, StandardForm
from ..numerics.arrays import epsilon, inner, largest, norm, positive_or, probe_like, select, tiny
from ..numerics.linear_maps import LinearMap
from ..optimality import Assessment
from ..subproblems.multipliers import Model, solve_model
from ..subproblems.projection import rounding_gap
from .base import Curvatures, Method, Step, objective_change, value_noise

_PATIENCE = 40


class _Merit(NamedTuple):
    """The augmented Lagrangian that trials are judged on. It changes only at multiplier updates."""

    center: Array  # the multiplier estimate
    penalty: Array
    weights: Array  # 1 / ‖Jᵢ‖²
    distance: Array  # how far the constraints were from holding at the last update
    error: Array  # the least residual at an update
    setbacks: Array  # consecutive updates that came no closer to feasibility
    age: Array  # trials since the last update


class _State(NamedTuple):
    merit: _Merit
    damping: Array
    stiffness: Array
    correction: Array  # the rows' linearisation error at the last trial, if it is being retried
    promised: Array  # the decrease predicted for that trial, and otherwise zero
    kicks: Array
    best_error: Array
    idle: Array
    is_new: Array


class Newton(Method):
    """Stabilised SQP on the standard form.

    Each model keeps P and the blocks whole, takes the Hessian of the Lagrangian plus a damping
    term, and penalises the linearised rows as the augmented Lagrangian does. So the model is never
    infeasible, and dependent constraints do no harm. Near a solution the damping vanishes and the
    penalty grows, and the step becomes semismooth Newton on the optimality residual.
    """

    name: ClassVar[str] = "newton"

    def init(self, form: StandardForm, point: Point, assessment: Assessment, known: Curvatures) -> _State:
        length = _reach(form, point, assessment)
        unit = assessment.slope / length
        infinite, count = jnp.full_like(unit, jnp.inf), jnp.int32(0)
        penalty = positive_or(known.penalty, 10 * unit)
        merit = _Merit(point.y, penalty, _weights(form, point, length), infinite, infinite, count, count)
        damping = unit * jnp.clip(assessment.error, 1e-4, 1)
        stiffness = jnp.full_like(unit, 10.0 if point.x.size <= 32 else 1e-2)
        return _State(merit, damping, stiffness, 0 * point.y, 0 * unit, count, infinite, count, jnp.array(True))

    def step(self, form: StandardForm, point: Point, assessment: Assessment, state: _State) -> Step:
        eps, length = epsilon(point.x), _reach(form, point, assessment)
        hessian, jacobian = form.hessian(point), form.jacobian(point)
        curvature = largest(hessian.apply(point.x * probe_like(point.x))) / positive_or(largest(point.x), 1)
        merit = state.merit
        first_penalty = jnp.maximum(merit.penalty, 10 * _mean_curvature(hessian, point.x))
        merit = merit._replace(penalty=jnp.where(state.is_new, first_penalty, merit.penalty))

        # A start of perfect symmetry can be a saddle of the violation; one push off it tells.
        kick = (merit.setbacks >= 3) & (state.kicks == 0)
        damping = jnp.where(kick, state.damping + merit.penalty, state.damping)
        gradient = point.gradient + jnp.where(kick, 0.03 * damping * length, 0) * probe_like(point.x)
        gradient += _push_off_bounds(form, point, assessment, hessian)
        rows = point.rows + state.correction
        exact = form.in_domain_rows
        model = Model(form, point.x, gradient, rows, jacobian, merit.weights, exact, merit.penalty, hessian)
        max_gap = rounding_gap(point.x, assessment.length) if form.domain_row_count else jnp.inf
        solved = solve_model(
            model,
            jnp.where(exact, point.y, merit.center),
            assessment.subgradient,
            damping,
            state.stiffness,
            0.03 * assessment.tol * assessment.gradient_unit,
            max_gap,
        )
        usable = (solved.gap <= max_gap) & jnp.all(jnp.isfinite(solved.x))
        trial = form.evaluate(jnp.where(usable, solved.x, point.x), solved.y, point.lean)

        move = trial.x - point.x
        bent, linearised = hessian.apply(move), point.rows + jacobian.apply(move)
        before, modelled, after = _penalised(form, merit, point.rows, linearised + state.correction, trial.rows)
        prox_change = form.prox.value(trial.x) - form.prox.value(point.x)
        predicted = inner(move, point.gradient + bent / 2) + prox_change + (modelled - before)
        retrying = state.promised < 0
        predicted = jnp.where(retrying, state.promised, predicted)
        block_change = form.block_value(trial.rows) - form.block_value(point.rows)
        actual = objective_change(point, trial, assessment.length) - block_change + (after - before)
        noise = value_noise(point, trial.y) + 8 * eps * jnp.abs(before)
        ratio = (actual - noise) / jnp.minimum(predicted - noise, -noise)
        ratio = jnp.where(jnp.maximum(actual, jnp.abs(predicted)) <= noise, 1, ratio)

        # The objective may fall without limit outside the constraints, faster than a penalty rises.
        missed = trial.rows - linearised - state.correction
        strayed = _distance(form, merit, trial.rows) > 2 * _distance(form, merit, point.rows) + length
        sound = usable & trial.is_finite
        accepted = sound & (((ratio > 1e-2) & ~strayed) | kick)
        # Curved constraints spoil a good step by their second-order error; retry with it known.
        retry = sound & ~accepted & ~strayed & ~retrying & (predicted < 0) & (after - modelled > 0.5 * (actual - predicted))
        retry &= norm(missed * jnp.sqrt(merit.weights)) < 0.5 * norm(move)

        residual = norm(trial.gradient + trial.reaction - gradient - jacobian.transpose(trial.y) - bent - solved.damping * move)
        unit = jnp.maximum(assessment.slope / length, _mean_curvature(hessian, point.x))
        updated = self._updated(form, merit, trial, assessment, residual, missed, length, unit)
        weak = sound & strayed & (ratio > 1e-2)
        merit = select(accepted & ~kick, updated, merit)
        # A stiff penalty on curved constraints allows only short steps along them.
        crawling = (retrying & ~accepted) | (merit.age % 10 == 9)
        crawling &= (merit.setbacks < 3) & (merit.penalty > 30 * unit)
        factor = jnp.where(weak, 4, jnp.where(crawling, 0.1, 1))
        merit = merit._replace(penalty=factor * merit.penalty, age=merit.age + 1)

        damping = _next_damping(solved.damping, ratio, accepted, move, predicted, actual)
        damping = jnp.where(retry, solved.damping, jnp.where(kick, state.damping, damping))
        damping = jnp.maximum(damping, eps * 1e-2 * assessment.gradient_unit / length)
        progressed = (assessment.error < 0.9 * state.best_error) | (accepted & (actual < -8 * noise - assessment.tol * jnp.abs(point.objective)))
        state = _State(
            merit,
            damping,
            solved.stiffness,
            jnp.where(retry, missed, 0),
            jnp.where(retry, predicted, 0),
            state.kicks + kick,
            jnp.minimum(state.best_error, assessment.error),
            jnp.where(progressed, 0, state.idle + 1),
            jnp.array(False),
        )
        import os
        if os.environ.get("DBG"):
            jax.debug.print("f={:.8e} st={:.1e} fe={:.1e} co={:.1e} acc={} rt={} ratio={:.2e} mu={:.1e} sig={:.1e} age={} sb={} in={} stiff={:.0e} |d|={:.1e} pred={:.1e}", point.objective, assessment.stationarity, assessment.feasibility, assessment.complementarity, accepted, retry, ratio, solved.damping, merit.penalty, merit.age, merit.setbacks, solved.count, solved.stiffness, norm(move), predicted)
        exhausted = (state.idle > _PATIENCE) | (merit.setbacks > (14 if eps < 1e-10 else 9))
        return Step(trial, accepted, state, curvature, exhausted | ~jnp.isfinite(damping))

    def _updated(
        self,
        form: StandardForm,
        merit: _Merit,
        trial: Point,
        assessment: Assessment,
        residual: Array,
        missed: Array,
        length: Array,
        unit: Array,
    ) -> _Merit:
        """The merit function after an accepted step whose Lagrangian has gradient `residual`."""
        eps = epsilon(residual)
        dual_step = jnp.where(form.in_domain_rows, 0, trial.y - merit.center)
        distance = norm(dual_step / jnp.sqrt(merit.weights)) / merit.penalty
        # The relative-error test of inexact multiplier methods, or plain progress to optimality.
        solved = residual / merit.penalty + norm(missed * jnp.sqrt(merit.weights)) <= 0.5 * distance
        improved = assessment.error <= 0.3 * merit.error
        infeasible = assessment.feasibility > assessment.tol
        setback = solved & infeasible & (distance > 0.9 * merit.distance)
        slow = (distance > 0.03 * merit.distance) & (assessment.complementarity > 0.3 * assessment.tol)
        # Beyond this the penalty amplifies the rows' rounding errors past the tolerance.
        precise = merit.penalty < unit * eps**-0.45
        raised = setback | (solved & slow & precise)
        fresh = _Merit(
            trial.y,
            jnp.where(raised, 10, 1) * merit.penalty,
            _weights(form, trial, length),
            distance,
            jnp.minimum(merit.error, assessment.error),
            jnp.where(setback, merit.setbacks + 1, jnp.where(solved, 0, merit.setbacks)),
            0 * merit.age,
        )
        return select(solved | improved, fresh, merit)

    def curvatures(self, state: _State, known: Curvatures) -> Curvatures:
        return known._replace(penalty=jnp.where(state.is_new | (state.merit.setbacks > 0), known.penalty, state.merit.penalty))


def _reach(form: StandardForm, point: Point, assessment: Assessment) -> Array:
    """The size of x, or of the way to feasibility where a start near zero understates it."""
    distances = form.violation(point.rows) / positive_or(point.row_norms, jnp.inf)
    return jnp.maximum(assessment.length, jnp.minimum(largest(distances), 1))


def _push_off_bounds(form: StandardForm, point: Point, assessment: Assessment, hessian: LinearMap) -> Array:
    """A force away from bounds that hold nothing back and along which the Lagrangian curves down."""
    if not isinstance(form.prox.domain, Box):
        return jnp.zeros_like(point.x)
    nudge = jnp.full_like(point.x, tiny(point.x))
    inward = -jnp.sign(form.prox.overshoot(point.x, nudge) + form.prox.overshoot(point.x, -nudge))
    inward = jnp.where(point.gradient + point.reaction == 0, inward, 0)
    return 0.1 * assessment.length * inward * jnp.minimum(inward * hessian.apply(inward), 0)


def _weights(form: StandardForm, point: Point, length: Array) -> Array:
    """1 / ‖Jᵢ‖², where a row whose gradient vanishes is scaled by its value instead."""
    norms = jnp.maximum(point.row_norms, 0.1 * form.pool(jnp.abs(point.rows)) / length)
    weights = positive_or(norms, 1) ** -2
    return jnp.where(jnp.isfinite(weights) & (weights > 0), weights, 1)


def _distance(form: StandardForm, merit: _Merit, rows: Array) -> Array:
    return largest(form.violation(rows) * jnp.sqrt(merit.weights))


def _mean_curvature(hessian: LinearMap, like: Array) -> Array:
    return norm(hessian.apply(probe_like(like))) / like.size**0.5


def _penalised(form: StandardForm, merit: _Merit, *candidates: Array) -> Array:
    """The blocks' share of the augmented Lagrangian at each of `candidates`, less a constant."""
    penalty = merit.penalty * merit.weights

    def envelope(rows: Array) -> Array:
        y = form.dual(rows, merit.center, penalty)
        excess = (y - merit.center) / penalty
        quadratic = jnp.where(form.in_domain_rows, 0, excess * (y + merit.center) / 2)
        return form.block_value(rows - excess) + jnp.sum(quadratic)

    return jax.vmap(envelope)(jnp.stack(candidates))


def _next_damping(
    damping: Array, ratio: Array, accepted: Array, move: Array, predicted: Array, actual: Array
) -> Array:
    lowered = damping * jnp.where(jnp.abs(ratio - 1) < 0.05, 0.03, jnp.where(ratio > 0.7, 0.2, 1))
    # The damping must reach the model's own curvature along the step before it shortens the step.
    own = -predicted / positive_or(inner(move, move), jnp.inf)
    shortfall = (actual - predicted) / positive_or(inner(move, move), jnp.inf)
    raised = jnp.maximum(4 * damping, positive_or(jnp.minimum(own, shortfall), positive_or(own, 0)))
    return jnp.where(accepted, jnp.where(ratio < 0.25, 2 * damping, lowered), raised)

"""Spectral proximal gradient steps on the augmented Lagrangian: the default's start on large problems."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ...form import Point, StandardForm
from ...form.optimality import Assessment
from ...numerics import tolerances
from ...numerics.arrays import inner, norm, positive_or
from ...numerics.trees import select
from ..base import ARMIJO, Curvatures, Method, Step, objective_change, value_noise
from ..spectral import Milestone
from .penalty import first_penalty, penalised, reach, row_weights

# A trial must beat the worst of this many iterates, since spectral steps do not descend at each one.
_MEMORY = 10


class _State(NamedTuple):
    center: Array
    penalty: Array
    least_penalty: Array
    weights: Array
    curvature: Array
    merits: Array  # the last accepted values, less the current one
    anchor: Array  # x at the last update
    distance: Array  # how far the constraints were from holding then
    age: Array  # accepted steps since then; -1 until the point's multipliers match the centre
    milestone: Milestone


class Augmented(Method):
    """The method of multipliers with a mild penalty, so that gradient steps stay long.

    A step costs one gradient, where a matrix-free Newton step costs hundreds of Hessian products.
    It gives up when its linear rate is poor, and `Newton` takes over.
    """

    precedes_factors: bool = eqx.field(default=False, static=True)  # Newton's models have a pattern

    name: ClassVar[str] = "augmented"
    is_first_order: ClassVar[bool] = True

    def init(self, form: StandardForm, point: Point, assessment: Assessment, known: Curvatures) -> _State:
        length = reach(form, point, assessment)
        unit = assessment.slope / length
        penalty = 0.1 * first_penalty(form) * unit
        return _State(
            center=point.y,
            penalty=penalty,
            least_penalty=penalty,
            weights=row_weights(form, point, length),
            curvature=unit + penalty,
            merits=jnp.zeros(_MEMORY, unit.dtype),
            anchor=point.x,
            distance=jnp.inf * unit,
            age=jnp.int32(-1),
            milestone=Milestone.first(unit),
        )

    def step(self, form: StandardForm, point: Point, assessment: Assessment, state: _State) -> Step:
        penalties = state.penalty * state.weights
        grad_lag = point.grad_lag
        # After an update one pass stays in place, to get the gradient of the new merit function.
        refresh = state.age < 0
        x = jnp.where(refresh, point.x, form.prox(point.x - grad_lag / state.curvature, 1 / state.curvature))
        trial = form.evaluate(
            x, lambda rows: form.dual(rows, state.center, penalties), point.kink_side, near=point
        )

        move = trial.x - point.x
        squared_move = inner(move, move)

        # Accept a step that lowers the augmented Lagrangian, and take Barzilai and Borwein's curvature.
        before, after = penalised(form, state.center, penalties, point.rows, trial.rows)
        blocks = form.block_value(trial.rows) - form.block_value(point.rows)
        change = objective_change(point, trial, assessment.length) - blocks + (after - before)
        noise = value_noise(point, point.y) + tolerances.value_rounding(move) * jnp.abs(before)
        accepted = trial.is_finite & (
            change <= jnp.max(state.merits) - ARMIJO * state.curvature * squared_move + noise
        )
        grad_lag_change = trial.grad_lag - grad_lag
        secant = inner(move, grad_lag_change) / positive_or(squared_move, jnp.inf)
        raised = positive_or(
            jnp.clip(secant, 2 * state.curvature, 100 * state.curvature), 8 * state.curvature
        )
        curvature = jnp.where(accepted, positive_or(secant, state.curvature / 4), raised)
        curvature = jnp.maximum(
            curvature, tolerances.least_curvature(move) * assessment.slope / assessment.length
        )

        # The relative-error test of inexact multiplier methods. It tightens as the penalty stiffens,
        # or the steps' own zigzag across the constraints would pass it.
        dual_step = norm((trial.y - state.center) / jnp.sqrt(state.weights))
        residual = norm(grad_lag_change - state.curvature * move)
        update = accepted & ~refresh & (dual_step > 0)
        update &= residual <= dual_step * jnp.sqrt(state.least_penalty / state.penalty)
        distance = dual_step / state.penalty
        travel = norm(trial.x - state.anchor)
        # Updates that come quickly and gain little call for a stiffer penalty. If x moves further
        # than the constraints are off, it is x that lags, and a softer penalty lengthens its steps.
        raises = (distance > 0.5 * state.distance) & (state.age < 20) & (distance >= travel)
        lowers = (distance < 0.3 * travel) & (state.penalty > state.least_penalty)
        raises &= state.penalty < 1e4 * assessment.slope / assessment.length
        merits = jnp.where(accepted, jnp.append(state.merits[1:] - change, 0), state.merits)
        milestone = state.milestone.after(assessment.error)
        kept = state._replace(
            curvature=jnp.where(refresh, state.curvature, curvature),
            merits=merits,
            age=state.age + accepted,
            milestone=milestone,
        )
        updated = kept._replace(
            center=trial.y,
            penalty=jnp.where(raises, 3, jnp.where(lowers, 0.5, 1)) * state.penalty,
            merits=jnp.zeros_like(merits),
            anchor=trial.x,
            distance=distance,
            age=jnp.int32(-1),
        )
        own_curvature = norm(trial.gradient - point.gradient) / jnp.sqrt(positive_or(squared_move, jnp.inf))
        exhausted = milestone.is_overdue(100 if self.precedes_factors else 1000)
        return Step(trial, accepted, select(update, updated, kept), own_curvature, exhausted)

    def curvatures(self, state: _State, known: Curvatures) -> Curvatures:
        return known._replace(penalty=state.penalty)

"""The elastic ball step: the default for large problems with no constraint or one."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ...form import Point, StandardForm
from ...form.optimality import Assessment
from ...numerics.arrays import inner, largest, positive_or
from ...numerics.trees import select
from ...subproblems.ball import MovingBall, solve_ball
from ..base import ARMIJO, Curvatures, Method, Step, objective_change, value_noise
from ..spectral import Milestone, bounded_below, first_curvatures, secants

# A trial must beat the worst of this many iterates, as in Grippo, Lampariello and Lucidi's search.
_MEMORY = 10
# The cap on the multiplier grows by this factor while it binds.
_CAP_GROWTH = 1.5


class _State(NamedTuple):
    curvature: Array
    row_curvature: Array
    cap: Array
    # The last accepted objectives, less the current one, and the constraint's values at them.
    objectives: Array
    rows: Array
    milestone: Milestone


class Elastic(Method):
    """SCPls with two changes that save most of its products.

    The ball's multiplier is capped, so any start will do, and raising the cap while it binds is a
    continuation from heavy to light regularisation. Trials are judged on the Lagrangian against a
    memory, so none is rejected merely for being infeasible. It gives up when its linear rate is
    poor, and `Newton` takes over.
    """

    precedes_factors: bool = eqx.field(default=False, static=True)  # Newton's models have a pattern

    name: ClassVar[str] = "elastic"

    def init(self, form: StandardForm, point: Point, assessment: Assessment, known: Curvatures) -> _State:
        assert point.jacobian is not None
        steepest = largest(point.jacobian)
        cap = jnp.maximum(2 * assessment.slope / positive_or(steepest, 1), 2 * largest(point.y))
        return _State(
            *first_curvatures(form, point, assessment, known),
            cap=cap,
            objectives=jnp.zeros(_MEMORY, cap.dtype),
            rows=jnp.tile(point.rows, (_MEMORY, 1)),
            milestone=Milestone.first(cap),
        )

    def step(self, form: StandardForm, point: Point, assessment: Assessment, state: _State) -> Step:
        margin = 0.1 * assessment.tol * assessment.row_units
        ball = MovingBall.of_row(point, state.row_curvature, margin, margin / 2)
        x, y = solve_ball(form, point, state.curvature, ball, point.y, state.cap)
        trial = form.evaluate(x, y, point.kink_side)
        secant = secants(form, point, trial)

        change = objective_change(point, trial, assessment.length)
        reference = jnp.max(state.objectives + jnp.sum(y * (state.rows - trial.rows), axis=1))
        decrease = ARMIJO * (state.curvature + inner(y, state.row_curvature)) * secant.squared_move
        accepted = trial.is_finite & (change <= reference - decrease + value_noise(point, y))
        # The Lagrangian is blind to a constraint whose multiplier is zero.
        bound = jnp.maximum(jnp.max(state.rows, axis=0), 0) + point.row_norms * assessment.length
        accepted &= jnp.all(trial.rows <= bound + jnp.abs(point.rows))

        def next_curvature(old: Array, measured: Array) -> Array:
            raised = jnp.where(trial.is_finite, jnp.clip(measured, 2 * old, 100 * old), 8 * old)
            return jnp.where(accepted, positive_or(measured, old / 4), positive_or(raised, 2 * old))

        curvature, row_curvature = bounded_below(
            next_curvature(state.curvature, secant.objective),
            next_curvature(state.row_curvature, secant.rows),
            point,
            assessment,
        )
        binds = accepted & jnp.any((y >= state.cap) & (trial.rows > 0))
        # A cap that outruns the iterates makes them dense, and on a nonconvex loss never recovers.
        binds &= assessment.stationarity * assessment.gradient_unit <= assessment.slope
        remembered = (
            jnp.append(state.objectives[1:] - change, 0),
            jnp.concatenate([state.rows[1:], trial.rows[None]]),
        )
        objectives, rows = select(accepted, remembered, (state.objectives, state.rows))
        state = _State(
            curvature,
            row_curvature,
            jnp.where(binds, _CAP_GROWTH * state.cap, state.cap),
            objectives,
            rows,
            state.milestone.after(assessment.error),
        )
        # A Newton step costs more of these steps when it is matrix-free.
        patience = 100 if self.precedes_factors or form.algebra.is_direct else 2000
        return Step(trial, accepted, state, secant.lagrangian, state.milestone.is_overdue(patience))

    def curvatures(self, state: _State, known: Curvatures) -> Curvatures:
        return known._replace(objective=state.curvature, rows=state.row_curvature)

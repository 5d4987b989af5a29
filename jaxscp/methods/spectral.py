"""Scalar curvatures: first guesses, and the secant estimates of Barzilai and Borwein."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..form import Point, StandardForm
from ..form.optimality import Assessment
from ..numerics import tolerances
from ..numerics.arrays import inner, norm, positive_or
from .base import Curvatures, Method


class Secants(NamedTuple):
    objective: Array
    rows: Array
    lagrangian: Array  # ‖Δ(∇f + Jᵀy)‖ / ‖Δx‖
    squared_move: Array


class Milestone(NamedTuple):
    """The residual when it last fell by a clear factor, and the trials since."""

    error: Array
    stall_count: Array
    trials: Array  # in all

    @classmethod
    def first(cls, like: Array) -> "Milestone":
        return cls(jnp.full_like(like, jnp.inf), jnp.int32(0), jnp.int32(0))

    def after(self, error: Array) -> "Milestone":
        progressed = error < 0.3 * self.error
        stall_count = jnp.where(progressed, 0, self.stall_count + 1)
        return Milestone(jnp.where(progressed, error, self.error), stall_count, self.trials + 1)

    def is_overdue(self, patience: int) -> Array:
        """Whether to hand over to the next method, which must be left a share of the default steps."""
        return (self.stall_count > patience) | (self.trials > 0.7 * Method.default_max_steps)


def secants(form: StandardForm, point: Point, trial: Point) -> Secants:
    move = trial.x - point.x
    squared_move = inner(move, move)
    divisor = positive_or(squared_move, jnp.inf)
    before, after = form.jacobian(point), form.jacobian(trial)
    gradient_change = trial.gradient - point.gradient
    jac_t_change = trial.jac_t_y - before.transpose(trial.y)
    return Secants(
        inner(move, gradient_change) / divisor,
        (after.apply(move) - before.apply(move)) / divisor,
        norm(gradient_change + jac_t_change) / jnp.sqrt(divisor),
        squared_move,
    )


def first_curvatures(
    form: StandardForm, point: Point, assessment: Assessment, known: Curvatures
) -> tuple[Array, Array]:
    """Curvatures that make the first step about as long as x, or as the way to feasibility."""
    length = assessment.length
    objective = assessment.slope / length * (1.0 if form.user.has_smooth or not form.row_count else 1e-3)
    # For a violated row, the curvature of the paraboloid that just reaches zero.
    rows = point.row_norms**2 / (2 * positive_or(point.rows, point.row_norms * length - point.rows))
    rows = positive_or(rows, positive_or(jnp.abs(point.rows), 1) / length**2)
    return positive_or(known.objective, objective), positive_or(known.rows, rows)


def bounded_below(objective: Array, rows: Array, point: Point, assessment: Assessment) -> tuple[Array, Array]:
    """Curvatures no lower than those at which the model's prox would round x away."""
    floor = tolerances.least_curvature(objective) / assessment.length
    return jnp.maximum(objective, floor * assessment.slope * 1e-2), jnp.maximum(rows, floor * point.row_norms)

"""The augmented Lagrangian that `Newton` judges its trials on, and the updates of its multipliers.

This is the method of multipliers of Hestenes (1969) and Powell (1969). An update *fails* if it comes no
closer to feasibility. Each failure raises the penalty tenfold, so a run of them ends at the least violation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...form import Point, StandardForm
from ...form.optimality import Assessment, is_locally_infeasible
from ...numerics import tolerances
from ...numerics.arrays import largest, norm
from ...numerics.trees import select
from ...subproblems.multipliers import ModelSolution
from ..base import PROGRESS
from .penalty import row_weights

# After this many failures in a row, the penalty is no longer lowered and an update waits for short steps.
DOUBTFUL_FAILURES = 3
# After this many, the method looks for the least violating point.
INFEASIBLE_FAILURES = 5
# Steps have settled when they are shorter than this share of x.
SETTLED = 1e-3
# The penalty also rises if an update leaves more than this share of the rows' distance from holding.
_SLOW = 0.03
# Between updates, a row's weight is renewed once it is off by this factor.
_STALE = 16


class Outcome(NamedTuple):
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
        """The actual decrease over the predicted one, or one where rounding hides both."""
        ratio = (self.actual - self.noise) / jnp.minimum(self.predicted - self.noise, -self.noise)
        unmeasurable = self.is_rounding | (jnp.maximum(self.actual, jnp.abs(self.predicted)) <= self.noise)
        return jnp.where(unmeasurable, 1, ratio)


class Merit(NamedTuple):
    center: Array  # the multiplier estimate
    penalty: Array
    weights: Array  # 1 / ‖Jᵢ‖²
    distance: Array  # how far the constraints were from holding at the last update
    error: Array  # the least residual at an update
    failures: Array  # of the last updates, in a row
    age: Array  # trials since the last update

    def infeasibility(self, form: StandardForm, rows: Array) -> Array:
        """The largest violation, in the units of x."""
        return largest(form.violation(rows) * jnp.sqrt(self.weights))

    def updated(
        self,
        form: StandardForm,
        trial: Point,
        assessment: Assessment,
        solved: ModelSolution,
        outcome: Outcome,
        length: Array,
        unit: Array,
    ) -> "Merit":
        """After an accepted step. `length` is the size of x, and `unit` that of the curvature."""
        dual_step = jnp.where(form.in_domain_rows, 0, trial.y - self.center)
        distance = norm(dual_step / jnp.sqrt(self.weights)) / self.penalty
        # The relative-error test of inexact multiplier methods, or plain progress to optimality.
        error = outcome.residual / self.penalty + norm(outcome.missed * jnp.sqrt(self.weights))
        minimised = (error <= 0.5 * distance) & (solved.budget_used < 1)
        improved = assessment.error <= 0.3 * self.error
        # Multipliers that mostly balance the damping would overshoot, and be slow to come back.
        may_update = solved.damping * norm(outcome.move) <= 0.5 * norm(trial.jac_t_y)
        may_update |= (self.failures > 0) | (self.age >= 5)
        # Repeated failures are evidence of infeasibility only if the steps have become short, and
        # not because of the damping: a move as long as x must be unable to gain much.
        settled = largest(outcome.move) <= SETTLED * length
        settled &= outcome.residual * length <= self.penalty * distance**2
        minimised &= (self.failures < DOUBTFUL_FAILURES) | settled | (distance <= 0.5 * self.distance)

        fails = minimised & is_violated(assessment) & (distance > PROGRESS * self.distance)
        slow = distance > _SLOW * self.distance
        slow &= jnp.maximum(assessment.complementarity, assessment.feasibility) > assessment.tol
        affordable = (self.penalty < unit * tolerances.largest_penalty(unit)) & (solved.budget_used < 0.3)
        weights = self._next_weights(form, trial, length)
        fresh = Merit(
            center=trial.y,
            penalty=jnp.where(fails | (minimised & slow & affordable), 10, 1) * self.penalty,
            weights=weights,
            distance=distance,
            error=jnp.minimum(self.error, assessment.error),
            failures=jnp.where(fails, self.failures + 1, jnp.where(minimised, 0, self.failures)),
            age=0 * self.age,
        )
        stale = (weights > _STALE * self.weights) | (self.weights > _STALE * weights)
        kept = self._replace(weights=jnp.where(stale, weights, self.weights))
        chosen = select(may_update & (minimised | improved), fresh, kept)
        # A row's share of the merit is least at −center² / 2 over its penalty, which would fall without limit
        # as the row steepens. So such a row keeps its part of Jᵀy, and not its multiplier.
        shares = jnp.where(stale, jnp.sqrt(jnp.minimum(weights / self.weights, 1)), 1)
        return chosen._replace(center=shares * chosen.center)

    def _next_weights(self, form: StandardForm, trial: Point, length: Array) -> Array:
        """The least violating point depends on the weights, so they rest while it is sought.

        They are then as nearly equal as conditioning allows, which makes it least in the user's units.
        """
        common = jnp.max(jnp.where(form.violation(trial.rows) > 0, self.weights, 0), initial=0)
        resting = jnp.clip(common, self.weights, 1e4 * self.weights)
        resting = jnp.where(self.failures == INFEASIBLE_FAILURES, resting, self.weights)
        return jnp.where(self.failures >= INFEASIBLE_FAILURES, resting, row_weights(form, trial, length))

    def verdict(self, form: StandardForm, point: Point, assessment: Assessment) -> tuple[Array, Array]:
        """Whether the multipliers show the problem to be infeasible, and whether more updates are futile."""
        # After this many tenfold rises of the penalty, the objective no longer counts.
        decades = INFEASIBLE_FAILURES + (3 if tolerances.is_double(point.x) else 2)
        # A few more sharpen the evidence well past what the certificate asks, since its units are other ones.
        sharp = tolerances.farkas_certificate(point.x) / 30
        share = jnp.where(self.failures < decades + 3, sharp, tolerances.farkas(point.x))
        is_infeasible = (self.failures >= decades) & is_locally_infeasible(form, point, assessment, share)
        return is_infeasible, self.failures > 2 * decades


def is_violated(assessment: Assessment) -> Array:
    """Whether the violation is more than rounding error, from which a search would leave a good point."""
    return assessment.feasibility > jnp.maximum(assessment.tol, tolerances.real_violation(assessment.tol))

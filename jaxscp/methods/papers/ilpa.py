"""The inexact linearised proximal algorithm for DC composite problems."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ...form import Point, StandardForm
from ...form.optimality import Assessment
from ...inputs.parameters import Requirements, above, as_optional_parameter
from ...numerics import tolerances
from ...numerics.arrays import inner, largest, positive_or
from ...subproblems.dual_newton import solve_composite
from ..base import Curvatures, Method, Step, objective_change, value_noise
from ..spectral import Milestone

# Newton's method takes over after this many trials without a clear fall of the residual.
_PATIENCE = 200


class _State(NamedTuple):
    gamma: Array
    least_gamma: Array
    alpha: Array
    least_alpha: Array
    accepted_steps: Array
    milestone: Milestone


class ILPA(Method):
    """Algorithm 1 of the iLPA paper, for ϑ₁(F(x)) − ϑ₂(G(x)) + h(x) over a domain.

    F, G and ϑ₂ are linearised, and the convex model in the metric gamma I + alpha JᵀJ is solved
    until its duality gap is small beside the step. A trial that the model does not majorise doubles
    gamma. `gamma` is its least value and `alpha` the first; both are measured if not given.
    Where the steps crawl, Newton's method finishes.
    """

    gamma: Any = eqx.field(default=None, converter=as_optional_parameter)
    alpha: Any = eqx.field(default=None, converter=as_optional_parameter)

    name: ClassVar[str] = "ILPA"

    @property
    def wants_finish(self) -> bool:
        return True

    def requirements(self) -> Requirements:
        for name in ("gamma", "alpha"):
            if (value := getattr(self, name)) is not None:
                yield above(name, value, 0)

    def check(self, form: StandardForm) -> None:
        if any(block.is_constraint and block.size for block in form.blocks):
            raise ValueError(
                "ILPA handles no constraints and no Polyhedron. Use method=None, or penalise g ≤ 0 "
                "with `Hinge(weight).of(g)`."
            )

    def systems(self, form: StandardForm) -> tuple[str, ...]:
        return ("duals",) if form.row_count else ()

    def init(self, form: StandardForm, point: Point, assessment: Assessment, known: Curvatures) -> _State:
        unit = assessment.slope / assessment.length
        least = 1e-4 * unit if self.gamma is None else self.gamma.astype(unit.dtype)
        alpha = 1e-2 * unit / positive_or(largest(point.row_norms), 1) ** 2
        alpha = alpha if self.alpha is None else self.alpha.astype(unit.dtype)
        gamma = jnp.maximum(least, positive_or(known.objective, 1e-2 * unit))
        return _State(gamma, least, alpha, 2e-3 * alpha, jnp.int32(0), Milestone.first(unit))

    def step(self, form: StandardForm, point: Point, assessment: Assessment, state: _State) -> Step:
        jacobian = form.jacobian(point)
        accuracy = 0.1 * assessment.tol * assessment.row_units
        x, y = solve_composite(form, point, jacobian, state.gamma, state.alpha, accuracy)
        trial = form.evaluate(x, y, point.kink_side)

        move = trial.x - point.x
        row_move = jacobian.apply(move)
        metric = state.gamma * inner(move, move) + state.alpha * inner(row_move, row_move)
        terms = form.block_value(point.rows + row_move) - form.block_value(point.rows)
        modelled = (
            inner(point.gradient, move) + terms + form.prox.value(x) - form.prox.value(point.x) + metric / 2
        )
        change = objective_change(point, trial, assessment.length)
        noise = value_noise(point, y)
        accepted = trial.is_finite & (change <= jnp.minimum(modelled, 0) + noise)
        # Below the values' rounding error, the gradients still tell whether gamma covers the curvature.
        quadratic = inner(move, trial.grad_lag - point.gradient - jacobian.transpose(y))
        accepted &= (change < -noise) | (quadratic <= metric)

        squared_move = positive_or(inner(move, move), jnp.inf)
        relaxed = jnp.maximum(
            jnp.clip(quadratic / squared_move, state.gamma / 4, state.gamma), state.least_gamma
        )
        accepted_steps = state.accepted_steps + accepted
        state = state._replace(
            gamma=jnp.where(accepted, relaxed, 2 * state.gamma),
            alpha=jnp.where(
                accepted & (accepted_steps % 3 == 0),
                jnp.maximum(state.alpha / 1.2, state.least_alpha),
                state.alpha,
            ),
            accepted_steps=accepted_steps,
            milestone=state.milestone.after(assessment.error),
        )
        exhausted = state.milestone.is_overdue(_PATIENCE)
        exhausted |= state.gamma > tolerances.hopeless_curvature(move) * state.least_gamma
        return Step(trial, accepted, state, jnp.abs(quadratic) / squared_move, exhausted)

    def curvatures(self, state: _State, known: Curvatures) -> Curvatures:
        return known._replace(objective=state.gamma)

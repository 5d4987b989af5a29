"""The smoothing moving balls approximation method of Xu, Pong and Sze."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...form import Point, StandardForm
from ...form.blocks import Nonpositive
from ...form.cone_block import ConeBlock
from ...form.optimality import Assessment
from ...inputs.parameters import Requirements, as_optional_parameter
from ...numerics import tolerances
from ...numerics.arrays import epsilon, inner, largest, norm, positive_or, tiny
from ...numerics.trees import select
from ...subproblems.ball import MovingBall, solve_ball
from ..base import Curvatures, Method, Step, objective_change, value_noise
from ..spectral import bounded_below

# The settings of section 5 of the paper. A step must lower the objective by these shares of the curvatures.
_OBJECTIVE_DECREASE = 1e-2
_CONSTRAINT_DECREASE = 1e-6
# In the schedule (3.24), mu nearly rests for this many steps at a time.
_PLATEAU = 300
# Its exponent reaches `rate` after this many.
_HORIZON = 5000
# The adaptive schedule lowers mu this many times, after at most this many trials each.
_STAGES = 8
_STAGE_TRIALS = 25
# The method is exhausted after this many trials at one place in its schedule.
_PATIENCE = 200


class _State(NamedTuple):
    first_mu: Array
    mu: Array
    curvature: Array
    row_curvature: Array  # L_g, which the model divides by mu
    multiplier: Array
    position: Array  # accepted steps for the paper's schedule, stages for the adaptive one
    trials: Array  # since `position` last grew


class SMBA(Method):
    """Smoothing moving balls (Xu, Pong and Sze, Algorithm 3.1). Every iterate is strictly feasible.

    All cones and inequalities become one smooth constraint g_mu ≤ 0 that lies inside them, and mu
    falls towards zero. By default mu is lowered as progress allows, and Newton's method then
    supplies one last, strictly feasible iterate that meets the tolerance. Giving `rate`, the paper's
    r̄ in [0.5, 1], selects its schedule (3.24) and no finish; that reaches only loose tolerances.
    """

    rate: Any = eqx.field(default=None, converter=as_optional_parameter)

    name: ClassVar[str] = "SMBA"
    default_max_steps: ClassVar[int] = 20_000
    needs_feasible_start: ClassVar[bool] = True
    needs_interior_start: ClassVar[bool] = True
    is_first_order: ClassVar[bool] = True

    @property
    def wants_finish(self) -> bool:
        return self.rate is None

    def requirements(self) -> Requirements:
        if self.rate is not None:
            yield (self.rate >= 0.5) & (self.rate <= 1), "rate must lie in [0.5, 1]"

    def check(self, form: StandardForm) -> None:
        blocks = [block for block in form.blocks if block.size]
        if (
            not blocks
            or form.domain_row_count
            or not all(isinstance(b, Nonpositive | ConeBlock) for b in blocks)
        ):
            raise ValueError(
                "SMBA needs at least one Conic or smooth Inequality constraint, no Equality or Polyhedron, "
                "and terms with an exact joint prox. Use method=None, which handles them all."
            )

    def init(self, form: StandardForm, point: Point, assessment: Assessment, known: Curvatures) -> _State:
        depth = _smoothed(form, point.rows, jnp.asarray(tiny(point.x), point.x.dtype))

        def too_coarse(mu: Array) -> Array:
            return (_smoothed(form, point.rows, mu) > 0.1 * depth) & (mu > tiny(mu))

        # The paper halves from 1/2, which suits only constraints of about unit size.
        mu = jax.lax.while_loop(
            too_coarse, lambda mu: mu / 2, jnp.exp2(jnp.ceil(jnp.log2(positive_or(-depth, 1))))
        )
        curvature = positive_or(known.objective, assessment.slope / assessment.length)
        row_curvature = mu * positive_or(largest(point.row_norms), 1) / assessment.length
        return _State(mu, mu, curvature, row_curvature, jnp.zeros_like(mu), jnp.int32(0), jnp.int32(0))

    def step(self, form: StandardForm, point: Point, assessment: Assessment, state: _State) -> Step:
        mu = state.mu
        smoothed = jax.value_and_grad(lambda rows: _smoothed(form, rows, mu))
        level, weights = smoothed(point.rows)
        normal = form.jacobian(point).transpose(weights)
        rounding = tolerances.sum_rounding(mu) * inner(
            jnp.abs(weights), point.row_spreads + jnp.abs(point.rows)
        )
        ball = MovingBall(level + jnp.minimum(rounding, -level), normal, state.row_curvature / mu, rounding)
        x, multiplier = solve_ball(form, point, state.curvature, ball, state.multiplier)
        # Equation (3.40).
        trial = form.evaluate(x, lambda rows: multiplier * smoothed(rows)[1], point.kink_side, near=point)
        trial_level = smoothed(trial.rows)[0]

        move = trial.x - point.x
        squared_move = inner(move, move)
        # The paper's constants are taken relative to the curvatures, which makes them free of units.
        decrease = _OBJECTIVE_DECREASE * state.curvature + _CONSTRAINT_DECREASE * multiplier * ball.curvature
        change = objective_change(point, trial, assessment.length)
        feasible = trial.is_finite & (trial_level <= 0)
        accepted = feasible & (change <= value_noise(point, trial.y) - decrease * squared_move / 2)

        divisor = positive_or(squared_move, jnp.inf)
        secant = jnp.abs(inner(move, trial.gradient - point.gradient)) / divisor
        row_secant = (
            mu * jnp.abs(inner(move, trial.jac_t_y / positive_or(multiplier, jnp.inf) - normal)) / divisor
        )
        curvature = jnp.where(
            accepted,
            positive_or(secant, state.curvature / 2),
            jnp.where(feasible | ~trial.is_finite, 2, 1) * state.curvature,
        )
        row_curvature = jnp.where(
            accepted,
            positive_or(row_secant * (multiplier > 0), state.row_curvature / 2),
            2 * state.row_curvature,
        )
        curvature, _ = bounded_below(curvature, point.rows, point, assessment)
        row_curvature = jnp.maximum(row_curvature, epsilon(mu) * mu * norm(normal) / assessment.length)

        # The smoothing costs the objective about multiplier × mu; smaller gains are not worth having.
        settled = accepted & (-change <= 0.01 * multiplier * mu)
        next_mu, advanced = self._lowered(state, accepted, settled)
        position = state.position + advanced
        trials = jnp.where(advanced, 0, state.trials + 1)
        multiplier = select(accepted, multiplier, state.multiplier)
        state = _State(state.first_mu, next_mu, curvature, row_curvature, multiplier, position, trials)
        exhausted = (trials > _PATIENCE) | ((position >= _STAGES) & self.wants_finish)
        return Step(trial, accepted, state, secant, exhausted)

    def _lowered(self, state: _State, accepted: Array, settled: Array) -> tuple[Array, Array]:
        """The next mu, and whether the schedule moved on."""
        if self.rate is None:
            advanced = settled | (state.trials >= _STAGE_TRIALS)
            return jnp.where(advanced, state.mu / 2, state.mu), advanced
        k = (state.position + accepted).astype(state.mu.dtype)
        within = k % (_PLATEAU + 1)
        exponent = 0.1 + jnp.minimum(k / _HORIZON, 1) * (self.rate.astype(k.dtype) - 0.1)
        return state.first_mu * (k - within + within / (10 * _PLATEAU + 1) + 1) ** -exponent, accepted

    def curvatures(self, state: _State, known: Curvatures) -> Curvatures:
        return known._replace(objective=state.curvature)

    def epsilon(self, form: StandardForm, point: Point, assessment: Assessment) -> Array:
        """The ε of the paper's Definition 2.8, with z = x."""
        grad_lag = point.grad_lag
        step = tolerances.subgradient_step(point.x) * assessment.step
        residual = grad_lag + form.prox.subgradient(point.x, -step * grad_lag, step)
        return jnp.maximum(inner(residual, residual), -inner(point.y, point.rows))


def _smoothed(form: StandardForm, rows: Array, mu: Array) -> Array:
    """g_mu. The last term makes it fall strictly with mu, which keeps an iterate strictly feasible."""
    return mu * jax.nn.logsumexp(form.blockwise("smoothed", rows, mu=mu) / mu) + 0.01 * mu

"""The Levenberg-Marquardt method of Moré (1978), for a sum of squares plus P."""

from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...form import Point, StandardForm
from ...form.optimality import Assessment
from ...linear.base import Symmetric
from ...linear.maps import LinearMap, matmul, on_basis
from ...numerics import tolerances
from ...numerics.arrays import all_finite, epsilon, inner, largest, norm, positive_or, power_of_two
from ...numerics.branches import only_if
from ...subproblems.multipliers import Model, solve_model
from ..base import ARMIJO, PROGRESS, Curvatures, Method, Step, objective_change, value_noise

# σ: a step may leave the region by this share of its radius.
_SLACK = 0.1
# While a step removes this share of the squares, the Gauss-Newton model serves (Fletcher and Xu, 1987).
_FAST = 0.2
# α: the acceleration is used while it is at most this share of the step.
_LARGEST_ACCELERATION = 0.2
# The most dampings that are tried for one step.
_DAMPINGS = 30
# The method is exhausted after this many trials without progress.
_PATIENCE = 10


class _State(NamedTuple):
    scales: Array  # D, the largest norm so far of each column of the Jacobian
    radius: Array  # Δ, or zero before the first step
    is_slow: Array  # the last step was not `_FAST`
    is_exact: Array  # whether the model has the residuals' own curvature
    first_cost: Array
    best_error: Array
    stall_count: Array


class GaussNewton(Method):
    """A quadratic model in the trust region ‖D move‖ ≤ Δ, which no change of the variables' units alters.

    Large residuals make the Gauss-Newton model converge slowly. So the exact Hessian is taken whenever it
    would have predicted the last step better, as in Dennis, Gay and Welsch (1981).
    """

    name: ClassVar[str] = "gauss-newton"

    def init(self, form: StandardForm, point: Point, assessment: Assessment, known: Curvatures) -> _State:
        zero = jnp.zeros_like(point.objective)
        return _State(
            scales=0 * point.x,
            radius=zero,
            is_slow=jnp.array(False),
            is_exact=jnp.array(False),
            first_cost=zero,
            best_error=zero + jnp.inf,
            stall_count=jnp.int32(0),
        )

    def step(self, form: StandardForm, point: Point, assessment: Assessment, state: _State) -> Step:
        x = point.x
        residuals, linear = jax.linearize(form.residuals_at, point.x)
        columns = on_basis(linear, x, form.user.width)
        cost = inner(residuals, residuals)
        gram = 2 * matmul(columns, columns.T)
        hessian = _model_hessian(form, point, gram, state.is_exact)
        seen = jnp.maximum(state.scales, jnp.sqrt(jnp.maximum(gram.diagonal(), hessian.diagonal())))
        misfit = positive_or(jnp.sqrt(cost), 1)
        # A variable that has had no effect yet may move about as far as the others are large.
        scales = positive_or(seen, misfit / assessment.length)
        if not form.prox.is_zero:
            # Powers of two keep x exactly on its bounds.
            scales = power_of_two(form.prox.pool(scales))
        # The first step may be as long as x. A start at or near zero tells nothing, and the misfit stands in.
        first = jnp.maximum(positive_or(norm(scales * x), misfit), 1e-3 * misfit)
        radius = positive_or(state.radius, first)

        scaled = hessian / scales / scales[:, None]
        reached, damping = _in_region(form, point, assessment, scaled, scales, radius)
        reached = jnp.where(all_finite(reached), reached, x)
        move = reached - x
        is_damped = damping > tolerances.beyond_rounding(x)

        def with_acceleration(reached: Array) -> Array:
            """The geodesic acceleration of Transtrum and Sethna (2012), which follows the valley's bend."""
            _, second_order = jax.jvp(lambda x: jax.jvp(form.residuals_at, (x,), (move,))[1], (x,), (move,))
            acceleration = _damped_solve(
                form, scaled, damping, move, -2 * matmul(columns, second_order) / scales
            )
            is_small = norm(acceleration) <= _LARGEST_ACCELERATION * norm(scales * move)
            return jnp.where(is_small, form.prox.project(reached + acceleration / scales / 2), reached)

        is_crawling = state.is_slow & is_damped & ~state.is_exact
        accelerated = reached if form.lacks_curvature else only_if(is_crawling, with_acceleration, reached)
        trial = form.evaluate(accelerated, point.y, point.kink_side)

        # The ratio of the actual decrease to the predicted one (section 4).
        slope = inner(point.gradient, move) + form.prox.value(reached) - form.prox.value(x)
        predicted = slope + inner(move, matmul(hessian, move)) / 2
        actual = objective_change(point, trial, assessment.length)
        # A small residual is the difference of large numbers, and has their rounding error.
        cancelled = inner(jnp.abs(x), jnp.sqrt(cost * gram.diagonal()))
        noise = value_noise(point, point.y) + tolerances.value_rounding(x) * cancelled
        ratio = jnp.where(trial.is_finite, (actual - noise) / jnp.minimum(predicted - noise, -noise), -1)
        accepted = ratio > ARMIJO

        # The exact model differs from the other by the residuals times their own change of second order.
        of_squares = point.gradient if form.user.is_sum_of_squares else 2 * matmul(columns, residuals)
        second_order = 2 * inner(residuals, form.residuals_at(trial.x) - residuals) - inner(of_squares, move)
        missed = jnp.abs(actual - predicted)
        other = jnp.abs(actual - predicted + jnp.where(state.is_exact, second_order, -second_order))
        switches = (other < missed / 2) & (missed > 0.1 * jnp.abs(predicted) + noise)

        is_slow = jnp.abs(actual) < _FAST * cost
        progressed = (assessment.error < PROGRESS * state.best_error) | (accepted & (actual < -noise))
        state = _State(
            scales=seen,
            radius=_next_radius(radius, norm(scales * move), ratio, slope, actual),
            is_slow=jnp.where(accepted, is_slow, state.is_slow),
            # An exact model that needs damping may be indefinite, and its steps then far too short.
            is_exact=is_slow & jnp.where(state.is_exact, ~switches & ~is_damped, switches),
            first_cost=positive_or(state.first_cost, cost),
            best_error=jnp.minimum(state.best_error, assessment.error),
            # A refused step counts only once the region is too small for any gain to show.
            stall_count=jnp.where(progressed, 0, state.stall_count + (accepted | ~(predicted < -noise))),
        )
        curvature = largest(hessian.diagonal() * x) / positive_or(largest(x), 1)
        # In a flat valley the slope is within the tolerance long before the squares are least.
        may_gain = (predicted < -noise) & (is_damped | (predicted < -assessment.tol * cost))
        is_exhausted = state.stall_count > _PATIENCE
        is_zero = cost < epsilon(x) ** 2 * state.first_cost
        return Step(trial, accepted, state, curvature, is_exhausted, may_gain & ~is_zero & ~is_exhausted)


def _model_hessian(form: StandardForm, point: Point, gram: Array, is_exact: Array) -> Any:
    if form.lacks_curvature:
        return gram
    if form.user.is_sum_of_squares:
        return only_if(is_exact, lambda _: cast(Array, form.hessian(point).matrix), gram)
    return form.hessian(point, is_exact).matrix


def _next_radius(radius: Array, length: Array, ratio: Array, slope: Array, actual: Array) -> Array:
    """Section 4. After a rise, the radius shrinks to where a parabola along the step is least."""
    share = jnp.clip(jnp.nan_to_num(slope / (2 * (slope - actual))), 0.1, 0.5)
    shrunk = jnp.where(actual <= 0, 0.5, share) * positive_or(jnp.minimum(length, radius), radius)
    return jnp.where(ratio > 0.75, jnp.maximum(radius, 2 * length), jnp.where(ratio > 0.25, radius, shrunk))


def _damped_solve(form: StandardForm, hessian: Array, damping: Array, move: Array, vector: Array) -> Array:
    """Solve with the damped `hessian` in the entries that P lets `move`. NaN if that is not definite."""
    is_free = (move != 0) | form.prox.is_zero
    eye = jnp.eye(move.size, dtype=move.dtype)
    matrix = jnp.where(is_free & is_free[:, None], hessian, eye) + damping * eye
    system = Symmetric(lambda v: matmul(matrix, v), vector, True, lambda: matrix)
    return form.algebra.factor(system)(jnp.where(is_free, vector, 0), 0 * damping).x


def _in_region(
    form: StandardForm, point: Point, assessment: Assessment, hessian: Array, scales: Array, radius: Array
) -> tuple[Array, Array]:
    """The model's minimiser under a damping λ that just keeps it in the region, and that λ (section 5).

    `hessian` is in the scaled variables, where its diagonal is at most one.
    """
    x = point.x * scales
    gradient = point.gradient / scales
    scaled = form.in_units((1 if form.units is None else form.units) / scales)

    def minimised(damping: Array) -> tuple[Array, Array, Array]:
        if form.prox.is_zero:
            move = _damped_solve(form, hessian, damping, x, -gradient)
            return point.x + move / scales, move, damping
        # A fit has no rows, so the model's rows, Jacobian and weights are all empty.
        jacobian = LinearMap.of_matrix(jnp.zeros((0, x.size), x.dtype))
        no_rows = point.rows, jacobian, point.rows, np.zeros(0, bool)
        model = Model(scaled, x, gradient, *no_rows, hessian=LinearMap.of_matrix(hessian))
        subgradient = assessment.subgradient / scales
        solved = solve_model(model, point.y, subgradient, damping, 10 * jnp.ones_like(damping), 0 * damping)
        return solved.x / scales, solved.x - x, solved.damping

    def tried(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        reached, move, damping = minimised(carry[1])
        length = norm(move)
        goes_on = ~(length <= (1 + _SLACK) * radius) & (carry[2] < _DAMPINGS)

        def raised(damping: Array) -> Array:
            """By Hebden's step (5.4), or by a fixed factor where the model is not convex."""
            slope = inner(move, _damped_solve(form, hessian, damping, move, move)) / length**2
            # An entry that has reached its bound counts as free here, which makes the rise too small.
            rise = jnp.maximum((length / radius - 1) / slope, damping * (not form.prox.is_zero))
            return jnp.where(rise > 0, damping + rise, 8 * damping + tolerances.distinct(x))

        return reached, only_if(goes_on, raised, damping), carry[2] + 1, goes_on

    first = point.x, tolerances.sum_rounding(x) + 0 * radius, jnp.int32(0), jnp.array(True)
    return jax.lax.while_loop(lambda carry: carry[3], tried, first)[:2]

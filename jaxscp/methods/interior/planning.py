"""The part of a pass that factors the KKT matrix, and so finds a direction."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...form import StandardForm
from ...form.optimality import Assessment
from ...kkt import KKT, Derivatives, assembled, hessian_entries, jacobian_entries
from ...kkt.lifting import EQUAL
from ...numerics import tolerances
from ...numerics.arrays import all_finite, inner, largest, positive_or
from ...numerics.trees import select
from .barrier import Barrier, Values
from .direction import Direction, Linearised
from .finish import current_face, onto_face
from .path import with_lower_mu
from .start import estimating
from .state import ESTIMATE, FACE, PATH, Measures, Search, State


def planned(form: StandardForm, barrier: Barrier, lean: Array, assessment: Assessment, state: State) -> State:
    it, values = state.it, state.values
    kkt, state = _linearised(form, barrier, state, lean)
    units, pull = state.units, values.gradient + kkt.reaction(it.y)
    path = Linearised(barrier, kkt, it, values, pull, units)
    state, mean = with_lower_mu(barrier, path, state)
    state = onto_face(barrier, state, mean, assessment)
    on_path, nowhere = state.mode == PATH, (jnp.zeros_like(it.v), jnp.zeros_like(it.y))

    def on_face() -> Any:
        diagonals, v, y = current_face(barrier, state, pull)
        return (
            diagonals,
            kkt.residual(diagonals, -values.gradient, -values.rows, v - it.v, y),
            (v - it.v, y - it.y),
        )

    systems = (
        lambda: (*estimating(barrier, kkt, state), nowhere),
        lambda: (path.diagonals(), kkt.right_side(*nowhere), nowhere),
        on_face,
    )
    diagonals, right_side, first_move = jax.lax.switch(state.mode - ESTIMATE, systems)
    # Restoration is Levenberg and Marquardt's method, with a damping that fades with mu.
    damping = 1e-4 * state.mu / positive_or(state.softness, jnp.inf) ** 2
    # If the problem is convex, a wrong inertia is rounding error: it needs a shift, which refinement undoes.
    damping += jnp.where(state.is_bold, 0, state.damping.value)
    relief, shift = select(state.is_bold, (1, state.damping.value), (state.relief, 0))
    diagonals = diagonals._replace(curvatures=diagonals.curvatures + damping * units.pulls / units.variables)
    # A proximal weight keeps multipliers that are not unique from drifting off (Schwan and others, 2023).
    is_bold_step = state.is_bold & on_path
    fading = tolerances.first_proximal(mean) * jnp.minimum(state.mu / state.first_mu, 1)
    proximal = jnp.where(is_bold_step, fading, 0)
    has_barrier = barrier.is_bounded & is_bold_step
    solve = kkt.factor(diagonals, units, it.v, state.is_bold, has_barrier, proximal, relief, shift)
    # The filter needs a step to lower the violation, even where that is the least of the errors.
    error, violation = jnp.minimum(state.error, 1), largest(barrier.gaps(it, path.rows) / units.rows)
    accuracy = jnp.where(state.is_bold, 1e-5 * error, 1e-3 * jnp.clip(violation, 1e-6 * error, error))
    accuracy = jnp.where(on_path, accuracy, 0)
    mu, predicts = state.mu * units.objective, on_path & state.is_bold & (barrier.pair_count > 0)

    def one_solve(carry: Any) -> Any:
        is_prediction, targets = carry[0] > 1, carry[1]
        tolerance = jnp.where(is_prediction, 1e3 * accuracy, accuracy)
        dv, dy, is_sound = solve(jnp.where(on_path, path.right_side(targets), right_side), tolerance)
        direction = path.direction(targets, dv, dy)
        if form.structure.is_quadratic:
            lower = mu * jnp.clip(path.mean_after(direction) / mu, 0, 1) ** 3
            targets = path.targets(
                jnp.maximum(lower, tolerances.least_mu(mu) * units.objective), direction.move
            )
        return carry[0] - 1, targets, direction, is_sound

    last = (
        1 + predicts.astype(jnp.int32),
        path.targets(jnp.where(predicts, 0, mu)),
        Direction(it, mu, mu),
        predicts,
    )
    last = (
        jax.lax.while_loop(lambda c: c[0] > 0, one_solve, last)
        if form.structure.is_quadratic
        else one_solve(last)
    )
    (move, *approaches), is_sound = last[2:]

    share = jnp.clip(1 - state.mu, 0.99, 0.99 if barrier.cones.count else 0.9999)
    length, dual_length = (share / jnp.maximum(approach, share) for approach in approaches)
    change = Values(inner(values.gradient, move.v), values.gradient, kkt.rows_of(move.v))
    before, (_, slope) = jax.jvp(partial(barrier.merit, mu=mu, units=units), (it, values), (move, change))
    move = move._replace(v=move.v + first_move[0], y=move.y + first_move[1])
    search = Search(
        move,
        length,
        dual_length,
        before[0],
        before[1],
        slope,
        is_sound & all_finite(move.v, move.y),
        jnp.int32(0),
    )
    outward = jnp.where(diagonals.held & (state.mode == FACE), -pull, 0)
    # Equations as ill-conditioned as a fine discretisation hide behind the shift, which must then give way.
    equal = barrier.lifting.span(EQUAL)
    gap, left = (largest((rows / units.rows)[equal]) for rows in (values.rows, values.rows + change.rows))
    is_hidden = (left > 0.3 * gap) & (left > jnp.maximum(accuracy, tolerances.least_shift(mu)))
    # There a wrong inertia, too, may come of that shift and not of the Hessian.
    fall = jnp.where(is_sound, jnp.where(is_hidden, 0.03, 1), jnp.where(state.damping.value > 0, 1, 0.1))
    fall = jnp.where(on_path & ~state.is_bold & ~barrier.restoring, fall, 1)
    relief = jnp.maximum(state.relief * fall, tolerances.least_relief(mu))
    return state._replace(search=search, relief=relief, finish=state.finish._replace(outward=outward))


def _linearised(form: StandardForm, barrier: Barrier, state: State, lean: Array) -> tuple[KKT, State]:
    """The KKT system at the iterate, and `state` with what that tells of the problem's scales."""
    structure, lifting, gradient = form.structure, barrier.lifting, state.values.gradient
    x, weight = form.prox.project(state.it.v[: lifting.x_size]), 1 - barrier.restoring.astype(lifting.dtype)
    y = lifting.pulled_back(state.it.y, barrier.coefficients)[0]
    jacobian = state.constants.jacobian if structure.is_affine else jacobian_entries(form, x, lean)
    hessian = (
        weight * state.constants.hessian
        if structure.is_quadratic
        else hessian_entries(form, x, y, lean, weight)
    )
    kkt = assembled(structure, lifting, Derivatives(jacobian, hessian), barrier.coefficients)
    units = jax.lax.cond(jnp.isnan(state.units.objective), lambda: kkt.units(gradient), lambda: state.units)
    # A start where the objective is flat says nothing of its scale.
    slope = 0.1 * largest(gradient * units.variables)
    is_steeper = slope > 10 * units.objective
    units = units._replace(objective=jnp.where(is_steeper, slope, units.objective))
    norms, spreads = (
        form.pool(jnp.sqrt(structure.jacobian.row_squares(jacobian, weights)))
        for weights in (jnp.ones_like(x), x)
    )
    measures = Measures(
        units, norms, spreads, largest(kkt.diagonal[: x.size] * x) / positive_or(largest(x), 1)
    )
    # A Hessian that may be indefinite has no place in a least-squares estimate.
    kept = jnp.where((state.mode == ESTIMATE) & ~state.is_bold, 0, hessian)
    kkt = assembled(structure, lifting, Derivatives(jacobian, kept), barrier.coefficients)
    return kkt, state._replace(measures=measures, filter=state.filter.cleared(is_steeper))

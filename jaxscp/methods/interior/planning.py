"""The part of a pass that factors the KKT matrix: for the start, a direction, or a polish's step."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...form.optimality import Assessment
from ...kkt.regularisation import general_shifts
from ...numerics import tolerances
from ...numerics.arrays import all_finite, epsilon, inner, largest
from ...numerics.packing import switch
from ...numerics.trees import select
from ..base import PROGRESS
from . import endgame, inertia, polish, predictor_corrector, start
from .barrier import BarrierProblem, Errors
from .direction import NewtonSystem, Search, Targets
from .filter import Reference
from .state import DIRECTION, ESTIMATE, FAILED, PATIENCE, POLISH, SEARCH, LiftedProblem, Origin, State

# κ_ε: a barrier problem counts as solved once its error is this many times mu.
_KAPPA_EPSILON = 10
# κ_μ and θ_μ − 1 of (7), which give the linear and the superlinear fall of mu.
_KAPPA_MU = 0.2
_THETA_MU = 0.5
# τ_min of (8), the least fraction to the boundary.
_TAU_MIN = 0.99
# Shifted factors cannot follow a steeper fall of mu than this, or a step that goes nearer to the boundary.
_STEEPEST_FALL = 1e-3
_TAU_MAX = 0.9999
# The filter's direction is refined until its residual is this share of the violation.
_FORCING = 1e-3
# A convex step has no line search to correct it, and is refined to this share of the optimality error.
_CONVEX_FORCING = 1e-5


def planned(problem: LiftedProblem, assessment: Assessment, state: State) -> State:
    """`state` with its next trial. The three kinds of step share one factorisation, which compiles once."""
    barrier = problem.barrier(state)
    it, values, trials = state.it, state.values, state.trials
    # A Hessian that may be indefinite has no place in a least-squares estimate.
    kkt = problem.kkt(state, (state.stage != ESTIMATE) | state.is_convex)

    # A direction is fresh unless it is a second-order correction, or follows a step of the watchdog.
    is_fresh = (state.stage == DIRECTION) & (trials.corrections == 0) & (trials.tentative == 0)
    errors = barrier.errors(it, values, state.mu)
    state = _with_lower_mu(state, errors, is_fresh)
    mu, is_convex = state.mu, state.is_convex
    barrier = problem.barrier(state)
    damping = barrier.damping(jnp.where(is_convex, 0, mu))
    rows = barrier.relaxed(values.rows) + trials.correction
    system = NewtonSystem(barrier, kkt, it, barrier.grad_lag(it, values, mu), rows, damping)

    state = polish.when_due(system, state, errors, is_fresh, assessment)
    state = state._replace(origin=state.origin._replace(it=select(is_fresh, it, state.origin.it)))
    on_path = state.stage == DIRECTION
    predicts = on_path & is_convex & (barrier.pair_count > 0)
    if problem.may_be_convex:
        state, predicts = endgame.unless_centring(barrier, state, errors, assessment, predicts)

    def along_path() -> Any:
        own = system.diagonals
        return own._replace(primal=own.primal + barrier.proximity(mu)), it.v, it.y, it.v, it.y

    def on_face() -> Any:
        face, *sides = polish.on_face(system, kkt, state)
        return face.diagonals, *sides, face.v, face.y

    # Each stage gives its own diagonals, and all but DIRECTION their right sides too.
    branches = lambda: (*start.estimating(barrier, state), it.v, it.y), along_path, on_face
    diagonals, first, second, face_v, face_y = jax.lax.switch(state.stage - ESTIMATE, branches)
    tau = jnp.clip(1 - mu, _TAU_MIN, _TAU_MIN if barrier.cones.count else _TAU_MAX)
    # The filter needs a step to lower the violation, even where that is the least of the errors.
    error = jnp.minimum(errors.largest, 1)
    accuracy = jnp.where(
        is_convex, _CONVEX_FORCING * error, _FORCING * jnp.clip(errors.primal, 1e-6 * error, error)
    )
    accuracy = jnp.where(on_path, accuracy, 0)
    stabiliser = jnp.where(state.stage == POLISH, polish.stabiliser(barrier, diagonals, second), 0)

    like = predictor_corrector.Advance(state.search, state.kappa, state.ray)

    def attempt(delta_w: Array, delta_c: Array) -> Any:
        """Factor with this regularisation, and solve. Algorithm IC calls it until the inertia is right."""
        damped = diagonals._replace(primal=diagonals.primal + jnp.where(is_convex, 0, delta_w))
        shifts = general_shifts(kkt, damped, it.v, jnp.maximum(delta_c, stabiliser), barrier.is_restoring)
        if problem.may_be_convex:
            # There a wrong inertia is rounding error. It needs a shift, which refinement undoes.
            shifts = select(
                is_convex, predictor_corrector.shifts(barrier, kkt, damped, state, delta_w), shifts
            )
        solve = kkt.factor(damped, shifts)

        def solved(targets: Targets, is_predictor: Any) -> Any:
            sides = select(on_path, system.right_sides(targets), (first, second))
            dv, dy, has_inertia, misses = solve(*sides, jnp.where(is_predictor, 1e3, 1) * accuracy)
            move = system.move(targets, dv, dy)
            move = move._replace(y=jnp.where(on_path, move.y, dy))
            return move, has_inertia & all_finite(dv, dy), jnp.where(on_path & ~is_convex, misses, 0)

        if not problem.may_be_convex:
            move, *outcome = solved(system.targets(mu), False)
            return like._replace(search=system.search(move, tau)), *outcome
        return predictor_corrector.embedded(system, solved, state, predicts, tau)

    delta_w, last = state.delta_w
    # A face that needs much more damping than the path did holds no minimum.
    most = jnp.where(on_path, tolerances.hopeless_damping(mu), 100 * delta_w * (state.stage == POLISH))
    most = jnp.where(is_convex & (state.stage != POLISH), predictor_corrector.LARGEST_SHIFT, most)
    again = jnp.where(trials.corrections > 0, delta_w, 0)
    first_try = jnp.where(is_convex, 3 * tolerances.flat_shift(mu), last)
    (search, kappa, ray), delta_w, is_sound = inertia.corrected(attempt, like, mu, again, first_try, most)
    dv, dy = search.move[:2]
    state = state._replace(delta_w=jnp.stack([delta_w, jnp.where((delta_w > 0) & ~is_convex, delta_w, last)]))

    def after_estimate(state: State) -> State:
        return start.after_estimate(problem, barrier, kkt, state, dv, dy)

    def after_direction(state: State) -> State:
        state = state._replace(kappa=kappa, ray=ray)
        return _searching(problem.barrier(state), state, search, errors, assessment.error, is_fresh, is_sound)

    def after_polish(state: State) -> State:
        reached = face_v + dv, face_y + dy
        return polish.stepped(problem, barrier, state, diagonals.is_held, *reached, is_sound, assessment.step)

    sequels = after_estimate, after_direction, after_polish
    following = switch(state.stage - ESTIMATE, sequels, state._replace(derivatives=None))
    if problem.may_be_convex:
        return predictor_corrector.unless_jammed(following, is_sound | (state.stage == POLISH))
    return following


def _with_lower_mu(state: State, errors: Errors, is_fresh: Array) -> State:
    """Step A-3. mu falls once its barrier problem is nearly solved."""
    mu = state.mu
    error = jnp.maximum(errors.dual, errors.primal)
    # Section 3.9: after a step within rounding, no better solution of this barrier problem is to be had.
    is_tiny = largest(state.search.move.v / (1 + jnp.abs(state.it.v))) < 10 * epsilon(mu)
    is_tiny &= (state.stall_count > 0) & (errors.primal <= tolerances.real_violation(mu))
    for _ in range(2):
        lower = mu * jnp.clip(mu**_THETA_MU, _STEEPEST_FALL, _KAPPA_MU)
        # The error may be down to rounding while a degenerate pair, with √mu on both sides, still needs less.
        # Down a slope that curves away, though, a small error does not mean that the minimum is near.
        floor = jnp.where((state.delta_w[0] > 0) & (state.stall_count == 0), 0, tolerances.near_path(mu))
        allowed = jnp.maximum(_KAPPA_EPSILON * mu, jnp.minimum(jnp.sqrt(mu), floor))
        is_solved = (errors.product <= (1 + _KAPPA_EPSILON) * mu) & (error <= allowed)
        is_solved &= (state.search.alpha >= 0.9) | (state.stall_count > 0)
        mu = jnp.where(
            is_fresh & (is_solved | (is_tiny & (mu == state.mu))),
            jnp.maximum(lower, tolerances.degenerate_mu(mu)),
            mu,
        )
    mu = jnp.where(is_fresh & state.is_convex, errors.mean, mu)
    has_fallen = mu < state.mu
    trials = state.trials._replace(
        shortened=state.trials.shortened * ~has_fallen, soft=state.trials.soft * ~has_fallen
    )
    return state._replace(mu=mu, filter=state.filter.cleared(has_fallen), trials=trials)


def _searching(
    barrier: BarrierProblem,
    state: State,
    search: Search,
    errors: Errors,
    residual: Array,
    is_fresh: Array,
    is_sound: Array,
) -> State:
    """`state`, about to try the whole step."""
    it = state.it
    values = state.values
    last = state.origin.reference
    change = jax.tree.map(jnp.zeros_like, values)._replace(objective=inner(values.gradient, search.move.v))
    (theta, phi), (_, slope) = jax.jvp(
        partial(barrier.merit, mu=state.mu), (it, values), (search.move, change)
    )
    search = search._replace(alpha_y=jnp.where(state.is_convex, search.alpha_z, search.alpha))
    # With no filter to stop them, the convex steps can cycle. So their least violation is the one to beat.
    kept = jnp.where(state.is_convex, jnp.minimum(theta, last.theta), theta)
    origin = Origin(it, values, search, Reference(kept, phi, slope), errors.total)

    # The scaled error may be down to rounding while tiny entries, as under a logarithm, still gain.
    both = jnp.stack(
        [errors.largest, jnp.where(state.is_convex | state.restoration.is_on, jnp.inf, residual)]
    )
    is_nearer = both < PROGRESS * state.best_errors
    has_gained = theta < jnp.where(state.is_convex, 0.999, 0.9) * last.theta - values.noise[0]
    has_gained |= ~state.is_convex & (phi < last.phi - 1e3 * values.noise[1])
    stall_count = jnp.where(
        jnp.any(is_nearer) | has_gained,
        0,
        state.stall_count + 1 + 4 * (state.mu < tolerances.least_mu(state.mu)),
    )
    # The convex steps lower the dual error with mu, and the filter's anchor leaves one of √mu.
    last_mu = jnp.where(
        state.is_convex, tolerances.scaled_rounding(state.mu), tolerances.restored_mu(state.mu)
    )
    is_restored = state.restoration.is_on & (state.mu < last_mu)
    return state._replace(
        stage=jnp.where(is_sound | state.is_convex, SEARCH, FAILED).astype(jnp.int32),
        search=select(state.trials.soft > 0, search.softened(), search),
        origin=select(is_fresh, origin, state.origin),
        best_errors=jnp.where(is_nearer, both, state.best_errors),
        stall_count=jnp.where(is_restored, 2 * PATIENCE, jnp.where(is_fresh, stall_count, state.stall_count)),
    )

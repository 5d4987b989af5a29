"""Following the central path: lowering mu, judging a trial, and restoring feasibility where the steps jam."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...form import Point, StandardForm
from ...kkt.lifting import EQUAL
from ...numerics import tolerances
from ...numerics.arrays import all_finite, inner, largest
from ...numerics.trees import select
from ..base import value_noise
from .barrier import Barrier, Iterate
from .direction import Linearised
from .state import PATH, PATIENCE, START, Damping, State

_BACKTRACKS = 12
# A step is in trouble if it is shorter than this (bold, careful) or has more damping. So many in a row jam.
_SHORT, _HEAVY, _JAM = (1e-4, 0.02), 1e4, 5


def with_lower_mu(barrier: Barrier, path: Linearised, state: State) -> tuple[State, Array]:
    """mu falls once its barrier problem is nearly solved. Also returns the mean product."""
    it, units, on_path = state.it, state.units, state.mode == PATH
    forces = jnp.sum(jnp.abs(it.y / units.multipliers)) / max(it.y.size, 1)
    pull = jnp.where(barrier.fixed, 0, path.pull + barrier.scattered(it.z)[0]) / units.pulls
    error = jnp.maximum(
        largest(pull) / jnp.maximum(forces / 100, 1), largest(barrier.gaps(it, path.rows) / units.rows)
    )
    mean = barrier.mean_product(it.s, it.z, it.cone_slack, it.y) / units.objective
    highest = jnp.maximum(largest(it.s * it.z) / units.objective, mean)
    mu = state.mu
    for _ in range(2):
        # A degenerate pair is left with √mu on both sides, so mu may have to go on below its usual floor.
        floor = jnp.clip(mu / 100, tolerances.degenerate_mu(mu), tolerances.least_mu(mu))
        lower = jnp.maximum(mu * jnp.minimum(0.2, jnp.sqrt(mu)), floor)
        is_solved = (highest <= 11 * mu) & (
            error <= jnp.maximum(10 * mu, jnp.minimum(jnp.sqrt(mu), tolerances.near_path(mu)))
        )
        mu = jnp.where(on_path & is_solved, lower, mu)
    mu = jnp.where(state.is_bold & on_path, mean, mu)
    return state._replace(
        mu=mu,
        filter=state.filter.cleared(mu < state.mu),
        error=jnp.where(on_path, jnp.maximum(error, mean), state.error),
    ), mean


def moved_along(barrier: Barrier, state: State) -> Iterate:
    """A careful step moves the equalities' multipliers only as far as v."""
    move, length, dual_length, *_ = state.search
    follows_v = (np.arange(move.y.size) < barrier.lifting.counts[EQUAL]) & ~state.is_bold
    lengths = Iterate(length, jnp.where(follows_v, length, dual_length), length, dual_length, length)
    return jax.tree.map(lambda a, share, da: a + share * da, state.it, lengths, move)


def after_path(form: StandardForm, barrier: Barrier, state: State, trial: Point) -> tuple[Array, State]:
    search, units, moved = state.search, state.units, moved_along(barrier, state)
    v = moved.v.at[: trial.x.size].set(jnp.where(form.structure.is_pinned, trial.x, moved.v[: trial.x.size]))
    values, mu = barrier.values(trial, v), state.mu * units.objective
    moved = moved._replace(
        v=v, s=jnp.where(state.is_bold | barrier.restoring, moved.s, barrier.with_room(moved.s, values.rows))
    )
    violation, merit = barrier.merit(moved, values, mu, units)
    spreads = barrier.lifting.linear_part(trial.row_spreads, jnp.abs(v), jnp.abs(barrier.coefficients))
    rounding = tolerances.value_rounding(mu)
    noise = (
        rounding * jnp.sum((spreads + jnp.abs(values.rows)) / units.rows),
        value_noise(trial, trial.y) / units.objective + rounding * jnp.abs(merit),
    )
    y = jnp.where(barrier.restoring, 0, state.it.y + search.move.y) / units.objective
    weighed = inner(y, barrier.gaps(state.it, state.values.rows)), inner(y, barrier.gaps(moved, values.rows))
    before = search.violation, search.merit
    passes, entered = state.filter.judged(
        before, (violation, merit), search.slope, search.length, noise, weighed
    )
    accepted = trial.is_finite & search.is_sound & (passes | state.is_bold) & all_finite(merit, violation)
    # The bounds' multipliers stay within a wide band of what their slacks and mu imply.
    banded = jnp.clip(moved.z, 1e-10 * mu / moved.s, 1e10 * mu / moved.s)
    moved = moved._replace(
        z=jnp.where(barrier.is_bound & barrier.is_paired & ~state.is_bold, banded, moved.z)
    )
    it, values, filter_ = select(accepted, (moved, values, entered), (state.it, state.values, state.filter))

    is_fresh, is_nearer = search.backtracks == 0, state.error < 0.9 * state.best_error
    has_fallen = (merit < search.merit - 1e3 * noise[1]) | (violation < 0.9 * search.violation - noise[0])
    gives_up = search.is_sound & ~accepted & (search.backtracks >= _BACKTRACKS)
    is_troubled = (search.length < jnp.where(state.is_bold, _SHORT[0], _SHORT[1])) | (
        state.damping.value > _HEAVY
    )
    troubles = jnp.where(accepted, (state.troubles + 1) * is_troubled, state.troubles)
    progressed = (
        is_nearer
        | (accepted & has_fallen & ~state.is_bold)
        | (accepted & state.is_bold & (violation < 0.999 * search.violation - noise[0]))
    )
    idle = jnp.where(
        progressed, 0, state.idle + is_fresh + 5 * (gives_up | (state.mu < tolerances.last_place(mu)))
    )
    is_stuck = gives_up | (troubles >= _JAM) | (state.is_bold & (idle > PATIENCE // 3))
    least = jnp.where(state.is_bold, tolerances.flat_shift(mu), 1e-4)
    damping = select(is_fresh, state.damping.after(search.is_sound, least), state.damping)
    # A direction that had to be cut this far came from a nearly singular matrix.
    is_cut = accepted & (search.backtracks >= 3)
    raised = jnp.maximum(jnp.where(gives_up, 300, 10) * damping.value, least)
    damping = damping._replace(value=jnp.where(gives_up | is_cut, raised, damping.value))
    # The next trial moves no entry by more than the largest one's size, or it would surely fail too.
    reach = jnp.maximum(largest(state.it.v / units.variables), 1) / largest(search.move.v / units.variables)
    length = jnp.fmin(search.length / 2, reach)
    backtracks = jnp.where(search.is_sound & ~accepted & ~gives_up, search.backtracks + 1, -1)
    # Bounds that cut a step so short are too near for the violation. A larger mu pushes them off.
    is_cramped = accepted & is_fresh & ~state.is_bold & ~barrier.restoring & (search.length < _SHORT[1])
    state = state._replace(
        mu=jnp.where(is_cramped, 10 * state.mu, state.mu),
        # Rounding alone never needs this much damping, so the problem is not convex.
        is_bold=state.is_bold & ~is_stuck & (damping.value < 1e-4),
        it=it,
        values=values,
        search=search._replace(length=length, backtracks=backtracks, is_sound=jnp.array(True)),
        filter=filter_.cleared(is_stuck | is_cramped),
        damping=damping,
        best_error=jnp.where(is_nearer, state.error, state.best_error),
        troubles=troubles * ~is_stuck,
        idle=idle,
    )
    return accepted, _with_restoration(barrier, state, is_stuck, accepted)


def _with_restoration(barrier: Barrier, state: State, is_stuck: Array, accepted: Array) -> State:
    """Each restoration must end ten times nearer to feasibility than the last. If none can, none ends."""
    gaps = jnp.abs(barrier.gaps(state.it, state.values.rows)) / state.units.rows
    total, worst, zero = jnp.sum(gaps), largest(gaps), jnp.zeros_like(state.mu)
    enters = is_stuck & (worst > tolerances.real_violation(zero)) & ~barrier.restoring
    leaves = barrier.restoring & accepted & (total <= state.restored_violation)
    switched = state._replace(
        mode=jnp.int32(START),
        softness=jnp.where(enters, worst, 0),
        damping=Damping(zero, zero),
        relief=zero + tolerances.first_relief(zero),
        finish=state.finish._replace(ratios_mean=zero + jnp.inf),
        mu=jnp.where(enters, 1e-2 * worst, 1e-2),
        best_error=zero + jnp.inf,
        restored_violation=jnp.where(
            enters, 0.1 * jnp.minimum(total, state.restored_violation), state.restored_violation
        ),
        idle=jnp.int32(0),
    )
    return select(enters | leaves, switched, state)

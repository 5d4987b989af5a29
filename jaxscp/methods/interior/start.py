"""The two passes before the path: into the interior, and then a least-squares estimate of the multipliers.

A bold start also moves x, as Mehrotra's does, and lies as far inside the bounds as that took it outside.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...domains import Box
from ...form import Point, StandardForm
from ...kkt import KKT, Diagonals
from ...kkt.lifting import BELOW, EQUAL, HEAD, KINK
from ...numerics.arrays import largest, positive_or
from ...numerics.lorentz import Frame
from ...numerics.trees import select
from .barrier import Barrier
from .filter import Filter
from .state import ESTIMATE, PATIENCE, START, State

# How far inside its bounds and inequalities a careful start lies, and the largest estimate that it trusts.
_ROOM, _TRUSTED = 1e-2, 1e3


def estimating(barrier: Barrier, kkt: KKT, state: State) -> tuple[Diagonals, Array]:
    lifting, units, (_, gradient, rows) = barrier.lifting, state.units, state.values
    curvatures = jnp.where(barrier.is_bounded | ~state.is_bold, 1, 1e-6) * units.pulls / units.variables
    heads, softness = lifting.span(HEAD), units.rows / units.multipliers
    frame = Frame(jnp.zeros(barrier.cones.labels.size, rows.dtype), *[softness[heads]] * 3)
    compliances = softness[: heads.start].at[lifting.span(EQUAL)].set(0)
    diagonals = Diagonals(curvatures, compliances, frame, barrier.fixed, jnp.zeros(rows.shape, bool))
    return diagonals, kkt.right_side(
        -gradient, jnp.where(state.is_bold, -rows.at[lifting.span(BELOW)].max(0), 0)
    )


def starting_point(form: StandardForm, barrier: Barrier, state: State, length: Array) -> Array:
    x, domain, part = state.it.v[: form.layout.size], form.prox.domain, form.prox.domain_part
    if domain is not None:
        drawn = part.put(x, domain.drawn_in(part.take(x), _ROOM, jnp.minimum(length, 1)))
        x = jnp.where(state.mode == START, drawn, x)
    if not form.structure.is_quadratic or not (domain is None or isinstance(domain, Box)):
        return x
    v = state.it.v + state.search.move.v
    moved = barrier.inside(v, _outside_bounds(barrier, state) * state.units.variables, 0.25)[: x.size]
    return jnp.where(state.is_bold & (state.mode == ESTIMATE) & state.search.is_sound, moved, x)


def _outside_bounds(barrier: Barrier, state: State) -> Array:
    x, size = state.it.v + state.search.move.v, barrier.lower.size
    outside = jnp.maximum(barrier.lower - x[:size], x[:size] - barrier.upper) / state.units.variables[:size]
    return jnp.maximum(1.5 * jnp.max(outside, initial=0), 1)


def _barrier_share(barrier: Barrier, gradient: Array) -> Array:
    """The bounds of a fine grid, each with the usual weight, would swamp an objective of a few variables."""
    total = jnp.sum(jnp.abs(gradient)) + barrier.lifting.counts[KINK]
    return jnp.where(
        total > 0, jnp.minimum(3 * jnp.maximum(total, 1) / positive_or(barrier.pair_count, 1), 1), 1
    )


def after_start(form: StandardForm, barrier: Barrier, state: State, trial: Point) -> tuple[Array, State]:
    lifting, units, move, is_estimate = (
        barrier.lifting,
        state.units,
        state.search.move,
        state.mode == ESTIMATE,
    )
    v = lifting.completed(trial.x, trial.rows)
    values, y = barrier.values(trial, v), move.y
    is_equality = np.arange(y.size) < lifting.counts[EQUAL]
    y = jnp.where(state.is_bold | (is_equality & (largest(y / units.multipliers) <= _TRUSTED)), y, 0)
    accepted = trial.is_finite & state.search.is_sound
    share = jnp.where(is_estimate & accepted, _barrier_share(barrier, values.gradient / units.pulls), 1)
    pull, room, force = jnp.zeros_like(v), jnp.full_like(state.mu, _ROOM), share
    if form.structure.is_quadratic:
        rows, pulls = values.rows / units.rows, jnp.where(barrier.is_bounded, -move.v / units.variables, 0)
        outside = jnp.concatenate(
            [rows[lifting.span(BELOW)], -barrier.cones.spectrum(rows[barrier.in_cones])[1]]
        )
        bold_room = jnp.maximum(_outside_bounds(barrier, state), 1.5 * jnp.max(outside, initial=0))
        bold_force = jnp.maximum(largest(pulls), largest(jnp.where(is_equality, 0, y / units.multipliers)))
        bold = pulls * units.pulls, bold_room, jnp.maximum(bold_force, 1)
        pull, room, force = select(state.is_bold, bold, (pull, room, force))
    it = barrier.centred(v, y, values.rows, pull, units, room, force)
    # The first pass has no units yet, and only places v.
    it = select(is_estimate, it, state.it._replace(v=v, y=jnp.zeros_like(y)))
    scale = jnp.maximum(jnp.sum(jnp.abs(barrier.gaps(it, values.rows) / units.rows)), 1)
    mean = barrier.mean_product(it.s, it.z, it.cone_slack, it.y) / units.objective
    it, values = select(accepted, (it, values), (state.it, state.values))
    return accepted, state._replace(
        mode=state.mode + accepted,
        is_bold=state.is_bold & accepted,
        it=it,
        values=values,
        search=state.search._replace(backtracks=jnp.int32(-1), is_sound=jnp.array(True)),
        filter=Filter.empty(scale),
        mu=state.mu * jnp.where(state.is_bold, 1, share),
        first_mu=positive_or(mean, jnp.inf),
        idle=state.idle + jnp.where(accepted, 0, PATIENCE // 3),
    )

"""The last steps of a conic problem's path.

Off the central path a cone's slack and multiplier miss their directions by √mu, and on it by mu. So once only
that is left to mend, plain steps centre the iterate after each fall of mu. At a degenerate solution the miss
stays √mu. The path then ends, and the certificate judges the duality gap.
"""

import jax.numpy as jnp
from jax import Array

from ...form.optimality import Assessment
from ...numerics import tolerances
from ...numerics.arrays import inner
from ...numerics.trees import select
from .barrier import BarrierProblem, Errors
from .state import PATIENCE, REFRESH, Endgame, State

# A fall of mu and the centring after it must lower the residual by this factor, or the path ends.
_GAIN = 2
# If the residual rises by this factor, rounding has taken over.
_SETBACK = 1e3
# The gap is relative to the cost, but to no less than this share of the cost's unit.
_LEAST_COST = 1e-2


def unless_centring(
    barrier: BarrierProblem, state: State, errors: Errors, assessment: Assessment, predicts: Array
) -> tuple[State, Array]:
    """`state`, and whether the next step still `predicts`."""
    miss = assessment.error
    last = state.endgame
    values = state.values
    cost = jnp.minimum(jnp.abs(values.objective), inner(jnp.abs(values.gradient), jnp.abs(state.it.v)))
    gap = state.mu * barrier.pair_count / jnp.maximum(cost, _LEAST_COST)
    # Where large slopes cancel, only the scaled error shows that nothing but rounding is left.
    is_stationary = (assessment.stationarity <= assessment.tol) | (
        errors.dual <= tolerances.scaled_rounding(miss)
    )
    is_late = predicts & is_stationary & (jnp.maximum(gap, assessment.feasibility) <= assessment.tol)
    is_late &= ~state.restoration.is_on
    centres = is_late & (miss < last.centring / 2)
    ends_round = is_late & ~centres
    is_best = is_late & (miss < last.least)
    was_late = last.least < jnp.inf
    is_futile = miss > last.centred / _GAIN
    endgame = Endgame(
        best=select(is_best, state.it, last.best),
        least=jnp.where(is_best, miss, last.least),
        centring=jnp.where(centres, miss, jnp.where(predicts, jnp.inf, last.centring)),
        centred=jnp.where(ends_round, miss, last.centred),
        is_over=(ends_round & is_futile) | (predicts & was_late & (miss > _SETBACK * last.least)),
    )
    return state._replace(endgame=endgame), predicts & ~centres


def unless_ended(state: State, gives_up: Array) -> tuple[State, Array]:
    """`state`, and whether it still `gives_up` for a new start. That would gain nothing so late."""
    last = state.endgame
    ends = last.is_over | (gives_up & (last.least < jnp.inf))
    ended = state._replace(stage=jnp.int32(REFRESH), it=last.best, stall_count=jnp.int32(2 * PATIENCE))
    return select(ends, ended, state), gives_up & ~ends

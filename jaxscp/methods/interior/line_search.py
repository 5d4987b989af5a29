"""Judging a trial: step A-5 with its second-order correction, the watchdog, and the soft restoration."""

import jax.numpy as jnp
from jax import Array

from ...numerics import tolerances
from ...numerics.arrays import all_finite, largest
from ...numerics.trees import select
from .barrier import BarrierProblem, Iterate, Values
from .state import DIRECTION, FAILED, SEARCH, State, Trials

# p_max, the most second-order corrections of one trial, and κ_soc, the factor by which each must lower θ.
_CORRECTIONS = 4
_KAPPA_SOC = 0.99
# After this many shortened steps in a row, the watchdog starts (section 3.2).
_WATCHDOG_TRIGGER = 10
# It then accepts this many whole steps on trust.
_WATCHDOG_STEPS = 3
# κ_F of section 3.3, by which a step of the soft restoration must lower the optimality error.
_KAPPA_F = 0.9999
# The most such steps in a row.
_SOFT_STEPS = 10
# κ_Σ of (16): a bound's multiplier stays within this factor of mu over its slack.
_KAPPA_SIGMA = 1e10


def judged(
    barrier: BarrierProblem, state: State, trial: Iterate, values: Values, is_finite: Array, is_curved: bool
) -> State:
    """`state` after a trial: at the new iterate, or else about to correct or shorten the step.

    `is_curved` says that some row is not affine, without which no correction can help.
    """
    origin, trials, search, mu = state.origin, state.trials, state.search, state.mu
    # θ_max bounds how far the linearised rows may be wrong, even where that gives an inequality room.
    is_finite &= state.filter.is_within_reach(barrier.theta(trial, values.rows))
    trial = barrier.with_room(trial, values.rows)
    theta, phi = barrier.merit(trial, values, mu)
    is_finite &= all_finite(theta, phi)
    # Rounding error is not held against a trial. But it must not pass one that keeps a real violation.
    is_feasible = origin.reference.theta - values.noise[0] <= tolerances.real_violation(mu)
    phi_noise = values.noise[1] * is_feasible + tolerances.value_rounding(mu) * jnp.abs(phi)
    seen = jnp.maximum(theta - values.noise[0], 0), phi - phi_noise
    is_soft = trials.soft > 0
    is_watched = trials.shortened >= _WATCHDOG_TRIGGER
    is_corrected = trials.corrections > 0
    alpha = jnp.where(is_corrected | is_watched, origin.search.alpha, search.alpha)
    is_sufficient = is_finite & state.filter.is_sufficient(origin.reference, *seen, alpha)
    passes = is_sufficient & state.filter.admits(*seen)

    is_softly_better = is_soft & (trials.soft <= _SOFT_STEPS)
    is_softly_better &= barrier.errors(trial, values, mu).total <= _KAPPA_F * origin.error
    is_trusted = is_watched & ~is_soft & (trials.tentative < _WATCHDOG_STEPS)
    accepted = passes | (is_finite & (is_softly_better | is_trusted))

    switches, descends = origin.reference.descends(seen[1], alpha)
    is_f_type = switches & descends
    taken = state._replace(
        stage=jnp.int32(DIRECTION),
        it=_with_banded_multipliers(barrier, trial, mu),
        values=values,
        filter=state.filter.augmented(passes & ~is_f_type, origin.reference).after_step(trials.was_blocked),
        trials=Trials.none(trial.y)._replace(
            shortened=jnp.where(
                passes, (trials.shortened + 1) * ((trials.refused > 0) & ~is_corrected), trials.shortened
            ),
            tentative=(trials.tentative + 1) * (~passes & is_trusted),
            soft=(trials.soft + 1) * (~passes & is_soft),
        ),
    )

    # Steps.
    is_first = (trials.refused == 0) & (theta >= origin.reference.theta) & (theta > values.noise[0])
    keeps_gaining = (trials.corrections < _CORRECTIONS) & (theta <= _KAPPA_SOC * trials.theta_soc)
    corrects = (
        is_curved & is_finite & ~is_watched & ~is_soft & jnp.where(is_corrected, keeps_gaining, is_first)
    )
    gaps = barrier.gaps(state.it, state.values.rows)
    correction = search.alpha * (gaps + trials.correction) + barrier.gaps(trial, values.rows) - gaps

    shorter = origin.search.shortened(alpha / 2)
    reach = largest(origin.search.move.v / (1 + jnp.abs(origin.it.v))) * shorter.alpha
    is_too_short = shorter.alpha < state.filter.alpha_min(origin.reference)
    is_too_short |= ~(reach > tolerances.last_place(mu))
    turns_soft = is_too_short & ~corrects
    refused = state._replace(
        stage=jnp.where(is_soft, FAILED, jnp.where(corrects, DIRECTION, SEARCH)).astype(jnp.int32),
        it=origin.it,
        values=origin.values,
        search=select(turns_soft, origin.search.softened(), shorter),
        trials=Trials(
            refused=trials.refused + 1,
            was_blocked=is_sufficient,
            corrections=(trials.corrections + 1) * corrects,
            correction=jnp.where(corrects, correction, 0),
            theta_soc=theta,
            shortened=trials.shortened * ~is_watched,
            tentative=0 * trials.tentative,
            soft=turns_soft.astype(jnp.int32),
        ),
    )
    step_kind = jnp.where(is_f_type, ord("f"), ord("h")) - (ord("a") - ord("A")) * is_corrected
    step_kind = jnp.where(passes, step_kind, jnp.where(is_soft, ord("s"), ord("w")))
    return select(accepted, taken._replace(step_kind=step_kind.astype(jnp.int32)), refused)


def _with_banded_multipliers(barrier: BarrierProblem, it: Iterate, mu: Array) -> Iterate:
    """The safeguard (16), which keeps the primal-dual Hessian near the primal one."""
    banded = jnp.clip(it.z, mu / it.s / _KAPPA_SIGMA, mu / it.s * _KAPPA_SIGMA)
    return it._replace(z=jnp.where(barrier.is_variable & barrier.is_paired, banded, it.z))

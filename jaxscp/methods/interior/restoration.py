"""The feasibility restoration phase (section 3.3): the same method, on the ℓ1 norm of the violation."""

import jax.numpy as jnp
from jax import Array

from ...form import Point
from ...numerics import tolerances
from ...numerics.arrays import largest
from ...numerics.probes import probe_like
from ...numerics.trees import select
from .barrier import RHO, SIDES, BarrierProblem, Iterate
from .filter import Filter
from .state import PATIENCE, REFRESH, SEEN, SOUGHT, LiftedProblem, Restoration, State

# κ_resto: the phase ends once θ has fallen to this share of its first value.
_KAPPA_RESTO = 0.9
# A start of perfect symmetry can be a saddle of the violation. So the anchor is this share of v away from it.
_OFFSET = 1e-2


def after_failure(problem: LiftedProblem, state: State) -> State:
    """The line search has failed. That begins the restoration or, within it, resets its slacks."""
    barrier = problem.barrier(state)
    it = state.it
    rows = state.values.rows
    worst = largest(barrier.gaps(it, rows))
    was_on = state.restoration.is_on
    begins = ~was_on & (worst > tolerances.real_violation(worst))
    # So near its end, the restoration keeps its multipliers, which are the evidence of infeasibility.
    has_ended = was_on & (state.mu < tolerances.nearly_restored_mu(worst))
    anchor = it.v + _OFFSET * jnp.maximum(jnp.abs(it.v), 1) * probe_like(it.v)
    reference = state.origin.reference
    # A search for a feasible point ends only at one.
    is_sought = state.feasibility == SOUGHT
    theta = jnp.where(is_sought, barrier.theta(it, rows), reference.theta)
    outer = state.filter.augmented(~is_sought, reference)
    left = Restoration(begins, anchor, theta * ~is_sought, outer, state.mu)
    # With affine rows the least violation is a conic problem, whose multipliers are as large as the penalty.
    is_convex = begins & problem.may_be_convex
    mu = jnp.where(begins, jnp.maximum(state.mu, worst * jnp.where(is_convex, RHO, 1)), state.mu)
    state = state._replace(
        restoration=select(was_on, state.restoration, left),
        sides=problem.sides(state.units, was_on | begins),
        mu=mu,
        filter=select(begins, Filter.empty(theta), state.filter.cleared(True)),
        feasibility=jnp.where(is_sought, SEEN, state.feasibility),
        is_convex=is_convex,
        kappa=mu,
        first_mu=mu,
        delta_w=0 * state.delta_w,
        best_errors=jnp.where(begins, jnp.inf, state.best_errors),
        stall_count=jnp.where(
            begins, 0, state.stall_count + jnp.where(has_ended, 2 * PATIENCE, PATIENCE // 5)
        ),
    )
    elastic = problem.barrier(state)
    centred = _centred(elastic, _released(elastic, barrier, it, rows, state.mu), rows, state.mu)
    return state.at(REFRESH, select(state.restoration.is_on & ~has_ended, centred, it))


def has_stepped(state: State) -> Array:
    """Whether the restoration's line search took a step in the last pass. Such steps have a kind."""
    return state.restoration.is_on & (state.step_kind > ord(" "))


def after_step(problem: LiftedProblem, point: Point, state: State) -> State:
    """The regular phase goes on from the first iterate that is less violating and that its filter admits."""
    left = state.restoration
    outside = state._replace(
        restoration=left._replace(is_on=jnp.array(False)), sides=problem.sides(state.units, False), mu=left.mu
    )
    regular = problem.barrier(outside)
    it = state.it._replace(v=jnp.where(problem.lifting.is_elastic, 0, state.it.v))
    values = regular.values(point, it)
    it = _centred(regular, regular.with_room(it, values.rows), values.rows, left.mu)
    theta, phi = regular.merit(it, values, left.mu)
    is_admitted = left.filter.admits(theta, phi)
    is_feasible = largest(regular.gaps(it, values.rows)) <= _KAPPA_RESTO * tolerances.real_violation(phi)
    resumed = outside.at(REFRESH, it)._replace(
        is_convex=jnp.array(False),
        filter=left.filter.cleared(~is_admitted),
        delta_w=0 * state.delta_w,
        best_errors=state.best_errors + jnp.inf,
        stall_count=0 * state.stall_count,
    )
    is_enough = ((theta <= _KAPPA_RESTO * left.theta) & is_admitted) | is_feasible
    return select(has_stepped(state) & is_enough, resumed, state)


def _released(
    elastic: BarrierProblem, regular: BarrierProblem, it: Iterate, rows: Array, mu: Array
) -> Iterate:
    """`it` with the cones' slacks on their rows, and with slacks for the bounds that only this phase has."""
    lifting = elastic.lifting
    lift = elastic.lifts(rows, mu / RHO, 1 + _OFFSET)
    v = it.v.at[lifting.elastic].add(lift[lifting.elastic_cones])
    is_new = elastic.is_paired & ~regular.is_paired & elastic.is_variable
    v = jnp.where(jnp.any(is_new, axis=0)[: v.size], elastic.inside(v, jnp.minimum(mu / RHO, _OFFSET)), v)
    s = jnp.where(is_new, jnp.maximum(elastic.distances(v), tolerances.last_place(v)), it.s)
    return it._replace(v=v, s=s, cone_slack=elastic.cone_slacks(rows, lift))


def _centred(barrier: BarrierProblem, it: Iterate, rows: Array, mu: Array) -> Iterate:
    """`it` with each product at mu, and with the best slacks (33) for each row that has two."""
    cones = barrier.cones
    lower, upper = barrier.bounds
    has_two = barrier.is_ranged_row
    half = barrier.on_pairs(0 * it.v, rows) / 2
    least = mu / (upper - lower)
    best = least + least**2 / (jnp.hypot(least, half) + jnp.abs(half)) + jnp.maximum(-2 * SIDES * half, 0)
    s = jnp.where(has_two, best, it.s)
    z = jnp.where(has_two, mu / s, jnp.minimum(mu / s, RHO))
    y = jnp.where(barrier.is_paired[0], lower + z[0], 0)[barrier.size :]
    return it._replace(y=jnp.append(y, -mu * cones.central(it.cone_slack)), s=s, z=z)

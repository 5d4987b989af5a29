"""Steps for a convex quadratic cost with affine rows: Mehrotra's (1992), with no line search.

They are taken in the homogeneous embedding, with the proximal weight of Schwan and others (2023). Whether the
cost is convex is found out on the way. If it is not, or if the steps jam, the filter method starts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...kkt import KKT, Diagonals
from ...kkt.regularisation import convex_shifts
from ...kkt.system import Shifts
from ...numerics import tolerances
from ...numerics.arrays import largest, typical
from ...numerics.trees import select
from .barrier import BarrierProblem, Iterate
from .direction import NewtonSystem, Search, Targets
from .embedding import Embedding, with_ray
from .endgame import unless_ended
from .inertia import FIRST
from .state import DIRECTION, PATIENCE, SEARCH, State

# Rounding alone never needs a shift this large, so beyond it the cost is not convex.
LARGEST_SHIFT = FIRST
# A step this short counts as five without progress.
_SHORT = 1e-4

# From targets, and whether they are the predictor's, to the move and the rest of its `Outcome`.
Solved = Callable[[Targets, Any], tuple[Iterate, Array, Array]]
# An `Advance`, and the rest of the last solve's `Outcome`.
Attempt = tuple[Any, ...]


class Advance(NamedTuple):
    """A step, and the embedding's part of the `State` after it."""

    search: Search
    kappa: Array
    ray: Any


class _Solves(NamedTuple):
    left: Array
    targets: Targets
    last_target: Array  # of τ κ
    tau_move: Iterate
    attempt: Attempt


def shifts(barrier: BarrierProblem, kkt: KKT, diagonals: Diagonals, state: State, least: Array) -> Shifts:
    """The regularisation of a convex step, with a proximal weight that falls with mu."""
    on_path = state.stage == DIRECTION
    # It keeps multipliers that are not unique from drifting off.
    proximal = tolerances.first_proximal(least) * jnp.minimum(state.mu / state.first_mu, 1) * on_path
    v, y, *_ = state.it
    has_barrier = barrier.has_barrier & on_path
    own = convex_shifts(kkt, diagonals, v, has_barrier, least, typical(y))
    # The iterate must be free to grow by decades or to run along a ray, so a step of its size costs little.
    weights = jnp.concatenate(
        [jnp.full_like(each, proximal / jnp.maximum(largest(each), 1)) for each in (v, y)]
    )
    return own._replace(
        kept=jnp.where(on_path, weights, own.kept), factored=jnp.maximum(own.factored, weights)
    )


def embedded(system: NewtonSystem, solved: Solved, state: State, predicts: Array, tau: Array) -> Attempt:
    """The plain step or, if it `predicts`, three solves: for τ's move, the predictor and the corrector."""
    embedding = Embedding(system, state.kappa)
    zero = jnp.zeros_like(state.mu)
    affine = jax.tree.map(jnp.zeros_like, embedding.tau_targets)

    def along_tau(move: Iterate, carry: _Solves) -> _Solves:
        step, *outcome = carry.attempt
        step = step._replace(ray=embedding.free_ray(move.v, state))
        return carry._replace(targets=affine, tau_move=move, attempt=(step, *outcome))

    def searched(move: Iterate, carry: _Solves) -> _Solves:
        whole = embedding.completed(move, carry.tau_move, carry.targets, carry.last_target)
        inverse_step = system.inverse_step(select(predicts, whole.rest, move))
        alpha = embedding.alpha(whole, inverse_step, carry.left > 1)
        step = select(
            predicts, embedding.stepped(whole, alpha), (Search.within(move, inverse_step, tau), state.kappa)
        )
        targets, last_target = embedding.corrector(whole, alpha)
        return carry._replace(
            targets=targets,
            last_target=last_target,
            attempt=(Advance(*step, carry.attempt[0].ray), *carry.attempt[1:]),
        )

    def one_solve(carry: _Solves) -> _Solves:
        move, *outcome = solved(carry.targets, carry.left == 2)
        carry = carry._replace(attempt=(carry.attempt[0], *outcome))
        return jax.lax.cond(carry.left == 3, along_tau, searched, move, carry)._replace(left=carry.left - 1)

    targets = select(predicts, embedding.tau_targets, system.targets(state.mu))
    first = _Solves(jnp.where(predicts, 3, 1), targets, zero, state.search.move, _blank(state))
    return jax.lax.while_loop(lambda carry: carry.left > 0, one_solve, first).attempt


def _blank(state: State) -> Attempt:
    return Advance(state.search, state.kappa, state.ray), jnp.array(False), state.values.noise


def unless_jammed(state: State, has_inertia: Array) -> State:
    """`state` or, if these steps make no progress or the cost proves not convex, a new start."""
    is_short = state.is_convex & (state.stage == SEARCH) & (state.search.alpha < _SHORT)
    state = state._replace(stall_count=state.stall_count + 4 * is_short)
    gives_up = state.is_convex & (~has_inertia | (state.stall_count > 2 * PATIENCE // 3))
    # The least violation is a conic problem too. Its steps go on to their end.
    is_restoring = state.restoration.is_on
    state, has_ray = with_ray(state)
    state, gives_up = unless_ended(
        state._replace(stall_count=state.stall_count + 2 * PATIENCE * (gives_up & is_restoring)),
        gives_up | has_ray,
    )
    return state.restarted(gives_up & ~is_restoring, has_inertia | has_ray)

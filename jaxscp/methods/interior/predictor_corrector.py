"""Steps for a convex quadratic cost with affine rows: Mehrotra's (1992), with no line search.

The proximal weight is that of Schwan and others (2023). Whether the cost is convex is data, so it is found
out on the way. If it is not, or if the steps jam, as without a feasible point, the filter method starts.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ...kkt import KKT, Diagonals
from ...kkt.regularisation import convex_shifts
from ...kkt.system import Shifts
from ...numerics import tolerances
from .barrier import Barrier
from .direction import NewtonSystem, Search, Targets
from .inertia import FIRST
from .state import DIRECTION, PATIENCE, SEARCH, State

# Rounding alone never needs a shift this large, so beyond it the cost is not convex.
LARGEST_SHIFT = FIRST
# A step this short counts as five without progress.
_SHORT = 1e-4


def shifts(barrier: Barrier, kkt: KKT, diagonals: Diagonals, state: State, least: Array) -> Shifts:
    on_path = state.stage == DIRECTION
    # It keeps multipliers that are not unique from drifting off.
    proximal = tolerances.first_proximal(least) * jnp.minimum(state.mu / state.first_mu, 1)
    has_barrier = jnp.any(barrier.is_paired, axis=0)[: barrier.size] & on_path
    return convex_shifts(kkt, diagonals, state.it.v, has_barrier, jnp.where(on_path, proximal, 0), least)


def corrected(
    system: NewtonSystem, solved: Callable[[Targets, Array], Any], mu: Array, predicts: Array, like: Any
) -> Any:
    """What `solved` gives for the corrector's targets. Its second argument marks the predictor."""

    def one_solve(carry: Any) -> Any:
        left, targets, _ = carry
        result = solved(targets, left > 1)
        search: Search = result[0]
        predicted = system.barrier.mean_product(search.trial(system.barrier, system.it))
        lower = jnp.maximum(mu * jnp.clip(predicted / mu, 0, 1) ** 3, tolerances.least_mu(mu))
        return left - 1, system.targets(lower, search.move), result

    # A loop of one or two trips keeps the program to one copy of the solve.
    first = 1 + predicts.astype(jnp.int32), system.targets(jnp.where(predicts, 0, mu)), like
    return jax.lax.while_loop(lambda carry: carry[0] > 0, one_solve, first)[2]


def unless_jammed(state: State, has_inertia: Array) -> State:
    """`state`, or a new start for the filter method."""
    idle = state.idle + 4 * (state.is_convex & (state.stage == SEARCH) & (state.search.length < _SHORT))
    gives_up = state.is_convex & (~has_inertia | (idle > 2 * PATIENCE // 3))
    return state._replace(idle=idle).restarted(gives_up, has_inertia)

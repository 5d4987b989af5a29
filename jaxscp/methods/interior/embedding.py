"""The homogeneous embedding of a conic problem (Andersen and Ye, 1999; Goulart and Chen, 2024).

It multiplies the data by one more unknown τ, whose pair κ is the duality gap. Any start then suits it, and
without a solution τ falls to zero along a ray. Every iterate is divided by its τ here. So a step of the
embedding is an ordinary one, plus dτ times the `tau_move`, which is Newton's step for the targets −s z.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...numerics import tolerances
from ...numerics.arrays import inner, largest
from .barrier import Iterate
from .direction import NewtonSystem, Search, Targets
from .state import DIRECTION, REFRESH, SEEN, LiftedProblem, State

# As in SDPT3, a step goes the first share of the way to a near boundary, and the second to a far one.
_SHORT_SHARE = 0.8
_LONG_SHARE = 0.99


class Move(NamedTuple):
    rest: Iterate  # of the iterate over τ
    tau: Array
    kappa: Array


class Embedding:
    def __init__(self, system: NewtonSystem, kappa: Array):
        self.system = system
        self.kappa = kappa
        it = system.it
        self.tau_targets = Targets(-it.s * it.z, -it.cone_slack, jnp.zeros_like(kappa))
        self.gap = kappa - self._total(self.tau_targets)
        self.mu = self.gap / (system.barrier.pair_count + 1)

    def _total(self, targets: Targets) -> Array:
        barrier = self.system.barrier
        y = self.system.it.y
        return jnp.sum(targets.pairs, where=barrier.is_paired) - inner(targets.cones, y[barrier.first_cone :])

    def _work(self, move: Iterate) -> Array:
        dual, primal = self.system.residuals()
        return inner(move.v, dual) - inner(move.y, primal)

    def completed(self, move: Iterate, tau_move: Iterate, targets: Targets, last_target: Array) -> Move:
        """With the dτ at which the gap's residual falls as the others do. `last_target` is that of τ κ."""
        excess = self._total(targets) + last_target - targets.kept * self.gap
        tau = (excess + self._work(move)) / (self.gap - self._work(tau_move))
        rest = jax.tree.map(lambda own, along: own + tau * along, move, tau_move)
        return Move(rest, tau, last_target - self.kappa * (1 + tau))

    def free_ray(self, dv: Array, state: State) -> Array:
        """The direction of `dv` if the cost falls along it and nothing resists, or else the last ray.

        The KKT matrix is then singular, and rounding would stop τ long before it has vanished.
        """
        kkt = self.system.kkt
        fall = -inner(state.values.gradient, dv)
        resisted = jnp.concatenate([kkt.jprod(dv), kkt.hprod(dv), dv * self.system.barrier.has_barrier])
        is_free = (fall > tolerances.vanished_tau(dv) * largest(resisted)) & ~state.restoration.is_on
        return jnp.where(is_free, _direction(dv, state), state.ray)

    def alpha(self, move: Move, inverse_step: Array, is_predictor: Array) -> Array:
        """The step's length. `inverse_step` is that of `move.rest`."""
        nearest = jnp.maximum(jnp.max(inverse_step, initial=0) - move.tau, -move.kappa / self.kappa)
        share = jnp.where(
            is_predictor, 1, _SHORT_SHARE + (_LONG_SHARE - _SHORT_SHARE) / jnp.maximum(nearest, 1)
        )
        return share / jnp.maximum(nearest, share)

    def corrector(self, predicted: Move, alpha: Array) -> tuple[Targets, Array]:
        """The corrector's targets, and that of τ κ."""
        sigma = (1 - alpha) ** 3
        mu = jnp.maximum(sigma * self.mu, tolerances.least_mu(alpha))
        whole = jax.tree.map(lambda own, at: own + predicted.tau * at, predicted.rest, self.system.it)
        return self.system.targets(mu, whole)._replace(kept=sigma), mu - predicted.tau * predicted.kappa

    def stepped(self, move: Move, alpha: Array) -> tuple[Search, Array]:
        """The step, and κ after it."""
        tau = 1 + alpha * move.tau
        return Search(move.rest, *[alpha / tau] * 3), (self.kappa + alpha * move.kappa) / tau


def with_ray(state: State) -> tuple[State, Array]:
    """Whether τ has vanished beside κ, or beside the cost's fall along a ray, which `state` then keeps."""
    v = state.it.v
    gradient = state.values.gradient
    fall = -inner(gradient, v)
    huge = tolerances.vanished_tau(v) * jnp.maximum(state.first_mu, 1)
    ended = state.is_convex & ~state.restoration.is_on
    ended &= jnp.maximum(state.kappa, jnp.minimum(fall, -state.values.objective)) > huge
    falls = fall > tolerances.farkas(v) * state.kappa
    ray = jnp.where(ended & falls, _direction(v, state), state.ray)
    return state._replace(ray=ray), state.is_convex & ~state.restoration.is_on & (ended | (largest(ray) > 0))


def _direction(v: Array, state: State) -> Array:
    direction = jnp.where(jnp.abs(v) > tolerances.distinct(v) * largest(v), v * state.units.variables, 0)
    return direction / largest(direction)


def along_ray(problem: LiftedProblem, state: State) -> State:
    """Once a feasible point is known, it goes so far along a kept ray that the engine will check that."""
    is_due = (state.stage == DIRECTION) & (state.feasibility == SEEN) & ~state.restoration.is_on
    is_due &= largest(state.ray) > 0
    ones = jnp.ones_like(state.first_x)
    size = largest(jnp.concatenate([state.first_x, ones, 1 / problem.form.prox.unscaled(ones)]))
    distance = 1e2 * tolerances.runaway(size) * size / largest(state.ray[: ones.size])
    return state._replace(
        stage=jnp.where(is_due, REFRESH, state.stage),
        it=state.it._replace(
            v=state.it.v + jnp.where(is_due, distance * state.ray / state.units.variables, 0)
        ),
        ray=jnp.where(is_due, 0, state.ray),
    )

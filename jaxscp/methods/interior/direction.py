"""Newton's step (11) on the barrier problem's optimality conditions, and how far it may go (15)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...kkt import KKT, Diagonals
from ...kkt.barriers import Scalings
from ...numerics.flat import join
from .barrier import SIDES, BarrierProblem, Iterate


class Targets(NamedTuple):
    """What the products of slacks and multipliers should be after a step."""

    pairs: Array
    cones: Array  # as in `Scaling.target`
    kept: Array  # the share of the residuals that the step leaves


class Search(NamedTuple):
    """A direction, and the lengths of a step along it."""

    move: Iterate
    alpha: Array  # the length for v and the slacks
    alpha_z: Array  # for the multipliers that have a bound
    alpha_y: Array  # for the equalities' multipliers

    @classmethod
    def within(cls, move: Iterate, inverse_step: Array, tau: Any) -> "Search":
        """With the longest steps that keep 1 − `tau` of every slack and multiplier."""
        alpha, alpha_z = tau / jnp.maximum(inverse_step, tau)
        return cls(move, alpha, alpha_z, alpha)

    def shortened(self, alpha: Array) -> "Search":
        return self._replace(alpha=alpha, alpha_y=alpha)

    def softened(self) -> "Search":
        """This search with one length for every unknown, as the soft restoration takes it."""
        alpha = jnp.minimum(self.alpha, self.alpha_z)
        return Search(self.move, alpha, alpha, alpha)

    def trial(self, barrier: BarrierProblem, it: Iterate) -> Iterate:
        is_bounded = jnp.pad(
            barrier.is_paired[0, barrier.size :], (0, it.cone_slack.size), constant_values=True
        )
        y_length = jnp.where(is_bounded, self.alpha_z, self.alpha_y)
        lengths = Iterate(self.alpha, y_length, self.alpha, self.alpha_z, self.alpha)
        return jax.tree.map(lambda a, share, da: a + share * da, it, lengths, self.move)


class NewtonSystem:
    """The optimality conditions at an iterate, with the pairs eliminated.

    `damping` is the result of `BarrierProblem.damping`.
    """

    def __init__(
        self, barrier: BarrierProblem, kkt: KKT, it: Iterate, grad_lag: Array, rows: Array, damping: Any
    ):
        self.barrier = barrier
        self.kkt = kkt
        self.it = it
        self.rows = rows
        self.grad_lag = grad_lag + damping[0]
        self.row_damping = damping[1]
        # One side of each pair is its unknown's distance from the bound. The other is eliminated.
        self.own = jnp.where(barrier.is_variable, it.s, it.z)
        self.other = jnp.where(barrier.is_variable, it.z, it.s)
        self.primal_diagonal, self.dual_diagonal = barrier.summed(self.other / self.own, 1)
        self.scalings = Scalings(barrier.cones, it.cone_slack, -it.y[barrier.first_cone :])

    @property
    def diagonals(self) -> Diagonals:
        return Diagonals(self.primal_diagonal, self.dual_diagonal, self.scalings.frames, self.barrier.is_held)

    def residuals(self) -> tuple[Array, Array]:
        """The residuals of the dual equations, and of the primal ones."""
        barrier = self.barrier
        dual = jnp.where(barrier.is_fixed[: barrier.size], 0, self.grad_lag - barrier.summed(self.it.z)[0])
        return dual, barrier.gaps(self.it, self.rows)

    def targets(self, mu: Array, predicted: Iterate | None = None) -> Targets:
        """The products at `mu`, with Mehrotra's second-order term if a step has been `predicted`."""
        if predicted is None:
            return Targets(jnp.full_like(self.it.s, mu), self.scalings.target(mu), jnp.zeros_like(mu))
        moves = predicted.cone_slack, -predicted.y[self.barrier.first_cone :]
        return Targets(mu - predicted.s * predicted.z, self.scalings.target(mu, moves), jnp.zeros_like(mu))

    def right_sides(self, targets: Targets) -> tuple[Array, Array]:
        from_bounds, from_slacks = self.barrier.summed(targets.pairs / self.own)
        dual, primal = self.residuals()
        second = (
            join([self.dual_diagonal * self.row_damping - from_slacks, targets.cones], from_bounds.dtype)
            - self.rows
        )
        return from_bounds - self.grad_lag + targets.kept * dual, second + targets.kept * primal

    def move(self, targets: Targets, dv: Array, dy: Array) -> Iterate:
        """The whole step, with the moves of the eliminated slacks and multipliers recovered (12)."""
        barrier, it = self.barrier, self.it
        dy += jnp.pad(self.row_damping, (0, it.cone_slack.size))
        own = jnp.where(barrier.is_paired, SIDES * barrier.on_pairs(dv, dy), 0)
        other = jnp.where(barrier.is_paired, (targets.pairs - self.other * own) / self.own - self.other, 0)
        ds, dz = jnp.where(barrier.is_variable, own, other), jnp.where(barrier.is_variable, other, own)
        if not barrier.cones.count:
            return Iterate(dv, dy, ds, dz, it.cone_slack)
        gaps = self.rows[barrier.first_cone :] - it.cone_slack
        return Iterate(dv, dy, ds, dz, self.kkt.jprod(dv)[barrier.first_cone :] + (1 - targets.kept) * gaps)

    def inverse_step(self, move: Iterate) -> Array:
        """One over the steps that would take a slack, and a multiplier, to the boundary."""
        by_pairs = jnp.stack([jnp.max(-move.s / self.it.s), jnp.max(-move.z / self.it.z)])
        if not self.barrier.cones.count:
            return by_pairs
        return jnp.maximum(
            by_pairs, self.scalings.inverse_step(move.cone_slack, -move.y[self.barrier.first_cone :])
        )

    def search(self, move: Iterate, tau: Any) -> Search:
        return Search.within(move, self.inverse_step(move), tau)

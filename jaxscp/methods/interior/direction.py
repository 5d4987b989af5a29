"""Newton's step (11) on the barrier problem's optimality conditions, and how far it may go (15)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...kkt import KKT, Diagonals
from ...numerics.flat import join
from .barrier import SIDES, Barrier, Iterate


class Targets(NamedTuple):
    """What the products of slacks and multipliers should be after a step."""

    pairs: Array
    cones: Array


class Search(NamedTuple):
    """A direction, and the lengths of a step along it."""

    move: Iterate
    length: Array  # α, of v and the slacks
    dual_length: Array  # α_z, of the multipliers that have a bound
    free_length: Array  # of the equalities' multipliers

    def shortened(self, length: Array) -> "Search":
        return self._replace(length=length, free_length=length)

    def softened(self) -> "Search":
        """With one length for every unknown."""
        length = jnp.minimum(self.length, self.dual_length)
        return Search(self.move, length, length, length)

    def trial(self, barrier: Barrier, it: Iterate) -> Iterate:
        is_bounded = jnp.pad(
            barrier.is_paired[0, barrier.size :], (0, it.cone_slack.size), constant_values=True
        )
        y_length = jnp.where(is_bounded, self.dual_length, self.free_length)
        lengths = Iterate(self.length, y_length, self.length, self.dual_length, self.length)
        return jax.tree.map(lambda a, share, da: a + share * da, it, lengths, self.move)


class NewtonSystem:
    """The optimality conditions at an iterate, with the pairs eliminated. `damping` is `Barrier.damping`."""

    def __init__(self, barrier: Barrier, kkt: KKT, it: Iterate, pull: Array, rows: Array, damping: Any):
        self.barrier, self.kkt, self.it, self.rows, cones = barrier, kkt, it, rows, barrier.cones
        self.pull, self.row_damping = pull + damping[0], damping[1]
        # One side of each pair is its unknown's distance from the bound. The other is eliminated.
        self.own = jnp.where(barrier.is_variable, it.s, it.z)
        self.other = jnp.where(barrier.is_variable, it.z, it.s)
        self.curvatures, self.compliances = barrier.summed(self.other / self.own, 1)
        self.cone_multiplier = -it.y[barrier.first_cone :]
        self.sizes = [jnp.sqrt(cones.determinant(each)) for each in (it.cone_slack, self.cone_multiplier)]
        self.scaling = cones.scaling(it.cone_slack, self.cone_multiplier, *self.sizes)

    @property
    def diagonals(self) -> Diagonals:
        return Diagonals(self.curvatures, self.compliances, self.scaling.power(2), self.barrier.is_held)

    def targets(self, mu: Array, predicted: Iterate | None = None) -> Targets:
        """With Mehrotra's second-order term, if a step has been `predicted`."""
        cones, central = self.barrier.cones, self.barrier.cones.on_heads(mu, self.pull)
        if predicted is None:
            return Targets(jnp.full_like(self.it.s, mu), central)
        slack = cones.apply(self.scaling.power(-1), predicted.cone_slack)
        product = cones.product(slack, cones.apply(self.scaling, -predicted.y[self.barrier.first_cone :]))
        return Targets(mu - predicted.s * predicted.z, central - product)

    def right_sides(self, targets: Targets) -> tuple[Array, Array]:
        cones, (forces, slacks) = self.barrier.cones, self.barrier.summed(targets.pairs / self.own)
        middle = cones.apply(self.scaling, self.cone_multiplier)
        cone_slack = cones.apply(
            self.scaling, cones.quotient(targets.cones, middle, self.sizes[0] * self.sizes[1])
        )
        second = join([self.compliances * self.row_damping - slacks, cone_slack], forces.dtype) - self.rows
        return forces - self.pull, second

    def search(self, targets: Targets, dv: Array, dy: Array, tau: Any) -> Search:
        """The whole move, with the longest steps that keep 1 − `tau` of every slack and multiplier."""
        barrier, it, cones, first_cone = self.barrier, self.it, self.barrier.cones, self.barrier.first_cone
        dy += jnp.pad(self.row_damping, (0, it.cone_slack.size))
        own = jnp.where(barrier.is_paired, SIDES * barrier.on_pairs(dv, dy), 0)
        other = jnp.where(barrier.is_paired, (targets.pairs - self.other * own) / self.own - self.other, 0)
        ds, dz = jnp.where(barrier.is_variable, own, other), jnp.where(barrier.is_variable, other, own)
        # One over the steps that would reach the boundary.
        primal, dual, cone_move = jnp.max(-ds / it.s), jnp.max(-dz / it.z), it.cone_slack
        if cones.count:
            cone_move = (self.rows + self.kkt.rows_of(dv))[first_cone:] - it.cone_slack
            primal = jnp.maximum(primal, cones.approach(it.cone_slack, self.sizes[0], cone_move))
            dual = jnp.maximum(dual, cones.approach(self.cone_multiplier, self.sizes[1], -dy[first_cone:]))
        length = tau / jnp.maximum(primal, tau)
        return Search(Iterate(dv, dy, ds, dz, cone_move), length, tau / jnp.maximum(dual, tau), length)
